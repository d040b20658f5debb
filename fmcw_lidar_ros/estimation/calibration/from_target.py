"""Measure the sweep from beams that all see one still target.

Their mean beat frequency is a(t) - a(t - delay). That multiplies harmonic k of the sweep by
1 - exp(-2 pi j k delay / period), which is undone wherever it is not too near zero.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.calibration.from_fringes import calibrate_fringes
from fmcw_lidar_ros.estimation.calibration.mean_beat import beat_harmonics, mean_beat
from fmcw_lidar_ros.estimation.calibration.noise_delay import delay_from_noise
from fmcw_lidar_ros.estimation.calibration.result import (
    EXPECTED_ERROR,
    MAX_ROWS,
    TOLERANCE,
    Calibration,
    has_jump,
    table_rows,
)
from fmcw_lidar_ros.estimation.phases import wrap
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import (
    SPEED_OF_LIGHT,
    Sensor,
    beat_phase,
    kept_samples,
    sample_times,
    samples_per_period,
    sweep_of,
    sweep_period,
    to_delay,
    to_range,
    to_velocity,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

_RANGE_ERROR = 0.02  # Metres.


def calibrate(sensor: Sensor, beams: NDArray[Any], distance: float) -> Calibration:
    """`sensor` has the intended sweep, which stands in for whatever the beams do not show.

    `beams` is (beams, samples): complex, or real if the sensor is.
    """
    if sensor.real_valued:
        return calibrate_fringes(sensor, beams, distance)
    if sensor.periods < 1 or has_jump(sensor):  # Harmonics need whole periods without a jump.
        return calibrate_fringes(sensor, np.stack([beams.real, beams.imag], axis=-1), distance)
    delay, rate = float(to_delay(sensor, distance)), sensor.sample_rate
    _check_delay(sensor, distance, delay)
    time = sample_times(sensor, beams.shape[1])
    kept = kept_samples(sensor, len(time)) > 0
    used = kept[1:] & kept[:-1]
    beat = mean_beat(sensor, beams, used, delay)
    noise_range = None
    if found := delay_from_noise(beat.noise * np.sqrt(beat.weights)[:, None], used, delay * rate):
        measured, deviation = found[0] / rate, found[1] / rate
        noise_range = float(to_range(sensor, measured)), deviation * SPEED_OF_LIGHT / 2
        if abs(measured - delay) > 3 * deviation:
            delay, distance = measured, noise_range[0]
    intended = np.diff(beat_phase(sensor, time, delay, 0.0))[used]
    excess = np.unwrap(wrap(beat.steps[used] - intended), period=1.0)
    middle = (time[1:] + time[:-1])[used] / 2
    harmonics, variance = beat_harmonics(sensor, middle, excess, beat.noise[:, used], beat.weights)
    doppler = float(harmonics[0].real)
    known = slice(1, MAX_ROWS // 2)
    errors, uncertainty = _deconvolve(sensor, harmonics[known], variance[known], delay, distance)
    table = _tabulate(sensor, errors)
    _check_shape(sensor, table, distance)
    velocity = float(to_velocity(sensor, rate * wrap(doppler / rate)))
    measured_beat = (intended + excess) * rate - doppler - sensor.frequency_offset
    return Calibration(
        table, uncertainty, distance, noise_range, velocity, len(beat.noise), middle, measured_beat
    )


def _check_delay(sensor: Sensor, distance: float, delay: float) -> None:
    # Nearer than this the beat hardly turns, and cannot be told from the receiver's offset.
    least, most = 2 / sensor.bandwidth, sweep_period(sensor) - 2 / sensor.bandwidth
    if not least <= delay <= most:
        near, far = to_range(sensor, [least, most])
        raise InputError(
            f"a target at {distance:g} m cannot determine the sweep: it must be between "
            f"{max(near, 0):.3g} and {far:.4g} m; {_advice(sensor)}"
        )


def _advice(sensor: Sensor) -> str:
    # At cT / 22.5 the first harmonic to be lost is the 45th. A slow sweep loses none at any range
    # that can be set up, and 100 resolution cells are then enough.
    delay = min(sweep_period(sensor) / 22.5, 100 / sensor.bandwidth)
    return f"try about {max(float(to_range(sensor, delay)), 0.0):.3g} m"


def _deconvolve(
    sensor: Sensor, beat: NDArray[Any], variance: Floats, delay: float, distance: float
) -> tuple[NDArray[np.complex128], float]:
    """A Wiener filter: the sweep's error by harmonic, and the RMS of what stays unknown."""
    order, period = np.arange(1, len(beat) + 1), sweep_period(sensor)
    half_turn = np.pi * order * delay / period
    gain = (1 - np.exp(-2j * half_turn)) * np.sinc(order / samples_per_period(sensor))
    power = np.abs(gain) ** 2
    # An error in the delay scales the sweep, and also moves the nulls, which this allows for.
    intended = np.abs(np.fft.rfft(_tabulate(sensor, 0 * beat)[:-1, 1], norm="forward"))[order]
    slip = 2 * np.pi * order * (2 * _RANGE_ERROR / SPEED_OF_LIGHT) / period
    moved = intended * slip * (np.cos(half_turn) - np.sin(half_turn) / half_turn)
    variance = variance + moved**2 + (1e-12 * sensor.bandwidth) ** 2
    expected = (EXPECTED_ERROR * sensor.bandwidth / order**2) ** 2
    # A harmonic that stands clear of the noise, away from a null, is believed whatever its size.
    clear = (np.abs(beat) ** 2 > 9 * variance) & (power > 0.01 * np.minimum(half_turn, 1) ** 2)
    expected[clear] = np.maximum(expected[clear], 9 * np.abs(beat[clear]) ** 2 / power[clear])
    trust = expected / (power * expected + variance)
    unknown = 2 * trust * variance
    uncertainty = math.sqrt(unknown.sum())
    if uncertainty > TOLERANCE * sensor.bandwidth:
        worst = int(unknown.argmax())
        near_null = power[worst] < 0.25 * min(half_turn[worst], 1) ** 2
        if near_null and unknown[worst] > unknown.sum() / 4 and worst < 20:
            raise InputError(
                f"a target at {distance:.4g} m cannot determine the sweep: its echo cancels "
                f"harmonic {order[worst]} of the sweep; {_advice(sensor)}"
            )
        raise InputError(
            f"the capture is too noisy to determine the sweep from {distance:.4g} m: it leaves "
            f"{uncertainty / sensor.bandwidth:.2%} of the bandwidth unknown, and the limit is "
            f"{TOLERANCE:.2%}; take more beams, a brighter or farther target, or less blanking"
        )
    return trust * gain.conj() * beat, uncertainty


def _tabulate(sensor: Sensor, errors: NDArray[Any]) -> Floats:
    rows = table_rows(sensor)
    time = np.linspace(0, sweep_period(sensor), rows + 1)
    error = np.fft.irfft(np.append(0, errors), rows, norm="forward")
    return np.column_stack([time, sweep_of(sensor).frequency(time) + np.append(error, error[0])])


def _check_shape(sensor: Sensor, table: Floats, distance: float) -> None:
    intended, measured = sweep_of(sensor).frequency(table[:, 0]), table[:, 1]
    ratio = math.sqrt(np.sum(measured**2) / np.sum(intended**2))
    if not 2 / 3 < ratio < 3 / 2:
        raise InputError(
            f"the measured sweep is {ratio:.3g} times as wide as sensor.bandwidth says; check "
            f"that, the range of {distance:.4g} m, and sensor.internal_path_length"
        )
    if np.sum(measured * intended) < 0:
        raise InputError(
            "the measured sweep falls where it should rise; check sensor.swap_iq and "
            "sensor.trigger_delay"
        )
