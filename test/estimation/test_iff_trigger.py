"""A trigger that is off must not make a wrong alias win. An FFT does not notice it."""

import dataclasses

import numpy as np
import pytest

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.simulation.echo import synthesize_channels
from fmcw_lidar_ros.simulation.laser import nonlinear_laser

pytestmark = pytest.mark.filterwarnings("ignore:many echoes are ambiguous")

PAPER, REAL = Sensor(), Sensor(real_valued=True)
STEEP = Sensor("triangular", 3e9, 5e-6, 100e6, linewidth=1e4)
LONG = Sensor("triangular", 10e9, 50e-6, 125e6)


def beams(sensor, late, distance, velocity, snr_db, rng):
    """They start so many samples later than `sensor` says."""
    true = dataclasses.replace(
        sensor, trigger_delay=late / sensor.sample_rate % (2 * sensor.chirp_duration)
    )
    return synthesize_channels(true, distance, velocity, snr_db, rng)[0]


@pytest.mark.parametrize(
    ("sensor", "late", "ranges", "snr_db", "least", "most"),
    [
        (STEEP, 1, (2, 11), 25, 0.99, 0.005),
        (STEEP, -1, (2, 11), 5, 0.97, 0.01),
        (STEEP, 30, (2, 11), 25, 0.98, 0.01),
        (PAPER, 30, (5, 55), 0, 0.97, 0.02),
        (REAL, 10, (5, 55), 20, 0.8, 0.005),
        (REAL, 4, (52, 56), 20, 0.95, 0.005),
        (LONG, 10, (7, 41), 25, 0.98, 0.005),
        (STEEP, 0.4, (13, 56), 25, 0.98, 0.01),
        (STEEP, -2, (13, 56), 25, 0.97, 0.02),
        (PAPER, 5, (60, 120), 10, 0.95, 0.02),
        (PAPER, -2, (170, 240), 10, 0.9, 0.1),
    ],
)
def test_echoes_keep_their_range(sensor, late, ranges, snr_db, least, most, rng):
    count = 100 if sensor is LONG else 400
    distance, velocity = rng.uniform((ranges[0], -2), (ranges[1], 2), (count, 2)).T
    returns = Estimator(sensor).estimate(beams(sensor, late, distance, velocity, snr_db, rng))
    error = np.abs(returns.range - distance)
    assert np.mean(error < 0.6) >= least and np.mean(error >= 0.6) <= most


def test_a_bend_does_not_pass_for_a_trigger(rng):
    distance, velocity = rng.uniform((30, -30), (115, 30), (1500, 2)).T
    iq = synthesize_channels(nonlinear_laser(REAL, 0.01), distance, velocity, 30, rng)[0]
    assert np.mean(np.abs(Estimator(REAL).estimate(iq).range - distance) > 15) <= 0.008


def test_one_beams_trigger_does_not_reach_the_next(rng):
    distance, estimator = rng.uniform(60, 140, 50), Estimator(PAPER, threads=1, max_echoes=2)
    steady = beams(PAPER, 0, distance, 3.0, -5, rng)
    estimator.estimate(beams(PAPER, 5, distance, 3.0, 0, rng))
    fresh = Estimator(PAPER, threads=1, max_echoes=2).estimate(steady)
    np.testing.assert_array_equal(estimator.estimate(steady).range, fresh.range)


def test_a_near_and_fast_real_echo_is_seldom_taken_for_a_slow_one(rng):
    distance, velocity = rng.uniform((2, -30), (30, 30), (3000, 2)).T
    returns = Estimator(REAL).estimate(beams(REAL, 0, distance, velocity, 25, rng))
    assert np.mean(np.abs(returns.range - distance) > 0.6) <= 0.003


def test_a_slow_real_echo_does_not_fill_the_turns_of_its_fast_reading(rng):
    sensor = Sensor("triangular", 1e9, 10e-6, 250e6, real_valued=True)
    distance, velocity = rng.uniform((30, -6), (50, -4), (400, 2)).T
    returns = Estimator(sensor, max_range=187).estimate(
        beams(sensor, 0, distance, velocity, 25, rng)
    )
    assert (np.abs(returns.range - distance) < 0.6).all()
