"""`fmcw-lidar evaluate`: score one or more methods on a simulated scene, and draw their clouds."""

import argparse
import dataclasses
import math
from pathlib import Path

from fmcw_lidar_ros.cli.scene_options import add_scene_options, scene_config
from fmcw_lidar_ros.config.simulation import build_simulator
from fmcw_lidar_ros.estimation.method import METHODS
from fmcw_lidar_ros.formats.captures.background import BackgroundFile
from fmcw_lidar_ros.formats.output_path import make_room
from fmcw_lidar_ros.perception.cloud import to_cloud
from fmcw_lidar_ros.perception.pipeline import Pipeline
from fmcw_lidar_ros.perception.score import STRONG_DB, TRULY_MOVING, Score
from fmcw_lidar_ros.plots.cloud_picture import Panel, save_comparison
from fmcw_lidar_ros.plots.figures import check_picture_path
from fmcw_lidar_ros.plots.progress import progress_bar
from fmcw_lidar_ros.studies.tables import cell, print_table

# Figure: its label, the factor to its unit, and its format.
_ROWS = {
    "detection": ("Echoes found", 100, "{:.1f} %"),
    "strong_detection": (f"Echoes above {STRONG_DB:g} dB found", 100, "{:.1f} %"),
    "ghosts": ("Points that are ghosts", 100, "{:.3f} %"),
    "farthest": ("Farthest right point", 1, "{:.1f} m"),
    "range_rmse": ("Range RMSE", 100, "{:.2f} cm"),
    "velocity_rmse": ("Velocity RMSE", 100, "{:.2f} cm/s"),
    "ego_rmse": ("Ego velocity RMSE", 100, "{:.2f} cm/s"),
    "ego_error_over_std": ("Ego error over deviation, RMS", 1, "{:.2f}"),
    "moving_share": (f"Points moving above {TRULY_MOVING:g} m/s", 100, "{:.1f} %"),
    "precision": ("Moving split, precision", 100, "{:.2f} %"),
    "recall": ("Moving split, recall", 100, "{:.2f} %"),
}
_TITLES = {"periodogram": "FFT (periodogram)", "iff": "Instantaneous frequency fitting"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scene_options(parser, scans=30)
    parser.add_argument(
        "--method", nargs="+", metavar="NAME", help=f"one or more of {', '.join(METHODS)}"
    )
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="the picture (default SCENE_evaluation.png)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the picture if it exists")


def run(args: argparse.Namespace) -> None:
    config = scene_config(args)
    picture = args.output or f"{Path(config.simulator.scene).stem}_evaluation.png"
    check_picture_path(picture)
    make_room(Path(picture), args.overwrite)
    simulator = build_simulator(config)
    names = args.method or [config.estimator.method]
    chosen = (dataclasses.replace(config.estimator, method=name) for name in names)
    background = BackgroundFile(config)
    pipelines = {settings.method: Pipeline(settings, background.apply) for settings in chosen}
    scores = {method: Score(config.outputs.moving_speed) for method in pipelines}
    last = {}
    done, total = 0, args.scans * simulator.description.scan.beams
    with progress_bar(delay=2.0) as show:
        for number in range(args.scans):
            truth = simulator.look(number)
            stamp_ns = round(number / simulator.description.scan.rate * 1e9)
            for frame in simulator.frames(truth, stamp_ns):
                for method, pipeline in pipelines.items():
                    for scan in pipeline.add(frame):
                        last[method] = scan, scores[method].add(scan, truth)
                show((done := done + len(frame.beam)) / total)

    figures = {method: score.figures() for method, score in scores.items()}
    rows = (
        [label, *(cell(column[key] * factor, form) for column in figures.values())]
        for key, (label, factor, form) in _ROWS.items()
    )
    print_table(f"Scene: {Path(config.simulator.scene).stem}", ["", *figures], rows)
    panels = [
        Panel(_title(name, figures[name]), to_cloud(scan, keep=right), to_cloud(scan, keep=~right))
        for name, (scan, right) in last.items()
    ]
    save_comparison(panels, picture)
    print(f"The last scan is drawn in {picture}")


def _title(method: str, figures: dict[str, float]) -> str:
    name = _TITLES.get(method, method)
    if math.isnan(figures["ghosts"]):
        return f"{name}\nno points"
    reach, ghosts = figures["farthest"], figures["ghosts"]
    return f"{name}\ncorrect to {reach:.0f} m, {ghosts:.1%} of points wrong"
