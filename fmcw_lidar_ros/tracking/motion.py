"""The sensor's motion, as the state of an error-state Kalman filter.

Doppler measures its velocity, a gyro its rate of turn, and the map its pose. What none of them
measures keeps a growing variance.
"""

import dataclasses
import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import lean_kernel
from fmcw_lidar_ros.sensor.sweeps import Floats

# The parts of the error. The first two are in the map's axes, and the others in the sensor's.
# TURN is the rotation since the scan before.
POSITION, ATTITUDE, SPIN, VELOCITY, TURN, GYRO_BIAS = (slice(n, n + 3) for n in range(0, 18, 3))
POSE, SIZE = slice(0, 6), 18

# Deviations of a vehicle's acceleration and jerk, in metres and radians.
_ACCELERATION, _JERK, _ANGULAR_ACCELERATION, _ANGULAR_JERK = 3.0, 10.0, 1.0, 10.0
_SPIN_TIME = 5.0  # Seconds in which a turn that nothing measures is taken to end.
_GYRO_WALK = 1e-4  # rad/s in a second, as for a MEMS gyro.
# Deviations of each part: at the start, and the greatest, at which it is simply unknown.
_FIRST_STD = np.repeat([0.0, 0.0, 0.5, 30.0, 0.0, 0.02], 3)
_GREATEST_STD = np.repeat([1e3, math.pi, 2.0, 30.0, math.pi, 0.02], 3)
_EYE = np.eye(3)


@dataclasses.dataclass(frozen=True)
class Motion:
    """At the middle of a scan."""

    rotation: Floats
    """(3, 3), from the sensor's axes to the map's."""
    mean: Floats
    """By the parts above. That of ATTITUDE is zero, since `rotation` holds it."""
    covariance: Floats

    @classmethod
    def at(cls, rotation: Floats, position: Floats) -> "Motion":
        """At rest in this pose, which is exact: a (3, 3) rotation and a (3,) position in metres."""
        return cls(rotation, np.append(position, np.zeros(SIZE - 3)), np.diag(_FIRST_STD**2))

    @property
    def position(self) -> Floats:
        return self.mean[POSITION]

    def predict(self, seconds: float) -> "Motion":
        """Hold the velocity and the spin. Their changes act on the pose by the trapezoid rule."""
        mean, fade = self.mean.copy(), math.exp(-seconds / _SPIN_TIME)
        mean[TURN] = mean[SPIN] * seconds * (1 + fade) / 2
        half_turn = rotation_by(mean[TURN] / 2)
        midway = self.rotation @ half_turn
        travel = midway @ mean[VELOCITY] * seconds
        mean[POSITION] += travel
        mean[SPIN] *= fade
        # Each row gives a new error from the old ones, and from five noises of unit variance.
        step = np.eye(SIZE, SIZE + 15)
        spin, turn, velocity, position, bias = (
            np.eye(3, SIZE + 15, SIZE + 3 * n) for n in range(5)
        )
        old = step.copy()
        step[SPIN] = fade * old[SPIN] + _ANGULAR_ACCELERATION * seconds * spin
        step[VELOCITY] += _ACCELERATION * seconds * velocity
        step[TURN] = (old[SPIN] + step[SPIN]) * seconds / 2 + _ANGULAR_JERK * seconds**3 / 12 * turn
        step[ATTITUDE] += midway @ step[TURN]
        step[POSITION] += midway @ (old[VELOCITY] + step[VELOCITY]) * seconds / 2
        step[POSITION] -= cross_matrix(travel) @ (old[ATTITUDE] + step[ATTITUDE]) / 2
        step[POSITION] += _JERK * seconds**3 / 12 * position
        step[GYRO_BIAS] += _GYRO_WALK * math.sqrt(seconds) * bias
        carried, noise = step[:, :SIZE], step[:, SIZE:]
        covariance = carried @ self.covariance @ carried.T + noise @ noise.T
        cap = np.minimum(1.0, _GREATEST_STD / np.sqrt(covariance.diagonal()))
        return Motion(midway @ half_turn, mean, covariance * np.outer(cap, cap))

    def standing(self, velocity_covariance: Floats) -> "Motion":
        """At rest, but so that a later velocity says nothing of the way so far."""
        mean, covariance = self.mean.copy(), np.diag(self.covariance.diagonal())
        mean[VELOCITY] = mean[SPIN] = 0.0
        covariance[VELOCITY, VELOCITY] = np.minimum(velocity_covariance.diagonal(), 1.0) * _EYE
        return Motion(self.rotation, mean, covariance)

    def update(self, design: Floats, innovation: Floats, noise: Floats) -> tuple["Motion", float]:
        """After a measurement of `design` @ error. Also gives the chi-square of its innovation."""
        shared = design @ self.covariance
        precision = np.linalg.inv(shared @ design.T + noise)
        gain = shared.T @ precision
        kept = np.eye(SIZE) - gain @ design  # Joseph's form, which stays positive.
        covariance = kept @ self.covariance @ kept.T + gain @ noise @ gain.T
        mean = self.mean + gain @ innovation
        rotation = rotation_by(mean[ATTITUDE]) @ self.rotation
        mean[ATTITUDE] = 0.0
        return Motion(rotation, mean, covariance), float(innovation @ precision @ innovation)

    def error_from(self, other: "Motion") -> Floats:
        """(SIZE,): this state less the other, with the attitude as a rotation vector."""
        error = self.mean - other.mean
        turn = self.rotation @ other.rotation.T
        sine = np.array([turn[2, 1] - turn[1, 2], turn[0, 2] - turn[2, 0], turn[1, 0] - turn[0, 1]])
        angle = math.atan2(math.hypot(*sine), turn.trace() - 1)
        error[ATTITUDE] = sine * angle / (math.hypot(*sine) + 1e-300)
        return error

    def deskew(self, points: Floats, time: Floats) -> Floats:
        """(points, 3) that were measured `time` seconds after the middle, as seen from there."""
        moved = np.empty(points.shape)
        _deskew(np.ascontiguousarray(points), time, self.mean[SPIN], self.mean[VELOCITY], moved)
        return moved

    def to_map(self, deskewed: Floats) -> Floats:
        """(points, 3) from the sensor's frame to the map's."""
        return np.asarray(deskewed @ self.rotation.T + self.position)


def measuring(*parts: slice) -> Floats:
    """The (3, SIZE) design of a measurement of the sum of these parts."""
    return np.sum([np.eye(3, SIZE, part.start) for part in parts], axis=0)


def cross_matrix(vector: Floats) -> Floats:
    """The (3, 3) matrix M for which M @ x is the cross product of `vector` and x."""
    x, y, z = vector.tolist()
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def rotation_by(vector: Floats) -> Floats:
    """The (3, 3) rotation for a rotation vector in radians, by Rodrigues' formula."""
    angle = math.hypot(*vector) + 1e-300
    axis = cross_matrix(vector / angle)
    return np.asarray(_EYE + math.sin(angle) * axis + (1 - math.cos(angle)) * axis @ axis)


@lean_kernel
def _deskew(points: Floats, time: Floats, spin: Floats, velocity: Floats, moved: Floats) -> None:
    """A steady screw motion to second order in time, by the midpoint rule."""
    a, b, c = spin[0], spin[1], spin[2]
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        for step in (time[n] / 2, time[n]):
            x, y, z = (
                points[n, 0] + step * (b * z - c * y + velocity[0]),
                points[n, 1] + step * (c * x - a * z + velocity[1]),
                points[n, 2] + step * (a * y - b * x + velocity[2]),
            )
        moved[n, 0], moved[n, 1], moved[n, 2] = x, y, z
