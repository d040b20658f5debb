"""How a laser's sweep departs from the stated one: its trigger, scale, skew and bend."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    samples_per_period,
    sweep_of,
    sweep_period,
    turning_points,
)
from fmcw_lidar_ros.sensor.sweeps import MAX_TABLE_ROWS, Floats

TRIGGER, SCALE, SKEW, BEND = 0, 1, 2, slice(3, None)
_TERMS = 16  # On each chirp. They resolve a tenth of it in its middle, and a hundredth at its ends.
PARAMETERS = 3 + 2 * _TERMS
# What is expected before any beam is seen: shares of a chirp, and of the bandwidth.
_TRIGGER_ERROR, _SCALE_ERROR, _SKEW_ERROR, _BEND_ERROR = 0.1, 0.02, 0.02, 0.05
_SHORTEST_CHIRP = 8  # Samples. A shorter one is a flyback, whose shape no beam shows.
_FEWEST_ROWS, _MOST_ROWS = 1024, 16384
_ROW_GAP = 1e-7  # Of a period. A table's rows that are closer count as one.


@dataclasses.dataclass(frozen=True, eq=False)
class SweepError:
    """The sweep is the stated one times 1 + scale, plus the bend, with its top `skew` later.

    The bend is a polynomial on each chirp, and 0 at the turns. The trigger and the skew are in
    samples, and the bend's terms are shares of the bandwidth.
    """

    stated: Sensor
    values: Floats = dataclasses.field(default_factory=lambda: np.zeros(PARAMETERS))

    @property
    def is_bent(self) -> bool:
        return bool(self.values[BEND].any())

    @property
    def bend(self) -> float:
        """How far it swings either way, as a share of the bandwidth."""
        return float(np.ptp(_shapes(self.stated)[2] @ self.values[BEND]) / 2)

    @functools.cached_property
    def sensor(self) -> Sensor:
        stated, scale = self.stated, 1 + float(self.values[SCALE])
        late = float(self.values[TRIGGER]) / stated.sample_rate
        changes: dict[str, Any] = {"trigger_delay": stated.trigger_delay + late}
        if self.is_bent or self.values[SKEW]:
            changes |= {"modulation": self.table(), "chirp_duration": sweep_period(stated) / 2}
        elif isinstance(stated.modulation, str):
            changes |= {"bandwidth": stated.bandwidth * scale}
        else:
            changes |= {"modulation": np.multiply(stated.modulation, [1, scale])}
        return dataclasses.replace(stated, **changes)

    def table(self) -> Floats:
        """Rows of (time, frequency) over one period."""
        time, tent, terms = _shapes(self.stated)
        frequency = stated_frequency(self.stated, time) * (1 + self.values[SCALE])
        frequency += self.stated.bandwidth * terms @ self.values[BEND]
        return np.column_stack(
            [time + tent * self.values[SKEW] / self.stated.sample_rate, frequency]
        )

    def derivatives(self) -> tuple[Floats, Floats]:
        """A table's times, and the frequency's derivative there by each parameter but the trigger.

        Both count in samples.
        """
        (stated_time, tent, terms), per_second = _shapes(self.stated), self.stated.sample_rate
        time, frequency = self.table().T * [[per_second], [1]]
        by_scale, by_skew = (
            stated_frequency(self.stated, stated_time),
            -np.gradient(frequency, time) * tent,
        )
        return time, np.column_stack(
            [by_scale, by_skew, self.stated.bandwidth * terms]
        ) / per_second

    def unbent(self) -> "SweepError":
        return SweepError(self.stated, np.pad(self.values[: BEND.start], (0, 2 * _TERMS)))

    def plus(self, parameter: int, change: float) -> "SweepError":
        return SweepError(self.stated, self.values + change * (np.arange(PARAMETERS) == parameter))


def expected_errors(stated: Sensor) -> Floats:
    """The deviation of each parameter. The terms of a smooth bend fall quickly with their order."""
    chirp, bend = samples_per_period(stated) / 2, _BEND_ERROR / np.arange(1, _TERMS + 1) ** 2
    return np.r_[_TRIGGER_ERROR * chirp, _SCALE_ERROR, _SKEW_ERROR * chirp, bend, bend]


def period_start(sensor: Sensor) -> float:
    return 0.0 if isinstance(sensor.modulation, str) else float(sensor.modulation[0][0])


def stated_frequency(sensor: Sensor, time: Floats) -> Floats:
    """The frequency at a table's times. The last comes before any flyback."""
    return sweep_of(sensor).frequency(np.append(time[:-1], time[-1] - 1e-9 * sweep_period(sensor)))


def table_rows(sensor: Sensor) -> int:
    return int(np.clip(2 * round(samples_per_period(sensor)), _FEWEST_ROWS, _MOST_ROWS))


@functools.lru_cache(maxsize=2)
def _shapes(stated: Sensor) -> tuple[Floats, Floats, Floats]:
    """The times of a table's rows, how the skew moves each, and the bend's terms there."""
    start, period = period_start(stated), sweep_period(stated)
    places = np.linspace(0, 1, table_rows(stated) + 1)
    if not isinstance(stated.modulation, str):  # A table keeps its own corners.
        own = np.minimum((np.array(stated.modulation)[:, 0] - start) / period, 1.0)
        places = np.union1d(own, places if len(own) + len(places) < MAX_TABLE_ROWS else [1.0])
        places = places[np.diff(places, append=2.0) > _ROW_GAP]
    low, high = (turning_points(stated) - start) / period
    rise, since = (high - low) % 1 or float(high > low), (places - low) % 1
    chirps = [(0.0, rise), (rise, 1 - rise)]
    terms, shortest = (
        np.zeros((len(places), 2, _TERMS)),
        _SHORTEST_CHIRP / samples_per_period(stated),
    )
    for side, (begins, length) in enumerate(chirps):
        if length > shortest:
            legendre = legvander(np.clip(2 * (since - begins) / length - 1, -1, 1), _TERMS + 1)
            terms[:, side] = legendre[:, :-2] - legendre[:, 2:]
    tent = np.interp(since, [0, rise, 1], [0, 1, 0]) * (min(rise, 1 - rise) > shortest)
    return start + places * period, tent, terms.reshape(len(places), -1)
