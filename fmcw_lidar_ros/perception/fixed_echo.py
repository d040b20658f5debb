"""Notice an echo that most beams share, wherever they point: the sensor is seeing itself."""

import math
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.sensor.sensor import Sensor, range_per_delay, to_doppler, to_range
from fmcw_lidar_ros.sensor.sweeps import Floats

_LEAST_BEAMS = 8  # Fewer may agree by chance.
# Two points are alike within these deviations, and this share of a resolution cell for the pull
# of the echoes that they hide.
_DEVIATIONS, _CELL_SHARE = 4.0, 0.1
_SURFACE_SHARE = 0.5  # Of the ranges' variance. A surface's ranges follow the beams' directions.
_CLEARANCE_CELLS = 3  # The advised `min_range` is this far past the echo.


class FixedEcho(NamedTuple):
    """An echo at `range` metres. A `min_range` that is `clearance` metres greater removes it."""

    range: float
    tone: float | None
    """Its frequency in Hz, if it has no delay."""
    clearance: float

    @property
    def advice(self) -> str:
        remedy = (
            "set background to a fresh capture taken with the aperture covered, or "
            f"set min_range to {_round_up(self.range + self.clearance):g} or more"
        )
        if self.tone is not None:
            what = f"a steady tone at {abs(self.tone):.3g} Hz"
            return f"{what} fills most beams and hides weaker echoes; {remedy}"
        return (
            f"one still echo at {self.range:.2f} m fills most beams; if it is not the target but "
            f"a reflection in the sensor or its window, {remedy}"
        )

    def may_be_target(self, pattern: ScanPattern) -> bool:
        """Whether it may be what a bench is pointed at, and so no fault."""
        return self.tone is None and stares(pattern)


def find_fixed_echo(
    sensor: Sensor, returns: Returns, beams: int, directions: Floats | None = None
) -> FixedEcho | None:
    """The still echo or tone in more than half of `beams`. `directions` are (3, beams)."""
    valid = np.flatnonzero(returns.valid)
    least = max(beams / 2, _LEAST_BEAMS - 1)
    if len(valid) <= least:
        return None
    cell = range_per_delay(sensor) / sensor.bandwidth
    distance, alike = _near_median(returns.range[valid], returns.range_std[valid], cell)
    same = valid[alike]
    if len(same) <= least:
        return None
    speed_cell = sensor.wavelength / 2 * sensor.sample_rate / sensor.samples_per_beam
    speed, alike = _near_median(returns.velocity[same], returns.velocity_std[same], speed_cell)
    same = same[alike]
    if len(same) <= least:
        return None
    if directions is not None and _is_surface(returns.range[same], directions[:, same]):
        return None
    clearance = _CLEARANCE_CELLS * cell
    if abs(speed) <= speed_cell:
        return FixedEcho(distance, None, clearance)
    if abs(distance - to_range(sensor, 0.0)) <= cell:
        tone = float(to_doppler(sensor, speed)) + sensor.frequency_offset
        return FixedEcho(distance, tone, clearance)
    return None


def stares(pattern: ScanPattern) -> bool:
    """Whether all beams point one way, so that a still target is a fixed echo too."""
    return not (np.ptp(pattern.azimuth) or np.ptp(pattern.elevation))


def _near_median(values: Floats, deviations: Floats, cell: float) -> tuple[float, np.ndarray]:
    """The median, and which values agree with it. One that knows nothing agrees within a cell."""
    middle = float(np.partition(values, len(values) // 2)[len(values) // 2])
    room = np.fmin(_DEVIATIONS * deviations + _CELL_SHARE * cell, cell)
    return middle, np.abs(values - middle) <= room


def _is_surface(distance: Floats, directions: Floats) -> bool:
    departure = distance - distance.mean()
    basis = (directions - directions.mean(axis=1, keepdims=True)).T
    fitted = basis @ np.linalg.lstsq(basis, departure, rcond=None)[0]
    return bool(fitted @ fitted > _SURFACE_SHARE * (departure @ departure))


def _round_up(metres: float) -> float:
    """To two digits."""
    step = 10.0 ** (math.floor(math.log10(metres)) - 1)
    return math.ceil(metres / step) * step
