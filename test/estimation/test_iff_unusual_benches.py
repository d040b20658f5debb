"""Unusual benches: lopsided and steep sweeps, bends, jitter and close surfaces."""

import numpy as np
import pytest

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.simulation.echo import synthesize_channels, tabulate_echoes
from fmcw_lidar_ros.simulation.laser import nonlinear_laser
from fmcw_lidar_ros.simulation.receiver import receive
from fmcw_lidar_ros.simulation.settings import ReceiverSettings as Flaws
from fmcw_lidar_ros.studies.reproduce.flaws import ROWS

LOPSIDED = [(0, 0), (3.4e-6, 5e8), (4e-6, 0)]
STEEP = Sensor("triangular", 3e9, 5e-6, 100e6, linewidth=1e4, real_valued=True)
COUNT = 1000


def estimate(sensor, flaws, ranges, speed, snr_db, rng):
    distance, velocity = rng.uniform((ranges[0], -speed), (ranges[1], speed), (COUNT, 2)).T
    iq = receive(sensor, tabulate_echoes(sensor, distance, velocity, snr_db), flaws, rng)[0]
    return Estimator(sensor).estimate(iq), distance


@pytest.mark.parametrize(
    ("sensor", "flaws", "ranges", "speed", "snr_db", "least", "most"),
    [
        pytest.param(
            Sensor(LOPSIDED), Flaws(), (3, 500), 20, -5, 0.85, 0.005, id="lopsided and weak"
        ),
        pytest.param(
            Sensor(LOPSIDED, real_valued=True),
            Flaws(),
            (3, 250),
            20,
            5,
            0.97,
            0.005,
            id="close aliases",
        ),
        pytest.param(
            Sensor(), Flaws(trigger_jitter=4e-8), (60, 250), 3, 5, 0.98, 0.005, id="jitter, far"
        ),
        pytest.param(
            STEEP, Flaws(trigger_jitter=1e-8), (2, 11), 1, 25, 0.94, 0.035, id="jitter, steep"
        ),
    ],
)
def test_most_points_are_right_and_few_wrong(
    sensor, flaws, ranges, speed, snr_db, least, most, rng
):
    returns, distance = estimate(sensor, flaws, ranges, speed, snr_db, rng)
    error = np.abs(returns.range - distance)
    assert np.mean(error <= 0.6) >= least and np.mean(error > 0.6) <= most


def test_an_echo_that_speckle_has_smeared_is_not_open_space(rng):
    returns, _ = estimate(Sensor(), Flaws(speckle_changes=30), (8, 50), 3, 5, rng)
    assert np.mean(returns.status == "empty") <= 0.005


def test_two_echoes_of_one_wall_are_paired_by_their_velocity(rng):
    sensor, (near, speed) = Sensor(real_valued=True), rng.uniform((20, -5), (50, 5), (400, 2)).T
    both = np.c_[near, near + rng.uniform(2, 4, 400)]
    iq = synthesize_channels(sensor, both, speed[:, None], -5.0, rng)[0]
    echoes = Estimator(sensor, max_echoes=2).estimate(iq).echoes
    found = np.sort([echo.range for echo in echoes], axis=0).T
    assert np.mean(np.abs(found - both) < 0.6) >= 0.86


@pytest.mark.filterwarnings("ignore:many echoes are ambiguous")
def test_a_quiet_straight_laser_leaves_aliases_on_a_measured_ramp_open(rng):
    sensor = Sensor("sawtooth", 1e9, 5e-6, reference_delay=83e-9, linewidth=1e3)
    distance = rng.uniform(5, 300, 300)
    iq, reference = synthesize_channels(sensor, distance[:, None], 0.0, -5.0, rng)
    returns = Estimator(sensor, max_range=320, distance_only=True).estimate(iq, reference=reference)
    assert np.mean(np.abs(returns.range - distance) > 0.6) <= 0.01


def test_a_near_real_echo_is_not_taken_for_its_mirror_image_a_period_late(rng):
    sensor, distance = Sensor(real_valued=True), rng.uniform(2, 4, 2000)
    iq = synthesize_channels(sensor, distance[:, None], rng.uniform(-30, 30, (2000, 1)), 20.0, rng)[
        0
    ]
    assert not (Estimator(sensor).estimate(iq).range > 100).any()


def test_a_bend_does_not_let_a_wrong_alias_fill_its_turns(rng):
    bench = ROWS["bend"].bench
    verdicts = bench.judge(bench.receivers(rng)["iff"], bench.beams(4000, 0, rng))
    assert verdicts.right.mean() >= 0.9965


def test_a_steady_echo_that_a_bend_has_smeared_gives_a_point_with_a_wide_deviation(rng):
    distance, laser = rng.uniform(2, 30, 200), nonlinear_laser(Sensor(), 0.05)
    returns = Estimator(Sensor()).estimate(
        synthesize_channels(laser, distance[:, None], 5.0, 30.0, rng)[0]
    )
    assert np.mean(np.abs(returns.range - distance) < 5 * returns.range_std) >= 0.98
