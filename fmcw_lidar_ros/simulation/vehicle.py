"""The vehicle's whole motion: along its route, and pitching and rolling on its springs."""

import math
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.motion import POSITION, VELOCITY, YAW, YAW_RATE, Route, Steered
from fmcw_lidar_ros.simulation.settings import SwaySettings

IMU_RATE = 100.0  # Hz.
_ROLL_PACE = 0.618  # Of the pitch's frequency, so that the two never repeat together.
_GRAVITY = np.array([0.0, 0.0, 9.80665])
# A MEMS IMU, in rad/s and m/s^2: the noise of a sample, and the bias of a run.
GYRO_STD, ACCELEROMETER_STD, _GYRO_BIAS = 1e-3, 0.02, 3e-3
_STEP = 1e-4  # Seconds over which the acceleration is taken.


class Poses(NamedTuple):
    """A row for each time, in the scene's frame."""

    position: Floats
    rotation: Floats
    """(times, 3, 3), from the vehicle's axes."""
    velocity: Floats
    spin: Floats

    def turn(self, vectors: Floats) -> Floats:
        """One vector, or one for each time, from the vehicle's axes to the scene's."""
        vectors = np.broadcast_to(vectors, self.position.shape)
        return np.asarray(np.einsum("nij,nj->ni", self.rotation, vectors))


def find_poses(route: Route | Steered, sway: SwaySettings, time: Floats) -> Poses:
    """The vehicle sways about its origin, and is level at time 0."""
    states, pace = route.states(time), math.tau * sway.frequency * np.array([[1.0], [_ROLL_PACE]])
    swing = np.radians([[sway.pitch_deg], [sway.roll_deg]])
    angles, rates = swing * np.sin(pace * time), swing * pace * np.cos(pace * time)
    (cy, cp, cr), (sy, sp, sr) = (f([states[:, YAW], *angles]) for f in (np.cos, np.sin))
    forward, left = np.array([cy * cp, sy * cp, -sp]), np.array([-sy, cy, 0 * cy])
    up = np.array([cy * sp, sy * sp, cp])
    rotation = np.array([forward, cr * left + sr * up, cr * up - sr * left]).T
    spin = rates[0] * left + rates[1] * forward
    spin[2] += states[:, YAW_RATE]
    return Poses(states[:, POSITION], rotation, states[:, VELOCITY], spin.T)


def read_imu(route: Route | Steered, sway: SwaySettings, time: float, seed: int) -> Floats:
    """(2, 3): the angular velocity and the specific force at the vehicle's origin, in its axes."""
    poses = find_poses(route, sway, np.array([time, time + _STEP]))
    force = (poses.velocity[1] - poses.velocity[0]) / _STEP + _GRAVITY
    noise = np.random.default_rng([seed, round(time / _STEP), 2]).standard_normal((2, 3))
    reading = np.array([poses.spin[0], force]) @ poses.rotation[0]
    reading[0] += _GYRO_BIAS * np.random.default_rng(seed).standard_normal(3)
    return np.asarray(reading + noise * [[GYRO_STD], [ACCELEROMETER_STD]])
