"""The range profiles of beams, on the sweep that is stated, learned or measured."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.background import Beams, centred
from fmcw_lidar_ros.estimation.fringes.laser_phase import integrate_sweep
from fmcw_lidar_ros.estimation.iff.model import Model, make_model
from fmcw_lidar_ros.estimation.measured_sweep import measure_sweep
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.estimation.profile import Profile, Sweep, delays_between, transform
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    beat_phase,
    kept_samples,
    sample_times,
    sweep_of,
    to_range,
)
from fmcw_lidar_ros.sensor.sweeps import Floats


def range_profile(
    sensor: Sensor,
    settings: EstimatorSettings,
    samples: NDArray[Any],
    reference: NDArray[Any] | None,
    beams: Beams | None = None,
) -> Profile:
    """Over the range gate; or without a `max_range`, as far as the beat does not alias.

    `beams` are the checked `samples` without a background, if there is one.
    """
    model, beams = (
        make_model(sensor, settings),
        centred(sensor, samples) if beams is None else beams,
    )
    near, time = max(model.near, 0.0), sample_times(sensor, model.samples)
    far = model.far if settings.max_range else min(model.far, near + 0.5 / model.rate)
    span = float(np.ptp(sweep_of(sensor).frequency(time))) / sensor.sample_rate
    delays = delays_between(near, far, span, len(beams))
    if reference is None:
        amplitude = transform(beams, _stated(sensor, model, span), delays)
    else:
        amplitude = np.full((len(beams), len(delays)), np.nan, np.complex64)
        for row in range(len(beams)):
            frequency, stretch, _ = measure_sweep(sensor, reference[row : row + 1])
            if stretch.any():
                sweep = _measured(sensor, model, span, frequency[0], stretch[0])
                amplitude[row] = transform(beams[row : row + 1], sweep, delays)[0]
    return Profile(to_range(sensor, delays / sensor.sample_rate), amplitude)


def _stated(sensor: Sensor, model: Model, span: float) -> Sweep:
    time, kept = sample_times(sensor, model.samples), kept_samples(sensor, model.samples)
    since = (np.arange(model.samples) - model.first_turn) % model.period

    def at_delay(delay: float) -> tuple[Floats, Floats, Floats]:
        late = delay / sensor.sample_rate
        frequency = sweep_of(sensor).frequency(time - late) / sensor.sample_rate
        counts = kept * ((since >= delay) & (since < model.rise)) if model.ramps == 1 else kept
        return beat_phase(sensor, time, late, 0.0), frequency, counts

    return Sweep(at_delay, span, model.rate)


def _measured(
    sensor: Sensor, model: Model, span: float, measured: Floats, stretch: NDArray[np.int16]
) -> Sweep:
    """Only the longest stretch counts, since the phase is not known from one to the next."""
    own = sensor.reference_delay * sensor.sample_rate
    phase, frequency = integrate_sweep(measured, stretch, own, 0, model.samples)
    is_known, sample = stretch == 1 + np.bincount(stretch)[1:].argmax(), np.arange(model.samples)
    kept = kept_samples(sensor, model.samples) * is_known

    def at_delay(delay: float) -> tuple[Floats, Floats, Floats]:
        whole = int(np.ceil(delay))
        then, back = np.maximum(sample - whole, 0), whole - delay
        slope = frequency[np.minimum(then + 1, sample[-1])] - frequency[then]
        earlier = phase[then] + back * (frequency[then] + slope * back / 2)
        counts = kept * is_known[then] * (sample >= whole)
        return phase - earlier + model.offset * sample, frequency[then] + slope * back, counts

    return Sweep(at_delay, span, model.rate)
