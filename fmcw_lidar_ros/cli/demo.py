"""`fmcw-lidar demo`: the three nodes as processes, with a status line each second."""

import argparse
import contextlib
import math
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.output_path import make_room, old_bag, replacing
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import Spec, convert
from fmcw_lidar_ros.ros.launch import wiring
from fmcw_lidar_ros.view.address import add_view_arguments, view_address
from fmcw_lidar_ros.view.process import view_process

if TYPE_CHECKING:
    from fmcw_lidar_ros.ros.launch.session import Session
    from fmcw_lidar_ros.ros.nodes.monitor import Monitor

# Farther than this from the truth, in metres, a point counts as wrong and not as noisy.
_WRONG = 1.0
_SLOW_START = 8.0  # Seconds without a cloud, after which the kernels must be compiling.
_LAST_SCAN_TIME = 1.0  # Seconds past a scan's period, for a recording to get its last beams.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="a ROS 2 parameter file")
    parser.add_argument("--scene", help="street, highway, warehouse, tunnel, or a scene file")
    parser.add_argument(
        "--duration", metavar="SECONDS", help="stop this long after the first cloud"
    )
    parser.add_argument("--snapshot", metavar="FILE.png", help="draw the last cloud, by velocity")
    parser.add_argument("--record", metavar="BAG", help="record the raw I/Q to a new bag")
    parser.add_argument("--overwrite", action="store_true", help="replace the bag and the picture")
    parser.add_argument("--track", action="store_true", help="run the tracker too")
    add_view_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from fmcw_lidar_ros.ros.launch.session import Session

    duration = math.inf
    if args.duration is not None:
        duration = convert("--duration", args.duration, 0.0, Spec("", 0.0, 1e9))
    if args.snapshot:
        from fmcw_lidar_ros.plots.figures import check_picture_path

        check_picture_path(args.snapshot)
        make_room(Path(args.snapshot), args.overwrite)
    address = view_address(args)
    given = wiring.gather(
        args.config, {"scene": args.scene} if args.scene else {}, wiring.NAMESPACE
    )
    if "scene" in given:
        from fmcw_lidar_ros.simulation.scene_file import load_scene  # It loads Numba, slowly.

        load_scene(given["scene"])  # To refuse a bad one before three processes start.
    with contextlib.ExitStack() as stack:
        if args.record:
            path = Path(args.record)
            path = stack.enter_context(replacing(path, [old_bag(path)], args.overwrite))
        nodes = wiring.plan_simulation(given) + [wiring.plan_tracker(given)] * args.track
        session = stack.enter_context(Session("demo", nodes))
        if address is not None:
            stack.enter_context(view_process(wiring.plan_viewer(address).command()))
        from fmcw_lidar_ros.ros.nodes.monitor import Monitor

        monitor = Monitor(session.node)
        if args.record:
            from fmcw_lidar_ros.formats.bags.writer import BagWriter
            from fmcw_lidar_ros.ros.transport.bags import Recorder

            bag = stack.enter_context(BagWriter(path))
        _await_first_cloud(session, monitor)
        if args.record:  # Only now: the driver streams all the while that the estimator compiles.
            recorder = Recorder(session.node, bag, given.get("shards", 1))
            session.wait(math.inf, until=lambda: recorder.has_begun or bool(monitor.reports.error))
        _watch(session, monitor, duration, given.get("cloud.deskew", False))
        if args.record:
            if not recorder.has_begun:
                raise KeyboardInterrupt  # So that an empty bag replaces no old one.
            session.interrupted = False  # Only a second Ctrl-C cuts the last scan.
            session.wait(_LAST_SCAN_TIME + 1 / given.get("scan.rate", math.inf), until=recorder.end)
            recorder.warn_of_total()
    if args.record:
        print(f"recorded {args.record}")
    if args.snapshot and monitor.latest is not None:
        from fmcw_lidar_ros.plots.cloud_picture import save_cloud_picture

        save_cloud_picture(monitor.latest, args.snapshot)
        print(f"wrote {args.snapshot}")


def _await_first_cloud(session: "Session", monitor: "Monitor") -> None:
    def has_cloud_or_error() -> bool:
        return bool(monitor.clouds or monitor.reports.error)

    print("starting the simulator, driver and estimator", flush=True)
    if session.wait(_SLOW_START, until=has_cloud_or_error) and not has_cloud_or_error():
        print(
            "no cloud yet: the first run compiles for half a minute, and nodes may warn",
            flush=True,
        )
        session.wait(math.inf, until=has_cloud_or_error)
    if monitor.clouds:
        print(f"{wiring.FIRST_CLOUD} on {wiring.NAMESPACE}/points; Ctrl-C stops", flush=True)


def _watch(session: "Session", monitor: "Monitor", duration: float, deskewed: bool) -> None:
    began = then = time.monotonic()
    clouds, arrived = monitor.clouds, monitor.arrived
    while not monitor.reports.error and then - began < duration:
        if not session.wait(min(math.floor(then - began) + 1, duration) - (then - began)):
            return
        now, new_clouds = time.monotonic(), monitor.clouds - clouds
        # From cloud to cloud: a slow scan's count would jump by one from line to line.
        rate = new_clouds / (monitor.arrived - arrived) if new_clouds else 0.0
        points = 0 if monitor.latest is None else np.count_nonzero(np.isfinite(monitor.latest["x"]))
        print(
            f"{now - began:5.0f} s  {rate:4.1f} Hz  {points:5d} points  "
            f"{_errors(monitor.take_pairs(), deskewed)}  {_losses(monitor.reports.figures)}",
            flush=True,
        )
        then, clouds, arrived = now, monitor.clouds, monitor.arrived
    if monitor.reports.error:
        raise InputError(monitor.reports.error)


def _errors(pairs: list[tuple[NDArray[Any], NDArray[Any]]], deskewed: bool) -> str:
    """A status line's scores, from clouds and their truth. Deskewed ranges cannot be scored."""
    ranges, velocities, points, hits = [np.empty(0)], [np.empty(0)], 0, 0
    for cloud, truth in pairs:
        cloud = cloud[np.isfinite(cloud["x"])]
        ours, true = _match(cloud, truth)
        ranges.append(_range(cloud[ours]) - _range(truth[true]))
        velocities.append(cloud["velocity"][ours] - truth["velocity"][true])
        points, hits = points + len(cloud), hits + len(truth)
    range_error, velocity_error = np.concatenate(ranges), np.concatenate(velocities)
    right = (np.abs(range_error) < _WRONG) | deskewed
    if not right.any():
        return "no point to compare with the truth"
    range_cm, velocity_cm = (
        100 * np.sqrt(np.mean(error[right] ** 2)) for error in (range_error, velocity_error)
    )
    return (
        f"RMSE {'' if deskewed else f'{range_cm:4.1f} cm '}{velocity_cm:4.1f} cm/s  "
        f"found {right.sum() / hits:5.1%}  wrong {1 - right.sum() / points:5.2%}"
    )


def _match(cloud: NDArray[Any], truth: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Rows of points and of their true echoes: of the same time and ring, and the nearest."""
    if not len(truth):
        return np.empty(0, int), np.empty(0, int)
    # The truth is in time order. A beam's echoes share a time, as parallel channels do.
    first = np.searchsorted(truth["time"], cloud["time"], "left")
    last = np.searchsorted(truth["time"], cloud["time"], "right") - 1
    steps = np.arange((last - first).max(initial=0) + 1)[:, np.newaxis]
    candidates = np.minimum(first + steps, last).clip(0)
    error = np.linalg.norm([truth[axis][candidates] - cloud[axis] for axis in "xyz"], axis=0)
    error[(truth["ring"][candidates] != cloud["ring"]) | (first > last)] = np.inf
    true = candidates[error.argmin(axis=0), np.arange(len(cloud))]
    same_beam = np.isfinite(error.min(axis=0))
    ours = np.flatnonzero(same_beam)[np.argsort(error.min(axis=0)[same_beam])]
    true, best = np.unique(true[ours], return_index=True)  # A second point on one echo is wrong.
    return ours[best], true


def _range(cloud: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(np.linalg.norm([cloud[axis] for axis in "xyz"], axis=0))


def _losses(reports: dict[str, dict[str, float]]) -> str:
    # What the driver lost, the estimator misses too.
    estimators = [figures for name, figures in reports.items() if name.startswith("estimator")]
    beams = sum(figures["lost_beams"] for figures in estimators)
    scans = sum(figures["lost_scans"] + figures["dropped_scans"] for figures in estimators)
    return f"lost {beams:.0f} beams, {scans:.0f} scans"
