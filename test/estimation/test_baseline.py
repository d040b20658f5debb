"""A baseline neither gives a point nor hides one."""

import numpy as np
import pytest
from scipy.signal import lfilter

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.simulation.echo import synthesize

TIME = np.arange(800) / 800
LEVEL = 1 - abs(2 * TIME - 1)
BASELINES = {
    "power ramp": LEVEL,
    "hump": np.sin(np.pi * LEVEL) ** 1.5 * (1 + LEVEL),
    "leak": np.sin(2 * np.pi * TIME) - np.cos(4 * np.pi * TIME + 0.4),
    "settling": np.exp(-12 * TIME),
}


@pytest.mark.parametrize("is_real", [True, False])
@pytest.mark.parametrize("name", BASELINES)
def test_a_target_shows_behind_a_baseline_that_is_no_point(rng, name, is_real):
    sensor, distance = Sensor(real_valued=is_real), rng.uniform(15, 45, 16)
    estimator = Estimator(sensor, max_range=59, learn=False)
    for snr_db in (10.0, -100.0):
        iq = synthesize(sensor, distance, 0.0, snr_db, rng)
        iq = iq + 30 * iq.std() * BASELINES[name] * (1 + 0.7j)
        returns = estimator.estimate(iq.real if is_real else iq)
        if snr_db > 0:
            assert returns.range == pytest.approx(distance, abs=0.15)
        else:
            assert not returns.valid.any()


def test_a_drift_is_no_point(rng):
    sensor = Sensor("sawtooth", 6.64e9, 120e-6, 125e6, real_valued=True)
    drift = lfilter([1], [1, -0.998], rng.normal(size=(16, 15000)))
    beams = 4 * rng.normal(size=drift.shape) + drift / drift.std()
    assert not Estimator(sensor, distance_only=True, learn=False).estimate(beams).valid.any()


def test_a_near_echo_is_no_baseline(rng):
    distance = np.linspace(0.3, 3, 32)
    iq = synthesize(Sensor(), distance, 0.0, 15.0, rng)
    assert Estimator(Sensor(), learn=False).estimate(iq).range == pytest.approx(distance, abs=0.05)


@pytest.mark.parametrize("is_real", [True, False])
def test_a_doppler_shift_that_cancels_one_beat_is_no_baseline(rng, is_real):
    sensor, distance = Sensor(real_valued=is_real), np.linspace(20, 40, 32)
    velocity = -2.5e14 * distance / 299_792_458 * 1.55e-6 + 1.0
    iq = synthesize(sensor, distance, velocity, 15.0, rng)
    found = Estimator(sensor, learn=False).estimate(iq.real if is_real else iq)
    assert found.range == pytest.approx(distance, abs=0.3)
