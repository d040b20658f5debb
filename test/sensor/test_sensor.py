import dataclasses
import pickle

import numpy as np
import pytest
from echoes import SWEEPS

from fmcw_lidar_ros import InputError, Sensor
from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT, kept_samples, sweep_of, to_delay, to_range

TIME = np.linspace(0, 4e-6, 801)
TRIANGLE = np.c_[TIME, 193e12 + 5e8 * (1 - np.abs(1 - TIME / 2e-6))]


@pytest.mark.parametrize("modulation", [*SWEEPS, TRIANGLE, TRIANGLE[:-1]])
def test_phase_frequency_and_chirp_rate_are_each_others_derivatives(modulation, rng):
    sweep, time, step = sweep_of(Sensor(modulation)), rng.uniform(-9e-6, 9e-6, 500), 1e-13
    for value, slope, size in [
        (sweep.phase, sweep.frequency, 5e8),
        (sweep.frequency, sweep.chirp_rate, 2.5e14),
    ]:
        difference = (value(time + step) - value(time - step)) / (2 * step)
        np.testing.assert_allclose(difference, slope(time), atol=1e-5 * size)
    np.testing.assert_allclose(sweep.frequency([0, 2e-6, 4e-6]), [-2.5e8, 2.5e8, -2.5e8], rtol=1e-6)
    assert np.abs(np.diff(sweep.phase(np.linspace(-5e-6, 5e-6, 100_001)))).max() < 0.0251


def test_a_table_sets_the_bandwidth_and_survives_copying():
    sensor = Sensor(TRIANGLE, bandwidth=1.0)
    assert sensor.bandwidth == pytest.approx(5e8)
    assert {sensor, dataclasses.replace(sensor), pickle.loads(pickle.dumps(sensor))} == {sensor}


def test_spellings_and_reach():
    sensor = Sensor("Smooth Stair", "5e8", sample_rate=200000000)
    assert sensor == Sensor("smooth_stair")
    assert (sensor.samples_per_beam, sensor.max_velocity) == (800, pytest.approx(77.5))
    assert sensor.max_range == pytest.approx(599.585, abs=1e-3)


def test_half_of_the_internal_path_comes_off_each_range():
    sensor, delay = Sensor(internal_path_length=4.0), 24 / SPEED_OF_LIGHT
    assert to_range(sensor, delay) == pytest.approx(10)
    assert to_delay(sensor, 10) == pytest.approx(delay)


def test_blanking_follows_each_turning_point():
    kept = kept_samples(Sensor(blanking_time=14e-9, trigger_delay=5e-9), 800)
    assert np.flatnonzero(kept == 0).tolist() == [0, 1, 399, 400, 401, 799]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"modulation": "triangle"}, "did you mean 'triangular'"),
        ({"bandwidth": 0}, "sensor.bandwidth is 0"),
        ({"wavelength": float("nan")}, "sensor.wavelength must be a finite number"),
        ({"sample_rate": 1e6}, "4 samples a period"),
        ({"periods": 8000}, "6400000 samples a beam; the limit is 4194304"),
        ({"blanking_time": 1.5e-6}, "more than half"),
        ({"swap_iq": "maybe"}, "true or false"),
        ({"modulation": TRIANGLE[:400]}, "one period"),
        ({"modulation": TRIANGLE[::-1]}, "does not increase at row 2"),
        ({"modulation": TRIANGLE * [1, 0]}, "constant"),
        ({"modulation": TRIANGLE * [1, np.nan]}, "row 1"),
        ({"modulation": 3}, "name or rows"),
    ],
)
def test_impossible_sensors_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Sensor(**arguments)
