"""Score a drive's path and objects against the truth."""

import collections
import time
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.simulator import Simulator
from fmcw_lidar_ros.simulation.vehicle import IMU_RATE
from fmcw_lidar_ros.studies.tracking.drives import Step
from fmcw_lidar_ros.tracking.tracker import Tracker

LEAST_POINTS = 5  # Of a true object that counts.
_NEAR = 1.0  # Metres from a true box, within which a reported centre belongs to it.


def true_pose(simulator: Simulator, seconds: float) -> Floats:
    """The robot's (4, 4) pose in the scene at that time."""
    poses, pose = simulator.poses(np.array([seconds])), np.eye(4)
    pose[:3, :3], pose[:3, 3] = poses.rotation[0], poses.position[0]
    return pose


def score_tracker(
    simulator: Simulator, steps: Iterable[Step], with_imu: bool = False
) -> dict[str, Any]:
    """Run a new tracker over the `steps`, with the simulator's gyro if `with_imu`.

    `path` is the distance driven and `error` the greatest error of position, both in metres.
    `sigmas` is the greatest error in stated deviations, and `ms` the median CPU time of a scan.
    `counts` are of objects, and `misses` are the errors of their velocities in m/s.
    """
    tracker, origin, sample = Tracker(simulator.mount), None, 0
    path, errors, deviations, times = [], [], [], []
    counts: collections.Counter[str] = collections.Counter()
    misses: list[float] = []
    for cloud, stamp_ns, true_objects in steps:
        while with_imu and sample / IMU_RATE < stamp_ns / 1e9 + simulator.description.scan.duration:
            tracker.add_imu(simulator.imu(sample / IMU_RATE)[0], round(sample / IMU_RATE * 1e9))
            sample += 1
        start = time.process_time()
        tracked = tracker.add(cloud, stamp_ns)
        times.append(time.process_time() - start)
        if tracked:
            true = true_pose(simulator, tracked.stamp_ns / 1e9)
            origin = np.linalg.inv(true) if origin is None else origin
            path.append(true[:3, 3])
            errors.append(tracked.pose[:3, 3] - (origin @ true)[:3, 3])
            deviations.append(np.sqrt(tracked.pose_covariance.diagonal()[:3]) + 1e-9)
            # Objects are judged as seen from the robot, so that its drift does not count twice.
            to_scene = true @ np.linalg.inv(tracked.pose)
            misses += _score_objects(tracked.objects, true_objects, to_scene, counts)
    return {
        **_path_figures(path, errors, times),
        "sigmas": float(np.abs(np.divide(errors, deviations)).max()),
        "counts": counts,
        "misses": misses,
    }


def score_kiss_icp(simulator: Simulator, steps: Iterable[Step]) -> dict[str, Any]:
    """`path`, `error` and `ms` as for the tracker, with KISS-ICP's defaults on one thread.

    KISS-ICP gives the sensor's pose at the end of each scan.
    """
    from kiss_icp.config import KISSConfig
    from kiss_icp.kiss_icp import KissICP

    config, mount = KISSConfig(), np.eye(4)
    config.mapping.voxel_size = config.data.max_range / 100  # As its own loader sets it.
    config.registration.max_num_threads, mount[:3, 3] = 1, simulator.mount
    odometry, origin = KissICP(config), None
    path, errors, times = [], [], []
    for cloud, stamp_ns, _ in steps:
        start = time.process_time()
        points = np.column_stack([cloud[axis] for axis in "xyz"]).astype(float)
        odometry.register_frame(points, cloud["time"].astype(float))
        times.append(time.process_time() - start)
        true = true_pose(simulator, stamp_ns / 1e9 + simulator.description.scan.duration) @ mount
        origin = np.linalg.inv(true) if origin is None else origin
        path.append(true[:3, 3])
        errors.append(odometry.last_pose[:3, 3] - (origin @ true)[:3, 3])
    return _path_figures(path, errors, times)


def _path_figures(path: list[Floats], errors: list[Floats], times: list[float]) -> dict[str, float]:
    return {
        "path": float(np.linalg.norm(np.diff(path, axis=0), axis=1).sum()),
        "error": float(np.linalg.norm(errors, axis=1).max()),
        "ms": 1e3 * float(np.median(times)),
    }


def _score_objects(
    found: NDArray[Any], true: NDArray[Any], to_scene: Floats, counts: collections.Counter[str]
) -> list[float]:
    """Add to the counts, and give the velocity errors. Of two on one body, the larger is scored."""
    found, taken, misses = found[np.argsort(-found["points"].astype(int))], set(), []
    counts["true"] += int((true["points"] >= LEAST_POINTS).sum())
    counts["reported"] += len(found)
    places = _columns(found, "x", "y", "z") @ to_scene[:3, :3].T + to_scene[:3, 3]
    velocities = _columns(found, "vx", "vy", "vz") @ to_scene[:3, :3].T
    for (x, y, _), velocity in zip(places, velocities, strict=True):
        local = (x - true["x"] + 1j * (y - true["y"])) * np.exp(-1j * true["yaw"])
        outside = np.abs([local.real, local.imag]) - [true["length"] / 2, true["width"] / 2]
        distance = np.hypot(*outside.clip(0))
        if distance.min(initial=np.inf) > _NEAR:
            counts["false"] += 1
        elif (body := int(distance.argmin())) in taken:
            counts["duplicates"] += 1
        else:
            taken.add(body)
            if true["points"][body] >= LEAST_POINTS:
                counts["found"] += 1
                miss = velocity - _columns(true, "vx", "vy", "vz")[body]
                misses.append(float(np.linalg.norm(miss)))
    return misses


def _columns(table: NDArray[Any], *names: str) -> Floats:
    return np.column_stack([table[name] for name in names])
