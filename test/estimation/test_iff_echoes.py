"""Several echoes in one beam, and strong ones outside the range gate."""

import numpy as np
import pytest
from echoes import Echoes

from fmcw_lidar_ros import Estimator, InputError, Sensor
from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT
from fmcw_lidar_ros.simulation.echo import synthesize_channels

TWO_SWEEPS = ["triangular", "sinusoidal"]


def hits(returns, distance, velocity):
    """By beam, reported echo and true echo."""
    found = np.array([(echo.range, echo.velocity) for echo in returns.echoes]).T
    truth = np.stack([distance, velocity], axis=1)
    return (np.abs(found[..., np.newaxis] - truth[:, :, np.newaxis]) < 0.4).all(axis=1)


@pytest.mark.parametrize("sweep", TWO_SWEEPS)
@pytest.mark.parametrize("together", [False, True])
def test_two_echoes_are_both_found_strongest_first(sweep, together, rng):
    distance = rng.uniform(2, 55, (600, 2))
    distance = distance[np.ptp(distance, axis=1) > 3][:400]
    velocity = rng.uniform(-30, 30, distance.shape)[:, [0, int(not together)]]
    snr_db = rng.choice([0, 0, 15], (400, 1)) + rng.uniform(0, 10, (400, 1)) * [1, 0]
    iq = synthesize_channels(Sensor(sweep), distance, velocity, snr_db, rng)[0]
    returns = Estimator(Sensor(sweep), max_echoes=2).estimate(iq)
    first, second = returns.echoes
    right = hits(returns, distance, velocity)
    assert first is returns
    assert right.any(axis=1).all(axis=1).mean() >= 0.95
    assert (np.c_[first.valid, second.valid] & ~right.any(axis=2)).mean() <= 0.01
    assert (first.amplitude >= second.amplitude)[first.valid & second.valid].all()


@pytest.mark.parametrize("linewidth", [20e6, 40e6, 100e6])
def test_a_broad_lasers_echo_is_one_echo_with_a_steady_snr(linewidth, rng):
    """The laser's frequency also wanders, as a real one's does."""
    keys = {"linewidth": linewidth, "periods": 0.2, "real_valued": True}
    sensor = Sensor("sawtooth", 100e9, 10e-6, 5e9, **keys)
    time = np.arange(sensor.samples_per_beam) / sensor.sample_rate
    beat = 2 * 5.0 / SPEED_OF_LIGHT * sensor.bandwidth / sensor.chirp_duration
    wander = 1.3 * linewidth * np.sin(2 * np.pi * (3e6 * time + rng.uniform(size=(20, 1))))
    beams = np.cos(2 * np.pi * np.cumsum(beat + wander, axis=1) / sensor.sample_rate)
    beams += rng.normal(0, 0.05, beams.shape)
    returns = Estimator(sensor, max_range=20, distance_only=True, max_echoes=2).estimate(beams)
    np.testing.assert_allclose(returns.range, 5, atol=0.2)
    assert not returns.echoes[1].valid.any()
    assert np.ptp(returns.snr_db) < 6


@pytest.mark.parametrize("real", [False, True])
def test_four_echoes_at_even_steps(real, rng):
    sensor, distance = Sensor(real_valued=real), np.tile([20.0, 10.0, 30.0, 40.0], (50, 1))
    iq = synthesize_channels(sensor, distance, 0.0, [12, 9, 6, 3], rng)[0]
    returns = Estimator(sensor, max_range=55, max_echoes=5).estimate(iq)
    assert np.diagonal(hits(returns, distance, 0 * distance), axis1=1, axis2=2).mean() >= 0.95
    assert not returns.echoes[4].valid.any()


@pytest.mark.parametrize("sweep", TWO_SWEEPS)
@pytest.mark.parametrize("snr_db", [0, 15, 40])
def test_phase_noise_is_no_second_echo(sweep, snr_db):
    echoes = Echoes(Sensor(sweep), 2, 590, snr_db, count=2000, speed=30)
    first, second = Estimator(Sensor(sweep), max_echoes=2).estimate(echoes.iq).echoes
    assert echoes.right(first).mean() > 0.99
    assert second.valid.mean() < 0.001


def test_harmonics_and_a_rising_power_are_no_echoes(rng):
    sensor = Sensor("sawtooth", 20e9, 100e-6, 50e6, linewidth=1e3, real_valued=True)
    beams = synthesize_channels(sensor, [[1.77, 1.94, 9.82]] * 3, 0.0, [30, 29, 9], rng)[0]
    beams = (beams + 0.004 * beams**2) * np.linspace(0.05, 1, 5000)
    estimator = Estimator(sensor, max_range=15, distance_only=True, max_echoes=4)
    ranges = np.array([echo.range for echo in estimator.estimate(beams).echoes]).T
    np.testing.assert_allclose(ranges, [[1.77, 1.94, 9.82, np.nan]] * 3, atol=0.002)


@pytest.mark.parametrize("sweep", TWO_SWEEPS)
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(
    ("outside", "above_db"), [((1.5, 2.5), 2), ((1.5, 2.5), 20), ((160, 590), 10)]
)
def test_a_stronger_echo_outside_the_gate_hides_nothing(sweep, real, outside, above_db, rng):
    sensor, is_near = Sensor(sweep, real_valued=real), outside[0] < 3
    distance = np.c_[rng.uniform(8, 140, 150), rng.uniform(*outside, 150)]
    velocity = rng.uniform(-30, 30, (150, 2)) * [1, not is_near]
    iq = synthesize_channels(sensor, distance, velocity, [0, above_db], rng)[0]
    returns = Estimator(sensor, min_range=3, max_range=150).estimate(iq)
    right = hits(returns, distance, velocity)[:, 0, 0]
    assert right.mean() >= 0.95
    assert (returns.valid & ~right).mean() <= 0.015
    assert returns.too_near[right].mean() == pytest.approx(float(is_near), abs=0.02)


@pytest.mark.parametrize("snr_db", [-6, -3])
def test_a_weak_echo_outside_the_gate_leaves_no_ghost_inside(snr_db):
    echoes = Echoes(Sensor(), 152, 598, snr_db, count=1000)
    assert not Estimator(Sensor(), min_range=50, max_range=150).estimate(echoes.iq).valid.any()


def test_only_iff_finds_several_echoes():
    with pytest.raises(InputError, match="only iff"):
        Estimator(Sensor(), "periodogram", max_echoes=2)


def test_two_equal_echoes_within_one_window_s_cell_are_told_apart_on_a_long_ramp(rng):
    keys = {"linewidth": 150e3, "real_valued": True, "reference_delay": 226e-9}
    sensor = Sensor("sawtooth", 28.8e9, 520e-6, 125e6, **keys)
    iq, reference = synthesize_channels(sensor, [[1.77, 1.94]] * 2, 0.0, 13.0, rng)
    estimator = Estimator(sensor, max_range=15, distance_only=True, max_echoes=3)
    echoes = estimator.estimate(iq + 0.02 * iq**2, reference=reference).echoes
    ranges = np.sort([echo.range for echo in echoes], axis=0).T
    np.testing.assert_allclose(ranges, [[1.77, 1.94, np.nan]] * 2, atol=0.002)
