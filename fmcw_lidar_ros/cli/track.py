"""fmcw-lidar track: the path and the moving objects, from I/Q or from any maker's clouds."""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from fmcw_lidar_ros.config.config import Config, load_config
from fmcw_lidar_ros.formats.bags.clouds import (
    IMU,
    Cloud,
    Rates,
    Ros1Bag,
    cloud_topics,
    open_bag,
    read_clouds,
    static_transforms,
)
from fmcw_lidar_ros.formats.bags.messages import POINT_CLOUD
from fmcw_lidar_ros.formats.bags.reader import BagReader
from fmcw_lidar_ros.formats.output_path import make_room, whole_file
from fmcw_lidar_ros.formats.track_files import OBJECT_HEADING, write_objects, write_pose
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.plots.progress import progress_bar
from fmcw_lidar_ros.tracking.mounted import MountedTracker
from fmcw_lidar_ros.tracking.tracker import IMU_IGNORED

_FRAME_BYTES = 16 << 20  # About a scan, which spares the cost of many small calls.
_RECORDINGS = (".bag", ".mcap", ".db3", ".sigmf-data", ".sigmf-meta")
_MOST_DEVIATION = 0.1  # Of the path's end, over its length. More is worth a warning.
_UNKNOWN_AXES = (
    "the IMU is left out, since so few points cannot confirm its axes; "
    "set mount or tracking.imu_rpy_deg, or name its topic with --imu if they are the sensor's"
)
Progress = Callable[[float], object]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", type=Path, help="a capture, or a ROS 2 or ROS 1 bag of I/Q or of clouds"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="POSES.tum", help="the path"
    )
    parser.add_argument("--objects", type=Path, metavar="OBJECTS.csv", help="the moving objects")
    parser.add_argument("--config", type=Path, help="ROS 2 parameter file, with mount and tracking")
    parser.add_argument("--topic", help="which cloud, in a bag of several")
    parser.add_argument("--imu", metavar="TOPIC", help="which IMU, in a bag of several; or none")
    parser.add_argument("--namespace", help="which sensor, in a bag of I/Q from several")
    parser.add_argument("--overwrite", action="store_true", help="replace the outputs")


def run(args: argparse.Namespace) -> None:
    config = load_config(args.config)
    outputs = [path for path in (args.output, args.objects) if path]
    _check_outputs(outputs, [args.input, *config.files], args.overwrite)
    knows_axes = bool(args.imu) or config.sets("mount")
    mount, moving_speed = config.outputs.mount, config.outputs.moving_speed
    tracker = MountedTracker(config.tracking, mount, moving_speed, knows_axes)
    if bag := open_bag(args.input):
        tracker.add_transforms(list(static_transforms(bag)))
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(stack.enter_context(whole_file(p)).open("w")) for p in outputs]
        messages = _read(bag, args, config, stack.enter_context(progress_bar()))
        summary = _track(tracker, messages, *files)
    print(f"{args.output}: {summary}", file=sys.stderr)


def _check_outputs(outputs: list[Path], inputs: list[Path], overwrite: bool) -> None:
    taken = [path.resolve() for path in inputs]
    for path in outputs:
        if path.resolve() in taken or path.suffix.lower() in _RECORDINGS:
            raise InputError(f"{path} names a recording, an input or the other output")
        taken.append(path.resolve())
        make_room(path, overwrite)


def _track(
    tracker: MountedTracker,
    messages: Iterator[Cloud | Rates],
    poses: TextIO,
    table: TextIO | None = None,
) -> str:
    """Write the poses and any objects, and return a summary."""
    clouds, scans, objects, path, last = 0, 0, 0, 0.0, None
    if table:
        print(OBJECT_HEADING, file=table)
    for message in messages:
        if isinstance(message, Rates):
            if not tracker.add_imu(*message):
                warnings.warn(_UNKNOWN_AXES, stacklevel=2)
            continue
        clouds, restarts = clouds + 1, tracker.restarts
        if not (tracked := tracker.add(*message)):
            continue
        write_pose(poses, tracked.stamp_ns, tracked.pose[:3, :3], tracked.pose[:3, 3])
        if table:
            write_objects(table, tracked.stamp_ns, tracked.objects)
        if tracker.restarts > restarts:
            warnings.warn("the stamps go back in time, so the path begins anew there", stacklevel=2)
        elif last:
            path += float(np.linalg.norm(tracked.pose[:3, 3] - last.pose[:3, 3]))
        if tracker.tracker.ignores_imu:
            warnings.warn(IMU_IGNORED, stacklevel=2)
        scans, objects, last = scans + 1, max([objects, *tracked.objects["id"]]), tracked
    if last is None:
        raise InputError(f"none of the {clouds} clouds has points with a radial velocity")
    if (std := np.sqrt(last.pose_covariance[:3, :3].trace())) > _MOST_DEVIATION * max(path, 1.0):
        warnings.warn(f"the clouds fix the path's end only to {std:.1f} m", stacklevel=2)
    left_out = f"; {clouds - scans:,} empty or late clouds were left out" * (clouds > scans)
    of_frame = f" of {tracker.mount.parent_frame}" * bool(tracker.mount.parent_frame)
    return f"{scans:,} poses{of_frame} over {path:,.1f} m, and {objects:,} objects{left_out}"


def _read(
    bag: BagReader | Ros1Bag | None, args: argparse.Namespace, config: Config, show: Progress
) -> Iterator[Cloud | Rates]:
    """A bag's own clouds and IMU if it has clouds, or else the clouds of its I/Q."""
    has_iq = bag and any(topic.endswith(("/iq", "/iq_1")) for topic in bag.topics)
    if bag is None or (has_iq and not args.topic and (args.namespace or not cloud_topics(bag))):
        yield from _estimate(args, config, show)
        return
    listed = [topic for topic, kind in bag.topics.items() if kind == POINT_CLOUD]
    topic = _choose(args.topic, listed if args.topic else cloud_topics(bag) or listed, "--topic")
    if topic is None:
        raise InputError(
            f"{args.input} has no PointCloud2, but {', '.join(bag.topics) or 'nothing'}"
        )
    imus = [name for name, kind in bag.topics.items() if kind == IMU]
    imu = None if args.imu == "none" else _choose(args.imu, imus, "--imu")
    for message in read_clouds(bag, topic, imu):
        yield message
        show(bag.progress)


def _choose(wanted: str | None, topics: list[str], option: str) -> str | None:
    chosen = [topic for topic in topics if not wanted or topic.strip("/") == wanted.strip("/")]
    if len(chosen) > 1 or (wanted and not chosen):
        raise InputError(
            f"choose with {option} from the bag's topics: {', '.join(topics) or 'none'}"
        )
    return chosen[0] if chosen else None


def _estimate(args: argparse.Namespace, config: Config, show: Progress) -> Iterator[Cloud]:
    # Imported here, since they are slow to load, and a bag of clouds needs none of them.
    from fmcw_lidar_ros.formats.captures.background import BackgroundFile
    from fmcw_lidar_ros.formats.captures.capture import open_capture
    from fmcw_lidar_ros.perception.body import mask_body
    from fmcw_lidar_ros.perception.cloud import to_cloud
    from fmcw_lidar_ros.perception.pipeline import Pipeline
    from fmcw_lidar_ros.perception.scan import Scan

    def cloud(scan: Scan) -> Cloud:
        outside = mask_body(scan, config.outputs, config.estimator.min_range)
        return Cloud(to_cloud(outside), scan.stamp_ns, capture.frame_id or "")

    capture = open_capture([args.input], config, args.namespace)
    pipeline = Pipeline(config.estimator, BackgroundFile(config, args.namespace).apply)
    for frame in capture.frames(_FRAME_BYTES):
        yield from map(cloud, pipeline.add(frame))
        show(capture.progress)
    yield from map(cloud, pipeline.flush())
