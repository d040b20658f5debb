"""The tracker for ROS's messages, which name their frames. The node and `track` share it."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.transform import Rotation

from fmcw_lidar_ros.sensor.mount import Mount, rotation
from fmcw_lidar_ros.tracking.odometry import SPARSE
from fmcw_lidar_ros.tracking.settings import TrackingSettings
from fmcw_lidar_ros.tracking.tracker import Tracked, Tracker

_MAX_FRAMES = 1000  # More than any robot has; it bounds the memory.


class MountedTracker:
    """A `Tracker` whose sensor and IMU are placed by the config, or else by /tf_static.

    `moving_speed` is in m/s. `knows_imu_axes` vouches that the IMU has the robot's axes.
    """

    def __init__(
        self,
        settings: TrackingSettings,
        mount: Mount,
        moving_speed: float,
        knows_imu_axes: bool = False,
    ) -> None:
        self._settings, self._moving_speed = settings, moving_speed
        self._knows_imu_axes = knows_imu_axes or any(settings.imu_rpy_deg)
        named = dataclasses.replace(mount, parent_frame=mount.parent_frame or "base_link")
        self._given = None if mount == Mount() else named
        self._links: dict[str, tuple[str, Rotation, list[float]]] = {}
        self._pose = functools.lru_cache(_MAX_FRAMES)(self._find_pose)
        self._frame, self._points = "", 0
        self.restarts = 0
        """How often the time went back, so that the path began anew."""
        self._start(self._given or Mount())

    def add_transforms(self, transforms: Sequence[Any]) -> None:
        """Take `TransformStamped` messages from /tf_static."""
        self._pose.cache_clear()
        for each in transforms[: _MAX_FRAMES - len(self._links)]:
            q, t = each.transform.rotation, each.transform.translation
            child, parent = each.child_frame_id.lstrip("/"), each.header.frame_id.lstrip("/")
            with contextlib.suppress(ValueError):  # A quaternion of zeros.
                turn = Rotation.from_quat([q.x, q.y, q.z, q.w])
                self._links[child] = parent, turn, [t.x, t.y, t.z]

    def add_imu(self, angular_velocity: ArrayLike, stamp_ns: int, frame: str) -> bool:
        """As `Tracker.add_imu`, in the axes of `frame`. False if the rates are left out.

        A lidar's geometry shows up a gyro whose axes are wrong, but a radar's few points do not.
        There the axes must be known.
        """
        if not self._points:  # No cloud has yet shown where the sensor is, or how dense it is.
            return True
        root, is_sensors = self.mount.parent_frame, bool(frame) and frame == self._frame
        imu = self.mount if is_sensors else self._pose(frame, root)
        if imu.parent_frame == root and not any(self._settings.imu_rpy_deg):
            angular_velocity = rotation(imu.rpy_deg) @ np.asarray(angular_velocity)
        is_trusted = self._knows_imu_axes or is_sensors or bool(root) or self._points >= SPARSE
        if is_trusted:
            self.tracker.add_imu(angular_velocity, stamp_ns)
        return is_trusted

    def add(self, cloud: NDArray[Any], stamp_ns: int, frame: str) -> Tracked | None:
        """As `Tracker.add`. The path begins anew if TF has only now told where `frame` is."""
        self._frame, self._points = frame, cloud.size or self._points
        if (mount := self._given or self._pose(frame)) != self.mount:
            self._start(mount)
        restarts = self.tracker.restarts
        tracked = self.tracker.add(cloud, stamp_ns)
        self.restarts += self.tracker.restarts - restarts
        return tracked

    def _start(self, mount: Mount) -> None:
        self.mount, keys = mount, dataclasses.asdict(self._settings)
        self.tracker = Tracker(mount.position, mount.rpy_deg, self._moving_speed, **keys)

    def _find_pose(self, frame: str, parent: str = "") -> Mount:
        """That of `frame` in `parent`, or else in its topmost ancestor; empty without one."""
        top = frame = frame.lstrip("/")  # ROS 1 allowed a leading slash.
        turn, position = Rotation.identity(), np.zeros(3)
        for _ in range(len(self._links)):  # The links may form a ring.
            if top == parent or top not in self._links:
                break
            top, step, shift = self._links[top]
            turn, position = step * turn, step.apply(position) + shift
        with warnings.catch_warnings(), contextlib.suppress(ValueError):
            warnings.simplefilter("ignore")  # Of gimbal lock, in which the angles still hold.
            if top != frame:
                (x, y, z), (roll, pitch, yaw) = position, turn.as_euler("xyz", degrees=True)
                return Mount(top, (x, y, z), (roll, pitch, yaw))
        return Mount()
