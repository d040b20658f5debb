import numpy as np
import pytest
import scipy.linalg

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.estimation.bounds import (
    approximate_root_mean_mcrb,
    crb,
    ideal_beat_crb,
    mcrb,
    root_mean_mcrb,
)
from fmcw_lidar_ros.sensor.noise import (
    paper_snr,
    shot_covariance,
    step_covariance,
    weighted_variance,
)
from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT, beat_phase, sample_times, to_delay
from fmcw_lidar_ros.simulation.echo import synthesize

SHORT = Sensor("sinusoidal", chirp_duration=0.25e-6, linewidth=1e6)


def first_row(covariance, count):
    return np.array([covariance.get(lag, 0.0) for lag in range(count)])


def dense(sensor, distance, snr):
    covariance = step_covariance(sensor, float(to_delay(sensor, distance)), snr)
    return scipy.linalg.toeplitz(first_row(covariance, sensor.samples_per_beam - 1))


def model_steps(sensor, distance):
    return np.diff(beat_phase(sensor, sample_times(sensor), to_delay(sensor, distance), 0.0))


@pytest.mark.parametrize(
    ("sweep", "exact", "approximate"),
    [("triangular", 5.362, 5.355), ("sinusoidal", 4.820, 4.815), ("smooth_stair", 3.214, 3.209)],
)
def test_root_mean_mcrb_is_the_papers(sweep, exact, approximate):
    distances = np.arange(1.0, 600.0)
    arguments = Sensor(sweep), distances, paper_snr(distances)
    assert 100 * root_mean_mcrb(*arguments) == pytest.approx(exact, rel=0.002)
    assert 100 * approximate_root_mean_mcrb(*arguments) == pytest.approx(approximate, rel=0.002)


@pytest.mark.parametrize("snr_db", [-15, -5, 0, 5, 12, 19.9, 20.1, 40])
def test_shot_covariance_matches_monte_carlo(snr_db, rng):
    snr = 10 ** (snr_db / 10)
    samples = 1 + rng.standard_normal(600_000).view(complex) / np.sqrt(2 * snr)
    steps = np.angle(samples[1:] * samples[:-1].conj()) / (2 * np.pi)
    variance, neighbour = shot_covariance(snr)
    assert variance == pytest.approx(steps.var(), rel=0.015)
    assert neighbour == pytest.approx(np.mean(steps[1:] * steps[:-1]), abs=0.01 * variance)


@pytest.mark.parametrize(
    ("distance", "snr_db"), [(0.3, 40), (1.1, 40), (20.0, 25), (130.3, 20), (450.2, 30)]
)
def test_simulated_noise_has_the_covariance(distance, snr_db, rng):
    sensor = Sensor()
    iq = synthesize(sensor, np.full(600, distance), 0.0, snr_db, rng).astype(complex)
    turns = iq[:, 1:] * iq[:, :-1].conj() * np.exp(-2j * np.pi * model_steps(sensor, distance))
    noise = np.angle(turns) / (2 * np.pi)
    power = np.mean(np.abs(np.fft.rfft(noise, 1600)) ** 2, axis=0)
    measured = np.fft.irfft(power)[:700] / (799 - np.arange(700))
    expected = dense(sensor, distance, 10 ** (snr_db / 10))[0, :700]
    np.testing.assert_allclose(measured, expected, atol=0.02 * expected[0])


def test_weighted_variance_is_the_quadratic_form(rng):
    weights = rng.standard_normal((2, 99))
    found = weighted_variance(weights, step_covariance(SHORT, float(to_delay(SHORT, 20.0)), 30.0))
    np.testing.assert_allclose(found, np.diag(weights @ dense(SHORT, 20.0, 30.0) @ weights.T))


@pytest.mark.parametrize(("distance", "snr"), [(0.4, 1e3), (7.7, 1e4), (50.0, 100.0)])
def test_crb_is_the_papers_formula(distance, snr):
    step, inverse = 1e-4, np.linalg.inv(dense(SHORT, distance, snr))
    slope = (model_steps(SHORT, distance + step) - model_steps(SHORT, distance - step)) / (2 * step)
    change = (dense(SHORT, distance + step, snr) - dense(SHORT, distance, snr)) / step @ inverse
    from_mean = slope @ inverse @ slope
    weighted = crb(SHORT, distance, snr, trace_term=False).range
    assert weighted == pytest.approx(from_mean**-0.5, rel=1e-5)
    whole = (from_mean + np.trace(change @ change) / 2) ** -0.5
    assert crb(SHORT, distance, snr).range == pytest.approx(whole, rel=1e-3)
    assert whole < weighted < mcrb(SHORT, distance, snr).range


def test_ideal_beat_crb_inverts_the_fisher_matrix():
    sensor, snr = Sensor(), 50.0
    time, sign = sample_times(sensor) * 1e6, np.repeat([1.0, -1.0], 400)
    slopes = np.array([np.ones(800), 2 * np.pi * time, 2 * np.pi * sign * time])
    _, doppler, beat = 1e6 * np.sqrt(np.diag(np.linalg.inv(2 * snr * slopes @ slopes.T)))
    expected = beat / 2.5e14 * SPEED_OF_LIGHT / 2, doppler * sensor.wavelength / 2
    assert ideal_beat_crb(sensor, snr) == pytest.approx(expected, rel=1e-6)


def test_a_table_has_the_bounds_of_its_shape():
    time = np.linspace(0, 4e-6, 4001)
    table = Sensor(np.column_stack([time, -250e6 * np.cos(np.pi * time / 2e-6)]))
    for bound in (mcrb, crb):
        expected = bound(Sensor("sinusoidal"), 77.0, 300.0, joint=True)
        assert bound(table, 77.0, 300.0, joint=True) == pytest.approx(expected, rel=1e-3)


def test_five_periods_beat_five_beams_at_long_range():
    assert mcrb(Sensor(periods=5), 560.0, 200.0).range < mcrb(Sensor(), 560.0, 200.0).range / 5**0.5
