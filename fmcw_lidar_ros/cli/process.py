"""fmcw-lidar process: a capture or bag to point files, through the estimator node's pipeline."""

import argparse
import contextlib
import sys
import time
import warnings
from pathlib import Path

from fmcw_lidar_ros.config.config import Config, load_config
from fmcw_lidar_ros.estimation.method import METHODS
from fmcw_lidar_ros.formats.captures.background import BackgroundFile
from fmcw_lidar_ros.formats.captures.capture import Capture, lacks_scanner, open_capture
from fmcw_lidar_ros.formats.captures.readers.by_format import FORMATS
from fmcw_lidar_ros.formats.conversion import write_points, write_table
from fmcw_lidar_ros.formats.output_path import replacing
from fmcw_lidar_ros.formats.point_files import (
    PointWriter,
    Table,
    old_points,
    open_point_writer,
    takes_table,
)
from fmcw_lidar_ros.formats.profiles import check_profile_path, write_profiles
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.fixed_echo import stares
from fmcw_lidar_ros.perception.health import DARK, Counters, find_trouble
from fmcw_lidar_ros.perception.pipeline import Pipeline
from fmcw_lidar_ros.plots.progress import progress_bar
from fmcw_lidar_ros.plots.snapshot import Snapshot
from fmcw_lidar_ros.view.address import add_view_arguments, view_address


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "capture", type=Path, nargs="+", help=f"{FORMATS}; or a folder or several files of beams"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        help="NAME.csv, NAME.npy, NAME.pcd (a numbered file a scan), or a bag of clouds: "
        "NAME for a folder, NAME.mcap or NAME.db3; not needed with --view",
    )
    parser.add_argument(
        "--config",
        type=Path,
        help="ROS 2 parameter file; not needed for a bag or a capture from 'simulate'",
    )
    parser.add_argument(
        "--background",
        metavar="CAPTURE",
        help="one taken with the aperture covered, or none (default: the config's, or the bag's)",
    )
    parser.add_argument("--method", help=f"{', '.join(METHODS)} (default: the config's, or iff)")
    parser.add_argument(
        "--distance-only", action="store_true", default=None, help="take every target to be still"
    )
    parser.add_argument(
        "--table",
        action="store_true",
        help="write a row for each beam in place of points, as a bench without a scanner gets",
    )
    parser.add_argument(
        "--snapshot", type=Path, metavar="PICTURE", help="draw the last whole scan, or the table"
    )
    parser.add_argument(
        "--profile", type=Path, metavar="NAME.npz", help="also write each beam's range profile"
    )
    parser.add_argument("--namespace", help="which sensor, in a bag of several")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    add_view_arguments(parser)
    parser.set_defaults(refuse=parser.error)


def run(args: argparse.Namespace) -> None:
    address = view_address(args)
    if args.output is None and (address is None or args.snapshot or args.profile):
        args.refuse("give -o/--output; only --view by itself needs none")
    typed = {
        "method": args.method,
        "distance_only": args.distance_only,
        "background": args.background,
    }
    config = load_config(args.config, {k: v for k, v in typed.items() if v is not None})
    if args.output:
        _convert(args, config)
    if address is not None:
        from fmcw_lidar_ros.view.stored import view_capture

        view_capture(args.capture, config, args.namespace, address)


def _convert(args: argparse.Namespace, config: Config) -> None:
    capture = open_capture(args.capture, config, args.namespace)
    background = BackgroundFile(config, args.namespace)
    for path in (*args.capture, *background.paths):
        _check_apart(path, args.output)
    is_table = args.table or (lacks_scanner(capture, config) and takes_table(args.output))
    background.apply(capture.description)  # Here, so that its errors do not blame the capture.
    pipeline = Pipeline(config.estimator, background.apply)
    try:
        pipeline.prepare(capture.description)
    except InputError as error:
        if capture.description.sensor.real_valued:
            raise InputError(f"{args.capture[0]} holds real-valued samples: {error}") from None
        raise
    snapshot = Snapshot(args.snapshot, args.overwrite)
    inputs = *config.files, *capture.files, *background.files
    if args.profile:
        check_profile_path(args.profile, args.overwrite)
    with replacing(args.output, old_points(args.output), args.overwrite, inputs) as output:
        if is_table:
            table, start = Table(output), time.perf_counter()
            with contextlib.closing(table), progress_bar() as show_progress:
                write_table(capture, pipeline, config, snapshot.of_rows(table.add), show_progress)
        else:
            writer, start = _open_writer(output, config, capture), time.perf_counter()
            with contextlib.closing(writer), progress_bar() as show_progress:
                write_points(capture, pipeline, config, snapshot.of_clouds(writer), show_progress)
    _report(pipeline.counters, args.output, time.perf_counter() - start)
    snapshot.draw(args.capture[0].name)
    if args.profile:
        with replacing(args.profile, [args.profile], args.overwrite, inputs) as output:
            write_profiles(open_capture(args.capture, config, args.namespace), pipeline, output)
    _advise(pipeline, config, is_table or stares(capture.description.scan))


def _open_writer(output: Path, config: Config, capture: Capture) -> PointWriter:
    topic = f"{'/fmcw_lidar' if capture.namespace is None else capture.namespace}/points"
    frame_id = config.driver.frame_id
    if capture.frame_id and not config.sets("frame_id"):
        frame_id = capture.frame_id
    return open_point_writer(output, topic, frame_id, config.estimator.max_echoes)


def _check_apart(capture: Path, output: Path) -> None:
    source, target = capture.resolve(), output.resolve()
    folder = source.parent if source.name == "metadata.yaml" else source
    # A file in a bag's folder would pass for one of its splits.
    if target.parent == folder and target.suffix.lower() in (".mcap", ".db3"):
        raise InputError(f"the output {output} would become part of the capture {capture}")


def _report(counters: Counters, output: Path, seconds: float) -> None:
    lost = f", {counters.lost_beams:,} beams lost" if counters.lost_beams else ""
    unusable = f", {counters.unusable_beams:,} unusable" if counters.unusable_beams else ""
    scans = f" in {_count(counters.scans, 'scan')}" if counters.scans else ""
    print(
        f"{output}: {_count(counters.points, 'point')} from {_count(counters.beams, 'beam')}"
        f"{scans}{lost}{unusable} ({counters.beams / seconds:,.0f} beams/s)",
        file=sys.stderr,
    )


def _advise(pipeline: Pipeline, config: Config, one_direction: bool) -> None:
    counters = pipeline.counters
    if pipeline.fitter and (changes := pipeline.fitter.learned.changes):
        print(f"fmcw-lidar: learned from the beams: {'; '.join(changes)}", file=sys.stderr)
    trouble = find_trouble(counters, config.estimator.false_alarm_rate)
    if trouble and (counters.points or trouble.message != DARK):
        warnings.warn(trouble.message, stacklevel=2)
    if (echo := pipeline.fixed_echo) and pipeline.filled_beams > counters.beams / 2:
        if one_direction and echo.tone is None:  # It may well be the target.
            print(f"fmcw-lidar: note: {echo.advice}", file=sys.stderr)
        else:
            warnings.warn(echo.advice, stacklevel=2)
    if not counters.points:
        warnings.warn(
            "no beam gave a point; check the sensor's settings with 'fmcw-lidar inspect'",
            stacklevel=2,
        )


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
