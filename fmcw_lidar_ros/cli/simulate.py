"""`fmcw-lidar simulate`: write a SigMF capture of a scene, and the truth of every beam."""

import argparse
from pathlib import Path

import numpy as np
from tqdm import trange

from fmcw_lidar_ros.cli.scene_options import add_scene_options, scene_config
from fmcw_lidar_ros.config.simulation import build_simulator
from fmcw_lidar_ros.formats.captures.sigmf_writer import SigmfWriter, recording_paths
from fmcw_lidar_ros.formats.output_path import not_a_folder, replacing, writing
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.simulator import Truth

_COLUMNS = {
    **dict.fromkeys(("scan", "column", "ring"), "%d"),
    **dict.fromkeys(("azimuth", "elevation"), "%.7f"),
    **dict.fromkeys(("range", "velocity"), "%.5f"),
    "time": "%.9f",
    "own_velocity": "%.5f",
    "snr": "%.2f",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scene_options(parser, scans=10)
    parser.add_argument(
        "-o",
        "--output",
        metavar="NAME",
        required=True,
        help="write NAME.sigmf-meta, NAME.sigmf-data and NAME_truth.csv",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace those files")


def run(args: argparse.Namespace) -> None:
    config = scene_config(args)
    simulator = build_simulator(config)
    pattern = simulator.description.scan
    columns = _COLUMNS | ({"echo": "%d"} if config.estimator.max_echoes > 1 else {})
    title = f"Simulated: {Path(config.simulator.scene).stem}, seed {config.simulator.seed}"
    meta_path, data_path = recording_paths(args.output)
    table_path = meta_path.with_name(f"{meta_path.stem}_truth.csv")
    old = [*map(not_a_folder, (meta_path, data_path, table_path))]
    inputs = *config.files, Path(config.simulator.scene)
    with (
        replacing(meta_path, old, args.overwrite, inputs) as output,
        SigmfWriter(output, title=title) as capture,
        writing(table_path),
        output.with_name(table_path.name).open("w") as table,
    ):
        print(",".join(columns), file=table)
        for number in trange(args.scans, unit="scan", disable=None):
            truth = simulator.look(number)
            rows = _rows(truth, pattern, config.estimator.max_echoes)
            np.savetxt(table, rows, list(columns.values()), ",")
            for frame in simulator.frames(truth, round(number / pattern.rate * 1e9)):
                capture.write(frame)
    scans = f"{args.scans} scan{'s' * (args.scans != 1)}"
    print(f"{scans} of {pattern.beams} beams in {meta_path} and {table_path}")


def _rows(truth: Truth, pattern: ScanPattern, max_echoes: int) -> Floats:
    """A row for each beam's axis. With several echoes, one follows for a rim that meets another."""
    if max_echoes == 1:
        return _ray_rows(truth, pattern, 0)
    rays = np.arange(truth.range.shape[1])
    rows = [
        np.column_stack([_ray_rows(truth, pattern, int(r)), np.full(pattern.beams, r)])
        for r in rays
    ]
    return np.asarray(np.stack(rows, axis=1)[np.isfinite(truth.range) | (rays == 0)])


def _ray_rows(truth: Truth, pattern: ScanPattern, ray: int) -> Floats:
    ring, column = np.divmod(np.argsort(pattern.ring_layout.image, axis=None), pattern.columns)
    where = column, ring, pattern.azimuth, pattern.elevation
    what = truth.range[:, ray], truth.velocity[:, ray], pattern.time
    more = truth.own_speed[:, ray], truth.snr_db[:, ray]
    return np.column_stack([np.full(pattern.beams, truth.number), *where, *what, *more])
