"""How bodies move: along waypoints, at a steady velocity, or as they are steered.

A state is a row of x, y, z, their three rates, yaw and yaw rate, in the scene's frame.
"""

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike

from fmcw_lidar_ros.compiled.jit import lean_kernel, routine
from fmcw_lidar_ros.sensor.sweeps import Floats

POSITION, VELOCITY, YAW, YAW_RATE = slice(0, 3), slice(3, 6), 6, 7
STATE_SIZE = 8

# The columns of a corner. _POINT, _BEFORE and _AFTER (velocities) each start three.
_TIME, _HALF_TURN, _POINT, _BEFORE, _AFTER, _HEADING, _YAW, _SPIN, _PERIOD = (
    0, 1, 2, 5, 8, 11, 12, 13, 14,
)  # fmt: skip
CORNER_SIZE = 15
_STANDSTILL = 1e-6  # m/s. A slower body faces along its leg, as its velocity points nowhere.


@dataclasses.dataclass(frozen=True, eq=False)
class Route:
    """Straight legs, whose velocities blend smoothly at each corner."""

    corners: Floats

    @classmethod
    def steady(cls, start: ArrayLike, velocity: ArrayLike, yaw: float, spin: float) -> "Route":
        """From the (3,) position `start` at a (3,) `velocity`, with `yaw` rad and `spin` rad/s."""
        row = np.hstack([0, 0, start, velocity, velocity, math.nan, yaw, spin, 0])
        return cls(row[np.newaxis])

    @classmethod
    def through(
        cls, points: Floats, speed: ArrayLike, loop: bool, turn_time: float, yaw: float, spin: float
    ) -> "Route":
        """Through (points, 3) at `speed` m/s, which is one number or one for each leg.

        A corner takes `turn_time` seconds. The body faces along its way, turned by `yaw` radians
        and `spin` rad/s. Without `loop`, it stops at the last point.
        """
        points = np.vstack([points, points[:1]]) if loop else points
        legs = np.diff(points, axis=0)
        duration = np.linalg.norm(legs, axis=1) / speed
        velocity, heading = legs / duration[:, np.newaxis], np.arctan2(legs[:, 1], legs[:, 0])
        first, last = (velocity[-1], velocity[0]) if loop else (velocity[0], np.zeros(3))
        around = np.hstack([duration[-1] if loop else 0, duration, duration[0 if loop else -1]])
        corners = np.column_stack(
            [
                np.append(0, duration.cumsum()),
                np.minimum(np.minimum(around[:-1], around[1:]), turn_time) / 2,
                points,
                np.vstack([first, velocity]),
                np.vstack([velocity, last]),
                np.append(heading, heading[0 if loop else -1]),
                np.tile([yaw, spin, duration.sum() * loop], (len(points), 1)),
            ]
        )
        return cls(corners)

    def shifted(self, offset: Floats) -> "Route":
        """The same route, moved by a (3,) offset in metres."""
        corners = self.corners.copy()
        corners[:, _POINT : _POINT + 3] += offset
        return Route(corners)

    @property
    def top_speed(self) -> float:
        return float(np.linalg.norm(self.corners[:, _AFTER : _AFTER + 3], axis=1).max())

    def states(self, time: Floats) -> Floats:
        """(times, STATE_SIZE) at these seconds."""
        states = np.empty((len(time), STATE_SIZE))
        _fill_states(self.corners, time, states)
        return states


@dataclasses.dataclass(frozen=True, eq=False)
class Steered:
    """From the state `start` at `since`, hold a velocity in the body's frame and a yaw rate."""

    since: float
    start: Floats
    forward: float
    left: float
    yaw_rate: float

    def states(self, time: Floats) -> Floats:
        """(times, STATE_SIZE) at these seconds."""
        elapsed = time - self.since
        turned = self.yaw_rate * elapsed
        velocity = complex(self.forward, self.left) * np.exp(1j * (self.start[YAW] + turned))
        chord = velocity * np.exp(-0.5j * turned) * elapsed * np.sinc(turned / (2 * np.pi))
        states = np.zeros((len(time), STATE_SIZE))
        states[:, POSITION] = self.start[POSITION]
        states[:, :2] += np.column_stack([chord.real, chord.imag])
        states[:, 3:5] = np.column_stack([velocity.real, velocity.imag])
        states[:, YAW], states[:, YAW_RATE] = self.start[YAW] + turned, self.yaw_rate
        return states


@routine
def find_state(corners: Floats, time: float, state: Floats) -> None:
    """Fill `state` with that of a route's `corners` at `time` seconds."""
    lap = time % corners[0, _PERIOD] if corners[0, _PERIOD] > 0 else time
    index = 0
    while index + 1 < len(corners) and lap >= (
        corners[index + 1, _TIME] - corners[index + 1, _HALF_TURN]
    ):
        index += 1
    corner = corners[index]
    since, half = lap - corner[_TIME], corner[_HALF_TURN]
    travel, share, rate = since, 1.0, 0.0
    if half > 0 and since < half:
        x = (since + half) / (2 * half)
        travel, share, rate = half * x**3 * (2 - x), x * x * (3 - 2 * x), 3 * x * (1 - x) / half
    for axis in range(3):
        before = corner[_BEFORE + axis]
        change = corner[_AFTER + axis] - before
        state[axis] = corner[_POINT + axis] + before * since + change * travel
        state[3 + axis] = before + change * share
    state[YAW], state[YAW_RATE] = corner[_YAW] + corner[_SPIN] * time, corner[_SPIN]
    if math.isnan(corner[_HEADING]):
        return
    squared_speed = state[3] ** 2 + state[4] ** 2
    if squared_speed < _STANDSTILL**2:
        state[YAW] += corner[_HEADING]
        return
    bend = corner[_BEFORE] * corner[_AFTER + 1] - corner[_BEFORE + 1] * corner[_AFTER]
    state[YAW] += math.atan2(state[4], state[3])
    state[YAW_RATE] += bend * rate / squared_speed


@lean_kernel
def _fill_states(corners: Floats, time: Floats, states: Floats) -> None:
    for n in range(len(time)):
        find_state(corners, time[n], states[n])
