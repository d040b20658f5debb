"""Sweep shapes: the laser's frequency over one period, about its mean."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.inputs.errors import InputError

Floats = NDArray[np.float64]

MAX_TABLE_ROWS = 100_000
_ROUNDING = 1e-6  # The share by which a table's times, as text, may miss its period.
_LAST_GAP = 1.5  # A table may end this many of its longest steps before the period does.
# Beyond any real frequency or time, and such that a chirp rate cannot overflow.
_LARGEST_ENTRY, _SHORTEST_STEP = 1e18, 1e-18


class Sweep(abc.ABC):
    """A periodic frequency modulation a(t).

    Each method takes times of any shape, in seconds from the start of an up-chirp, and gives an
    array of that shape.
    """

    @abc.abstractmethod
    def frequency(self, time: ArrayLike) -> Floats:
        """a(t) in Hz, with zero mean."""

    @abc.abstractmethod
    def chirp_rate(self, time: ArrayLike) -> Floats:
        """The derivative of a(t), in Hz/s."""

    @abc.abstractmethod
    def phase(self, time: ArrayLike) -> Floats:
        """The integral of a(t) in cycles; periodic, because the mean is zero."""


class _MirroredSweep(Sweep):
    """A sweep of `bandwidth` Hz in `chirp_duration` seconds, whose down-chirp mirrors its up-chirp.

    A subclass gives the up-chirp on 0 <= x <= 1: its `_shape`, which rises from -1/2 to 1/2, and
    that shape's derivative `_slope` and integral `_area`.
    """

    def __init__(self, bandwidth: float, chirp_duration: float) -> None:
        self._bandwidth = bandwidth
        self._duration = chirp_duration

    def frequency(self, time: ArrayLike) -> Floats:
        x, _ = self._fold(time)
        return self._bandwidth * self._shape(x)

    def chirp_rate(self, time: ArrayLike) -> Floats:
        x, direction = self._fold(time)
        return self._bandwidth / self._duration * direction * self._slope(x)

    def phase(self, time: ArrayLike) -> Floats:
        x, direction = self._fold(time)
        return self._bandwidth * self._duration * direction * self._area(x)

    def _fold(self, time: ArrayLike) -> tuple[Floats, Floats]:
        """The place x in the up-chirp; and 1 going up, or -1 going down."""
        x = np.asarray(time, dtype=np.float64) / self._duration
        x = x - 2 * np.floor(x / 2)
        return 1 - np.abs(1 - x), np.where(x < 1, 1.0, -1.0)

    @abc.abstractmethod
    def _shape(self, x: Floats) -> Floats: ...

    @abc.abstractmethod
    def _slope(self, x: Floats) -> Floats: ...

    @abc.abstractmethod
    def _area(self, x: Floats) -> Floats: ...


class Triangular(_MirroredSweep):
    """A straight ramp up, and one down."""

    def _shape(self, x: Floats) -> Floats:
        return x - 0.5

    def _slope(self, x: Floats) -> Floats:
        return np.ones_like(x)

    def _area(self, x: Floats) -> Floats:
        return 0.5 * x * (x - 1)


class Sinusoidal(_MirroredSweep):
    """A cosine that starts at its lowest frequency."""

    def _shape(self, x: Floats) -> Floats:
        return -0.5 * np.cos(np.pi * x)

    def _slope(self, x: Floats) -> Floats:
        return 0.5 * np.pi * np.sin(np.pi * x)

    def _area(self, x: Floats) -> Floats:
        return -0.5 / np.pi * np.sin(np.pi * x)


class SmoothStair(_MirroredSweep):
    """A ramp with a ripple between parabolic ends. It is odd about x = 1/2."""

    _JOINT = 0.1  # The share of a chirp that each parabola takes.
    _RATE = 30.0  # Radians of the ripple in a chirp.
    # Value and slope are continuous at the joint.
    _CURVE, _RIPPLE = np.linalg.solve(
        [
            [_JOINT**2, np.sin(_RATE * (_JOINT - 0.5))],
            [2 * _JOINT, _RATE * np.cos(_RATE * (_JOINT - 0.5))],
        ],
        [_JOINT, 1.0],
    ).tolist()

    def _shape(self, x: Floats) -> Floats:
        edge = np.minimum(x, 1 - x)
        ends = np.sign(x - 0.5) * (0.5 - self._CURVE * edge**2)
        middle = x - 0.5 - self._RIPPLE * np.sin(self._RATE * (x - 0.5))
        return np.where(edge < self._JOINT, ends, middle)

    def _slope(self, x: Floats) -> Floats:
        edge = np.minimum(x, 1 - x)
        middle = 1 - self._RIPPLE * self._RATE * np.cos(self._RATE * (x - 0.5))
        return np.where(edge < self._JOINT, 2 * self._CURVE * edge, middle)

    def _area(self, x: Floats) -> Floats:
        edge = np.minimum(x, 1 - x)
        end = np.minimum(edge, self._JOINT)
        start, stop = self._JOINT - 0.5, np.maximum(edge, self._JOINT) - 0.5
        ripple = (
            self._RIPPLE / self._RATE * (np.cos(self._RATE * stop) - np.cos(self._RATE * start))
        )
        area: Floats = self._CURVE * end**3 / 3 - end / 2 + (stop**2 - start**2) / 2 + ripple
        return area


class Sawtooth(Triangular):
    """A triangle's up-chirp again and again, with an instant flyback."""

    def _fold(self, time: ArrayLike) -> tuple[Floats, Floats]:
        x = np.asarray(np.asarray(time, dtype=np.float64) / self._duration % 1.0)
        return x, np.ones_like(x)


class TabulatedSweep(Sweep):
    """Straight lines between `rows` of time in s and frequency in Hz, over `period` seconds."""

    def __init__(self, rows: Floats, period: float) -> None:
        time, frequency = rows.T
        span, gap = time[-1] - time[0], np.diff(time).max()
        if not period - _LAST_GAP * gap <= span <= period * (1 + _ROUNDING):
            raise InputError(
                f"the sweep table spans {span:g} s, but one period, twice "
                f"sensor.chirp_duration, is {period:g} s; a table of one ramp takes half its span "
                "as sensor.chirp_duration"
            )
        if span < period * (1 - _ROUNDING):
            time, frequency = np.append(time, time[0] + period), np.append(frequency, frequency[0])
        self._start, self._period = time[0], period
        self._time = time - time[0]
        width = np.diff(self._time)
        frequency = frequency - frequency[0]  # Tables may hold absolute optical frequencies.
        middle = (frequency[1:] + frequency[:-1]) / 2
        mean = np.average(middle, weights=width)
        self._frequency = frequency - mean
        self._rate = np.diff(frequency) / width
        self._phase = np.append(0.0, np.cumsum((middle - mean) * width))

    def frequency(self, time: ArrayLike) -> Floats:
        row, since = self._locate(time)
        return np.asarray(self._frequency[row] + self._rate[row] * since)

    def chirp_rate(self, time: ArrayLike) -> Floats:
        return np.asarray(self._rate[self._locate(time)[0]])

    def phase(self, time: ArrayLike) -> Floats:
        row, since = self._locate(time)
        gained = since * (self._frequency[row] + self._rate[row] * since / 2)
        return np.asarray(self._phase[row] + gained)

    def _locate(self, time: ArrayLike) -> tuple[NDArray[np.intp], Floats]:
        folded = (np.asarray(time, dtype=np.float64) - self._start) % self._period
        row = np.searchsorted(self._time[:-1], folded, side="right") - 1
        return row, folded - self._time[row]


NAMED_SWEEPS: dict[str, Callable[[float, float], Sweep]] = {
    "triangular": Triangular,
    "sinusoidal": Sinusoidal,
    "smooth_stair": SmoothStair,
    "sawtooth": Sawtooth,
}


def check_table(table: Any) -> Floats:
    """Return a sweep table as (rows, 2) floats, or say what is wrong with it."""
    wanted = "sensor.modulation must be a sweep's name or rows of (time in s, frequency in Hz)"
    try:
        if not 3 <= len(table) <= MAX_TABLE_ROWS:
            raise InputError(f"the sweep table has {len(table)} rows, not 3 to {MAX_TABLE_ROWS}")
        rows = np.array(table, dtype=np.float64)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError(wanted) from None
    if rows.ndim != 2 or rows.shape[1] != 2:
        raise InputError(f"{wanted}, not an array of shape {rows.shape}")
    usable = (np.abs(rows) < _LARGEST_ENTRY).all(axis=1)
    if not usable.all():
        raise InputError(f"row {usable.argmin() + 1} of the sweep table is not a finite number")
    rising = np.diff(rows[:, 0]) > _SHORTEST_STEP
    if not rising.all():
        raise InputError(f"time does not increase at row {rising.argmin() + 2} of the sweep table")
    if np.ptp(rows[:, 1]) == 0:
        raise InputError("the sweep table's frequency is constant, so it cannot measure range")
    return rows
