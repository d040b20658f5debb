"""Odometry and moving objects from a stream of clouds with Doppler."""

import collections
import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.mount import Mount, rotation
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.tracking.bodies import ScanPoints
from fmcw_lidar_ros.tracking.doppler_check import DopplerCheck
from fmcw_lidar_ros.tracking.ego_velocity import EgoVelocity, fit_points, is_moving
from fmcw_lidar_ros.tracking.fields import CloudReader, Reading
from fmcw_lidar_ros.tracking.gyro import Gyro
from fmcw_lidar_ros.tracking.motion import SIZE, SPIN, VELOCITY, Motion, cross_matrix
from fmcw_lidar_ros.tracking.motion_groups import DopplerPoints
from fmcw_lidar_ros.tracking.objects import ObjectTracker
from fmcw_lidar_ros.tracking.odometry import LONGEST_GAP, Odometry, subsample
from fmcw_lidar_ros.tracking.range_image import NEARER, RangeImage, beam_spacing
from fmcw_lidar_ros.tracking.settings import TrackingSettings

_LEAST_POINTS = 3  # As many as a velocity has parts.
_FITTED, _COMPARED = 4096, 8192  # Points of a scan for the ego velocity, and for free space.
_EGO_STD = 0.03  # m/s. The most that the ego velocity's error adds to an own speed's deviation.
# The time has gone back after so many late clouds in a row. One over a second late counts as four.
_LATE_RUN, _OLD_WEIGHT = 12, 4
# A range image is kept this often, in seconds. In the age of the last, a walker clears a metre.
_IMAGE_INTERVAL, _IMAGES = 0.19, 4
_SPACING_INTERVAL = 50  # Scans between two measurements of the beams' spacing.

IMU_IGNORED = (
    "the IMU contradicts the clouds, and is left out; check tracking.imu_rpy_deg and mount"
)


class DopplerError(InputError):
    """The Doppler field does not mean what the settings say, so that no path can be trusted."""


@dataclasses.dataclass(frozen=True)
class Tracked:
    """One scan, at its middle. The odometry frame is where the robot was in the first scan."""

    stamp_ns: int
    pose: Floats
    """(4, 4), from the robot's frame to the odometry frame."""
    pose_covariance: Floats
    """(6, 6), of the position and of small turns about the odometry frame's axes."""
    twist: Floats
    """(6,): the robot's linear and angular velocity in its own frame, m/s and rad/s."""
    twist_covariance: Floats
    objects: NDArray[Any]
    """A structured array, in the odometry frame."""
    points: Floats
    """(points, 3), deskewed, in the sensor's frame; NaN where the cloud has no point."""
    still: NDArray[np.bool_]
    """(points,): those that belong on a map."""
    object_id: NDArray[np.int64]
    """(points,): 0 for a point of no object."""


class Tracker:
    """Follows the robot, and what moves around it.

    `position` (m) and `rpy_deg` are the sensor's pose on the robot. `moving_speed` is the least
    speed of an object, in m/s. `settings` are the `tracking` keys of a config file.
    """

    def __init__(
        self,
        position: tuple[float, float, float] = (0.0, 0.0, 0.0),
        rpy_deg: tuple[float, float, float] = (0.0, 0.0, 0.0),
        moving_speed: float = 0.25,
        **settings: Any,
    ) -> None:
        self.settings, mount = TrackingSettings(**settings), Mount("", position, rpy_deg)
        self._mount = rotation(mount.rpy_deg), np.array(mount.position)
        self._moving_speed, self._reader = moving_speed, CloudReader(self.settings)
        self._gyro = Gyro(self._mount[0].T @ rotation(self.settings.imu_rpy_deg))
        self._objects, self._check = ObjectTracker(moving_speed), DopplerCheck(self.settings)
        self._images: collections.deque[tuple[int, Motion, RangeImage]]
        self._images = collections.deque(maxlen=_IMAGES)
        self._stamps: list[int] = []
        """Of the first scan and of the latest two."""
        self._late = self._scans = 0
        self._spaced = 0  # The number of points from which the spacing was measured.
        self.restarts = -1
        """How often the time went back, so that the path began anew."""
        self._restart()

    @property
    def ignores_imu(self) -> bool:
        """Whether the IMU's rates contradict the clouds."""
        return self._gyro.is_contradicted

    def add_imu(self, angular_velocity: ArrayLike, stamp_ns: int) -> None:
        """A gyro's (3,) rates in rad/s. Give them before the cloud that they cover."""
        self._gyro.add(int(stamp_ns), np.array(angular_velocity, float).reshape(3))

    def add(self, cloud: NDArray[Any], stamp_ns: int) -> Tracked | None:
        """Take a structured array with x, y, z and a radial velocity, and its stamp.

        Gives None for a cloud that is empty or late. Raises an `InputError` if the cloud lacks a
        field, and for as long as its Doppler contradicts its geometry.
        """
        cloud, stamp_ns = np.asarray(cloud).reshape(-1), int(stamp_ns)
        reading = self._reader.read(cloud, stamp_ns)
        if len(reading.rows) < _LEAST_POINTS or not self._is_in_order(reading.middle_ns):
            return None
        points, now = reading.points, reading.middle_ns
        seconds = (now - self._stamps[-1]) / 1e9 if self._stamps else 0.0
        self._stamps = [self._stamps[0], self._stamps[-1], now] if self._stamps else [now] * 3
        if self._scans % _SPACING_INTERVAL == 0 or len(points.time) > 2 * self._spaced:
            self._spacing, self._spaced = beam_spacing(points.direction), len(points.time)
        self._scans += 1
        if seconds > LONGEST_GAP:
            self._forget()

        # Doppler gives the sensor's velocity, and tells which points move along the beam.
        speed, std = self._own_speeds(points, now, seconds)
        by_doppler = is_moving(speed, std, self._moving_speed)
        is_world_hidden = self._ego is not None and not self._ego.sees_world
        rows = np.flatnonzero(~by_doppler & (not is_world_hidden))
        rows = rows[subsample(len(rows), _COMPARED)]

        # The map gives the pose. A body slower than `moving_speed` would drag it, and is left out.
        static = rows[~is_moving(speed[rows], std[rows], 0.0)]
        measured = np.ascontiguousarray(points.direction * points.range[:, None])
        self._odometry.move(now, seconds, self._ego, measured[static], points.time[static])
        motion = self._odometry.motion
        deskewed = motion.deskew(measured, points.time)

        # Objects are made of the points that move, or that stand in space that was free.
        relative, in_free_space = deskewed @ motion.rotation.T, np.zeros(len(speed), bool)
        in_free_space[rows] = self._in_free_space(relative[rows] + motion.position)
        velocity = motion.rotation @ motion.mean[VELOCITY]
        scan = ScanPoints(motion.position, velocity, relative, speed, std, points.time)
        objects, ids = self._objects.add(scan, by_doppler, in_free_space, self._spacing[0], seconds)

        if self._ego and self._check.is_due(seconds):
            # Only objects that Doppler confirms are left out: any other may be a sign of a fault.
            world = deskewed[rows[~np.isin(ids[rows], ids[by_doppler & (ids > 0)])]]
            self._check.add(world, motion.rotation, self._ego.velocity, self._spacing)

        # The rest goes on the map.
        static = static[ids[static] == 0]
        self._odometry.remember(measured[static], points.time[static])
        if not self._images or now - self._images[-1][0] > _IMAGE_INTERVAL * 1e9:
            self._images.append((now, motion, RangeImage(deskewed, self._spacing)))
        ids[(ids == 0) & is_world_hidden] = -1
        if self._check.fault:
            raise DopplerError(self._check.fault)
        return Tracked(
            now, *self._of_robot(), objects, *_by_row(len(cloud), reading, deskewed, ids)
        )

    def deskewed(self, cloud: NDArray[Any], tracked: Tracked) -> NDArray[Any]:
        """A flat copy of the cloud that gave `tracked`, as at its stamp, with no time field."""
        timed = self._reader.time_field(cloud)
        flat = np.ascontiguousarray(cloud).reshape(-1)
        moved = flat.view(f"V{flat.itemsize}").copy().view(flat.dtype)
        for axis, values in zip("xyz", tracked.points.T, strict=True):
            moved[axis] = values
        return moved[[name for name in cloud.dtype.names or () if name != timed]]

    def _restart(self) -> None:
        self._odometry = Odometry(*self._mount, self._gyro)
        self._stamps, self._late, self._scans = [], 0, 0
        self.restarts += 1
        self._forget()

    def _forget(self) -> None:
        self._ego: EgoVelocity | None = None
        self._images.clear()
        self._objects.forget()

    def _is_in_order(self, stamp_ns: int) -> bool:
        """A bag that loops begins a new path; a cloud that is merely late is left out."""
        if self._stamps and stamp_ns <= self._stamps[-1]:
            first, before, last = self._stamps
            is_old = last - stamp_ns > LONGEST_GAP * 1e9
            self._late += _OLD_WEIGHT if is_old else stamp_ns < last
            if is_old and stamp_ns > before:  # It was the last stamp that was wrong.
                self._stamps[-1] = stamp_ns - round(2e9 * LONGEST_GAP)
            elif self._late >= _LATE_RUN or (is_old and stamp_ns == first):
                self._restart()
            else:
                return False
        self._late = 0
        return True

    def _own_speeds(self, points: DopplerPoints, now: int, seconds: float) -> tuple[Floats, Floats]:
        """Each point's radial speed less the sensor's share, and its deviation."""
        speed, std = points.speed, points.speed_std
        if not self.settings.ego_motion_removed:
            fitted = (
                points if len(speed) <= _FITTED else points.take(subsample(len(speed), _FITTED))
            )
            self._ego = ego = fit_points(fitted, now, seconds or LONGEST_GAP, self._ego)
            speed = ego.own_speed if fitted is points else ego.own_speed_of(points)
            # While the world is hidden, what fills the view must not come to pass for still.
            std = std + min(float((ego.own_speed_std - fitted.speed_std).mean()), _EGO_STD)
        self._reader.learn_noise(points.speed, speed)
        return speed, std

    def _in_free_space(self, places: Floats) -> NDArray[np.bool_]:
        """Whether the beams of the oldest image, or of a middle one, went through these places."""
        free = np.zeros(len(places), bool)
        for _, then, image in list(self._images)[::2]:
            free |= image.compare((places - then.position) @ then.rotation) == NEARER
        return free

    def _of_robot(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The pose and the twist, each with its covariance, moved from the sensor to the robot."""
        motion, (turn, lever) = self._odometry.motion, self._mount
        pose, shift = np.eye(4), np.eye(6)
        pose[:3, :3] = motion.rotation @ turn.T
        pose[:3, 3] = motion.position - pose[:3, :3] @ lever
        shift[:3, 3:] = cross_matrix(pose[:3, :3] @ lever)
        to_twist = np.zeros((6, SIZE))
        to_twist[:3, VELOCITY] = to_twist[3:, SPIN] = turn
        to_twist[:3, SPIN] = cross_matrix(lever) @ turn
        pose_covariance = shift @ self._odometry.pose_covariance @ shift.T
        twist_covariance = to_twist @ motion.covariance @ to_twist.T
        return pose, pose_covariance, to_twist @ motion.mean, twist_covariance


def compile_tracker() -> None:
    """Load the kernels, so that the first cloud does not wait for them."""
    cloud = np.zeros(64, [(name, "f4") for name in ("x", "y", "z", "velocity")])
    cloud["x"], cloud["y"], cloud["z"] = np.random.default_rng(0).uniform(1, 9, (3, len(cloud)))
    cloud["velocity"][0], tracker = 5.0, Tracker()
    for number in range(2):
        tracker.add(cloud, number * 10**8)


def _by_row(
    count: int, reading: Reading, deskewed: Floats, ids: NDArray[np.int64]
) -> tuple[Floats, NDArray[np.bool_], NDArray[np.int64]]:
    """The `points`, `still` and `object_id` of every row of the cloud."""
    if len(ids) < count:
        points, padded = np.full((count, 3), np.nan), np.full(count, -1)
        points[reading.rows], padded[reading.rows] = deskewed, ids
        deskewed, ids = points, padded
    return deskewed, ids == 0, np.maximum(ids, 0)
