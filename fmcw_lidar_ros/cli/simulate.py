"""`fmcw-lidar simulate`: write a SigMF capture of a scene, and the truth of every beam."""

import argparse
import contextlib
import math
from pathlib import Path
from typing import TextIO

import numpy as np

from fmcw_lidar_ros.cli.scene_options import add_scene_options, scene_config
from fmcw_lidar_ros.config.simulation import build_simulator
from fmcw_lidar_ros.formats.captures.sigmf_writer import SigmfWriter, recording_paths
from fmcw_lidar_ros.formats.output_path import not_a_folder, replacing, writing
from fmcw_lidar_ros.formats.track_files import OBJECT_HEADING, write_objects, write_pose
from fmcw_lidar_ros.plots.progress import with_progress
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.simulator import Simulator, Truth
from fmcw_lidar_ros.simulation.vehicle import IMU_RATE

_TRUTHS = ("truth.csv", "poses.tum", "objects.csv", "imu.csv")
_MOST_SAMPLES = 100_000  # Of the motion. A bench's slow scan may last for hours.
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
        help="write NAME.sigmf-meta, NAME.sigmf-data and the truth: NAME_truth.csv, "
        "NAME_poses.tum, NAME_objects.csv and NAME_imu.csv",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace those files")


def run(args: argparse.Namespace) -> None:
    config = scene_config(args)
    simulator = build_simulator(config)
    pattern = simulator.description.scan
    columns = _COLUMNS | ({"echo": "%d"} if config.estimator.max_echoes > 1 else {})
    title = f"Simulated: {Path(config.simulator.scene).stem}, seed {config.simulator.seed}"
    meta_path, data_path = recording_paths(args.output)
    table_path, *motion_paths = (meta_path.with_name(f"{meta_path.stem}_{end}") for end in _TRUTHS)
    old = [*map(not_a_folder, (meta_path, data_path, table_path, *motion_paths))]
    inputs = *config.files, Path(config.simulator.scene)
    with (
        replacing(meta_path, old, args.overwrite, inputs) as output,
        SigmfWriter(output, title=title) as capture,
        writing(table_path),
        output.with_name(table_path.name).open("w") as table,
        contextlib.ExitStack() as files,
    ):
        poses, objects, imu = (
            files.enter_context(output.with_name(path.name).open("w")) for path in motion_paths
        )
        print(OBJECT_HEADING, file=objects)
        _write_motion(simulator, args.scans / pattern.rate, poses, imu)
        print(",".join(columns), file=table)
        for number in with_progress(range(args.scans)):
            truth = simulator.look(number)
            rows = _rows(truth, pattern, config.estimator.max_echoes)
            np.savetxt(table, rows, list(columns.values()), ",")
            middle_ns = round((number / pattern.rate + pattern.duration / 2) * 1e9)
            write_objects(objects, middle_ns, simulator.objects(truth))
            for frame in simulator.frames(truth, round(number / pattern.rate * 1e9)):
                capture.write(frame)
    scans = f"{args.scans} scan{'s' * (args.scans != 1)}"
    print(f"{scans} of {pattern.beams} beams in {meta_path}")
    print("The truth is in", ", ".join(map(str, (table_path, *motion_paths))))


def _write_motion(simulator: Simulator, seconds: float, poses: TextIO, imu: TextIO) -> None:
    print("stamp,wx,wy,wz,ax,ay,az", file=imu)
    count = min(math.ceil(seconds * IMU_RATE), _MOST_SAMPLES)
    times = np.linspace(0, seconds, count + 1)
    for time, position, rotation in zip(times, *simulator.poses(times)[:2], strict=True):
        write_pose(poses, round(time * 1e9), rotation, position)
        np.savetxt(imu, [[time, *simulator.imu(time).ravel()]], "%.6f", ",")


def _rows(truth: Truth, pattern: ScanPattern, max_echoes: int) -> Floats:
    """A row for each beam's axis. With several echoes, a row follows for each further surface."""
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
