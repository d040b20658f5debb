"""The beams on which settings are tried, and what the estimator finds in them."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from fmcw_lidar_ros.estimation.background import MIN_BEAMS
from fmcw_lidar_ros.estimation.estimator import Estimator
from fmcw_lidar_ros.estimation.learning.realign import measure_image
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.formats.captures.capture import Capture
from fmcw_lidar_ros.formats.captures.cutting.beat import centred
from fmcw_lidar_ros.sensor.ambiguity import nyquist_delay, separates_velocity
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    exact_beam_length,
    to_range,
)
from fmcw_lidar_ros.survey.spectra import Records, levelled

_MAX_READ_BEAMS, _MAX_READ_SAMPLES = 256, 1 << 21  # More show more of the scene, but take longer.
# Of those, the ones on which settings are tried, which happens many times.
_MAX_TRIED_BEAMS, _MAX_TRIED_SAMPLES = 24, 1 << 15
_MIN_TRIED_BEAMS = 4  # However long they are, as some may have no echo.
_ALIASES = 5  # A trial looks so many times as far as an FFT.
_LEAST_LAG = 4  # Samples between two aliases, from which on the turns tell them apart.
# Beyond half the reach, an echo is also a near one of the sweep that runs the other way.
_REACH_SHARE = 0.45
FASTEST = 0.25  # Of the sample rate. A greater Doppler shift is likelier a slow echo's alias.
_ROUNDING_MARGIN = 0.995  # Rounding to three digits adds up to 0.5%.


class Beams(NamedTuple):
    signal: Records
    reference: Records | None

    def some(self, most: int = _MAX_TRIED_BEAMS, least: int = _MIN_TRIED_BEAMS) -> "Beams":
        """Evenly spread."""
        count = max(_MAX_TRIED_SAMPLES // self.signal.shape[1], least)
        count = min(count, most, len(self.signal))
        rows = np.linspace(0, len(self.signal) - 1, count).round().astype(int)
        return Beams(self.signal[rows], None if self.reference is None else self.reference[rows])

    def levelled(self) -> "Beams":
        return self._replace(signal=levelled(self.signal))


def balanced(sensor: Sensor, beams: Beams) -> Beams:
    """Without an imbalance of I and Q, which the estimator learns in `process` too."""
    if sensor.real_valued or len(beams.signal) < MIN_BEAMS:
        return beams
    image = np.complex64(measure_image(centred(beams.signal[: 4 * MIN_BEAMS])))
    return beams._replace(signal=beams.signal - image * beams.signal.conj())


def read_beams(capture: Capture) -> Beams:
    sensor = capture.description.sensor
    wanted = min(_MAX_READ_BEAMS, _MAX_READ_SAMPLES // sensor.samples_per_beam) or 1
    signals: list[Records] = []
    references: list[Records] = []
    for frame in capture.frames():
        if len(signals) >= wanted or frame.description.sensor != sensor:
            break
        signals.extend(to_records(sensor, frame.samples[:wanted]))
        references.extend([] if frame.reference is None else to_records(sensor, frame.reference))
    return Beams(np.array(signals[:wanted]), np.array(references[:wanted]) if references else None)


def to_records(sensor: Sensor, samples: Records) -> Records:
    values = np.array(samples[:, : math.floor(exact_beam_length(sensor))], np.float32, order="C")
    return values if sensor.real_valued else values.view(np.complex64)[..., 0]


def estimate(sensor: Sensor, beams: Beams, **options: Any) -> Returns:
    """What `iff` finds. Settings that are only tried deserve no warning."""
    options = {"distance_only": not separates_velocity(sensor), "learn": False} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return Estimator(sensor, **options).estimate(beams.signal, reference=beams.reference)


def near_gate(sensor: Sensor) -> float:
    if not (separates_velocity(sensor) or sensor.reference_delay):
        return 0.0  # On one ramp the search ends with the first alias by itself.
    aliases = _ALIASES if tells_aliases(sensor) else 1
    return min(_REACH_SHARE * sensor.max_range, aliases * unaliased_range(sensor))


def tells_aliases(sensor: Sensor) -> bool:
    """Two aliases give the same beat, but for the samples by which one lags at each turn."""
    return nyquist_delay(sensor) * sensor.sample_rate > _LEAST_LAG


def unaliased_range(sensor: Sensor) -> float:
    """To three digits, and so far short of it that rounding lets no second alias in."""
    return float(f"{_ROUNDING_MARGIN * to_range(sensor, nyquist_delay(sensor)):.3g}")
