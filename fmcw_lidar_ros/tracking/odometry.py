"""The sensor's path: predict, then correct by Doppler, by the map and by a gyro."""

import dataclasses
import math

import numpy as np

from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.tracking.ego_velocity import EgoVelocity
from fmcw_lidar_ros.tracking.gyro import Gyro
from fmcw_lidar_ros.tracking.motion import (
    ATTITUDE,
    POSE,
    POSITION,
    SPIN,
    TURN,
    VELOCITY,
    Motion,
    cross_matrix,
    measuring,
)
from fmcw_lidar_ros.tracking.motion_groups import UNKNOWN_VARIANCE
from fmcw_lidar_ros.tracking.range_image import GOLDEN_RATIO
from fmcw_lidar_ros.tracking.registration import register
from fmcw_lidar_ros.tracking.voxel_map import VoxelMap

LONGEST_GAP = 1.0  # Seconds without a cloud over which the motion is held.
_REGISTERED, _MAPPED = 1500, 4096  # Points of a scan. More add time, but no precision.
SPARSE = 1000  # A cloud of fewer points, with no time for each, is a radar's.
_LOST = 0.3  # If fewer of the matched points fit, the map shows another place.
_STANDING = 0.1  # m/s, below which the robot is taken to stand.
_UNSEEN_TURN = 0.5  # Radians in a second, as a random walk.
_RADAR_TURN = 0.2  # Likewise, by which a radar's flickering points mislead in measured drives.
_RENEWAL = 1.0  # Seconds in which the error of a pose passes into the map.
_TILTS = 6.0  # Chi-square at 5% for two degrees of freedom, above which a tilt is real.
_LEVEL_SHARE = 0.3  # The deviation with which any other is taken to be 0, over its own.
_DOPPLER = measuring(VELOCITY)


class Odometry:
    """The sensor starts with this (3, 3) rotation and (3,) position in metres."""

    def __init__(self, rotation: Floats, position: Floats, gyro: Gyro) -> None:
        self.motion, self._gyro = Motion.at(rotation, position), gyro
        self._map, self._stamp_ns = VoxelMap(), 0
        self._first: tuple[Motion, Floats, Floats] | None = None  # A new map's first scan.
        self._is_mapped = False
        self._drift = np.zeros((6, 6))  # The covariance of the map's own pose.
        self._slip = np.zeros(3)  # Metres of error that a biased velocity may have added up to.

    @property
    def pose_covariance(self) -> Floats:
        """(6, 6) since the start: the filter's own against the map, and the drift of the map."""
        covariance = self.motion.covariance[POSE, POSE] + self._drift
        covariance[POSITION, POSITION] += np.diag(self._slip**2)
        return covariance

    def move(
        self, stamp_ns: int, seconds: float, ego: EgoVelocity | None, still: Floats, time: Floats
    ) -> None:
        """Go on by `seconds` to a scan, whose still (points, 3) were measured at `time`."""
        before = self.motion
        if seconds > LONGEST_GAP:  # The robot may be anywhere, so go on from where it was.
            self._drift = self._drift + np.diag([UNKNOWN_VARIANCE] * 3 + [math.pi**2] * 3)
            before, seconds = Motion.at(before.rotation, before.position), 0.0
            self._map.clear()
            self._is_mapped, self._first = False, None
        if ego and not ego.sees_world and np.linalg.norm(before.mean[VELOCITY]) < _STANDING:
            # A bus hides the world. The noise of the last velocity must not carry the robot away.
            self._slip += np.sqrt(ego.covariance.diagonal()) * seconds
            self._drift[ATTITUDE, ATTITUDE] += _UNSEEN_TURN**2 * seconds * np.eye(3)
            self.motion, self._stamp_ns = before.standing(ego.covariance), stamp_ns
            return
        is_sparse = len(still) < SPARSE and not time.any()
        rows = subsample(len(still), _REGISTERED)
        scan = ego, still[rows], time[rows], is_sparse
        motion, share = self._correct(before, seconds, *scan)
        if self._first and seconds:
            # The first scan was mapped before its spin was known, so it is mapped once more.
            first, points, when = self._first
            mean = first.mean.copy()
            mean[SPIN] = motion.mean[TURN] / seconds
            mean[VELOCITY] = mean[VELOCITY] if ego else motion.mean[VELOCITY]
            before, self._first = dataclasses.replace(first, mean=mean), None
            self._map.clear()
            self._map.add(before.to_map(before.deskew(points, when)), before.position)
            motion, share = self._correct(before, seconds, *scan)
        if share < _LOST:
            self._map.clear()
        if seconds:
            unaided, motion = motion, self._gyro.correct(motion, self._stamp_ns, stamp_ns)
            if is_sparse and motion is unaided:
                self._drift[ATTITUDE, ATTITUDE] += _RADAR_TURN**2 * seconds * np.eye(3)
            self._add_drift(motion, before, seconds)
        self.motion, self._stamp_ns = motion, stamp_ns

    def remember(self, still: Floats, time: Floats) -> None:
        """Put the still (points, 3) of the latest scan on the map."""
        if not len(still):  # The map does not age while the world is hidden.
            return
        rows, motion = subsample(len(still), _MAPPED), self.motion
        still, time = still[rows], time[rows]
        self._map.add(motion.to_map(motion.deskew(still, time)), motion.position)
        if not self._is_mapped:
            self._first, self._is_mapped = (motion, still, time), True

    def _correct(
        self,
        motion: Motion,
        seconds: float,
        ego: EgoVelocity | None,
        still: Floats,
        time: Floats,
        is_sparse: bool,
    ) -> tuple[Motion, float]:
        motion = motion.predict(seconds) if seconds else motion
        if ego and ego.sees_world:
            motion, _ = motion.update(
                _DOPPLER, ego.velocity - motion.mean[VELOCITY], ego.covariance
            )
        motion, share = register(motion, self._map, still, time, is_sparse)
        return _hold_level(motion) if seconds else motion, share

    def _add_drift(self, now: Motion, before: Motion, seconds: float) -> None:
        step = np.eye(6)
        step[POSITION, ATTITUDE] = -cross_matrix(now.position - before.position)
        self._drift = step @ self._drift @ step.T + now.covariance[POSE, POSE] * seconds / _RENEWAL
        # An error of the velocity may be a bias, so its deviations add up and not its variances.
        velocity = now.rotation @ now.covariance[VELOCITY, VELOCITY] @ now.rotation.T
        self._slip += np.sqrt(np.abs(velocity.diagonal())) * seconds


def _hold_level(motion: Motion) -> Motion:
    """Leave out a change of pitch or roll that does not stand out from its noise.

    One ring of beams that sweeps over a floor maps it with whatever slope the pose suggests, so
    the map would confirm a false rate of tilt. No vehicle tilts on for long.
    """
    design = motion.rotation[:2] @ measuring(TURN)
    noise = design @ motion.covariance @ design.T
    level, chi_square = motion.update(design, -design @ motion.mean, _LEVEL_SHARE**2 * noise)
    return (
        dataclasses.replace(level, covariance=motion.covariance) if chi_square < _TILTS else motion
    )


def subsample(count: int, most: int) -> np.ndarray:
    """At most `most` rising rows, spread evenly but in step with no scan pattern."""
    if count <= most:
        return np.arange(count)
    index = np.arange(most)
    return ((index + index * GOLDEN_RATIO % 1) * (count / most)).astype(np.intp)
