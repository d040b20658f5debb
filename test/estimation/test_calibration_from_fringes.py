"""Calibration from a reference, from real samples, and of single ramps."""

from dataclasses import replace

import numpy as np
import pytest

from fmcw_lidar_ros import InputError, Sensor
from fmcw_lidar_ros.estimation.calibration.from_echoes import calibrate_target
from fmcw_lidar_ros.estimation.calibration.from_reference import calibrate_reference
from fmcw_lidar_ros.estimation.samples import check_samples
from fmcw_lidar_ros.sensor.sensor import sample_times, sweep_of, sweep_period
from fmcw_lidar_ros.simulation.echo import synthesize_channels
from fmcw_lidar_ros.simulation.laser import nonlinear_laser

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

REAL = Sensor(real_valued=True)
BENCH = Sensor(
    bandwidth=10e9, chirp_duration=50e-6, sample_rate=125e6, linewidth=1e6, reference_delay=83e-9
)


def calibrate(sensor, iq, distance):
    return calibrate_target(sensor, check_samples(sensor, iq), distance)


def capture(sensor, distance, rng, beams=300, snr_db=20.0, velocity=0.0):
    laser = nonlinear_laser(sensor, 0.05)
    iq, reference = synthesize_channels(laser, np.full(beams, distance), velocity, snr_db, rng)
    return iq.astype(np.result_type(iq, float)) + 300, reference


def with_table(sensor, result):
    return replace(sensor, modulation=result.table, chirp_duration=sweep_period(sensor) / 2)


def table_error(sensor, result):
    time, laser = sample_times(sensor)[1:] + 1e-12, nonlinear_laser(sensor, 0.05)
    error = sweep_of(with_table(sensor, result)).frequency(time) - sweep_of(laser).frequency(time)
    return error.std() / sensor.bandwidth


@pytest.mark.parametrize(
    ("sensor", "distance", "beams", "snr_db"),
    [
        (REAL, 26.6, 1000, 0.0),
        (REAL, 26.6, 12, 25.0),  # Too few to show I and Q together.
        (replace(REAL, modulation="sinusoidal"), 26.6, 300, 20.0),
        (replace(REAL, modulation="smooth_stair"), 14.0, 300, 20.0),
        (replace(REAL, modulation="sawtooth"), 26.6, 300, 20.0),
        (replace(REAL, frequency_offset=50e6), 10.0, 300, 20.0),
        (replace(REAL, blanking_time=1e-7, periods=2.5, trigger_delay=3e-7), 26.6, 100, 20.0),
        (Sensor(frequency_offset=50e6), 26.6, 300, 20.0),
        (Sensor("sawtooth", periods=2, trigger_delay=7e-7), 26.6, 300, 20.0),
        (Sensor(periods=0.4, trigger_delay=7e-7, internal_path_length=3), 14.0, 300, 20.0),
    ],
)
def test_a_still_target_gives_the_sweep(sensor, distance, beams, snr_db, rng):
    iq = capture(sensor, distance, rng, beams, snr_db)[0]
    iq[0, 7] = np.nan
    result = calibrate(sensor, iq, distance)
    assert table_error(sensor, result) < min(4e-4, 1.5 * result.uncertainty / sensor.bandwidth)
    assert (result.beams, result.range) == (beams - 1, distance)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(
    "changes",
    [{}, {"modulation": "sawtooth"}, {"modulation": "sawtooth", "periods": 0.3}, {"periods": 2}],
)
def test_one_reference_sweep_is_enough(changes, real, rng):
    sensor = replace(BENCH, real_valued=real, **changes)
    reference = check_samples(sensor, capture(sensor, 5.0, rng, 1)[1])
    result = calibrate_reference(sensor, reference)
    assert table_error(sensor, result) < 1e-4
    assert table_error(sensor, calibrate_reference(with_table(sensor, result), reference)) < 1e-4


def test_a_moving_target_shows_as_velocity_and_not_in_the_table(rng):
    result = calibrate(REAL, capture(REAL, 26.6, rng, velocity=0.5)[0], 26.6)
    assert result.velocity == pytest.approx(0.5, abs=0.05)
    assert table_error(REAL, result) < 3e-4


@pytest.mark.parametrize(
    ("distance", "stated", "snr_db", "reason"),
    [
        (1.0, 1.0, 20, "must be between 2.4 and 50.37 m"),
        (70.0, 70.0, 20, "must be between 2.4 and 50.37 m"),
        (10.0, 30.0, 20, "not that of a target at 30 m"),
        (27.0, 27.0, -np.inf, "beams hold the same echo"),
        (np.linspace(25, 29, 100), 27.0, 20, "stop the scanner"),
    ],
)
def test_refusals(distance, stated, snr_db, reason, rng):
    with pytest.raises(InputError, match=reason):
        calibrate(REAL, capture(REAL, distance, rng, 100, snr_db)[0], stated)


def test_a_bad_reference_is_named(rng):
    sensor = replace(BENCH, real_valued=True)
    reference = capture(sensor, 5.0, rng, 1)[1]
    with pytest.raises(InputError, match="the reference is missing"):
        calibrate_reference(sensor, 0 * reference)
    with pytest.raises(InputError, match=r"check sensor\.reference_delay"):
        calibrate_reference(replace(sensor, reference_delay=20e-9), reference)
    with pytest.warns(UserWarning, match="clipped"):
        result = calibrate_reference(sensor, reference.clip(*np.quantile(reference, [0.2, 0.8])))
    assert table_error(sensor, result) < 1e-4
