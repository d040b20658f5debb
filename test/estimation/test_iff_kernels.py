"""Each stage of the shortcut against plain NumPy, read from the workspace that one beam leaves."""

import numba
import numpy as np
import pytest
from echoes import SWEEPS, Echoes

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.estimation.iff.beam_array import beam_array
from fmcw_lidar_ros.estimation.iff.shortcut.beams import PRIORITY, Queue, fit_beams
from fmcw_lidar_ros.estimation.iff.shortcut.dechirp import dechirp
from fmcw_lidar_ros.estimation.iff.shortcut.plan import make_plan, workspace_for
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.sensor.sensor import (
    beat_phase,
    kept_samples,
    sample_times,
    sweep_of,
    to_delay,
    to_doppler,
)


def run(sensor, beam):
    plan = make_plan(sensor, EstimatorSettings(), None, gives_hints=False)
    work, pairs = workspace_for(plan), np.stack([beam.real, beam.imag], axis=-1)
    queue = Queue(np.zeros(1, np.intp), 1, 1)
    fit_beams(beam_array(pairs[None]), queue, plan, work, np.zeros((PRIORITY + 1, 1)))
    return plan, work, (work.real + 1j * work.imag)[: len(beam)]


def model(sensor, delay, doppler=0.0):
    """The echo's phasor, for a delay in samples and a Doppler shift in cycles a sample."""
    phase = beat_phase(sensor, sample_times(sensor), np.divide(delay, sensor.sample_rate), 0.0)
    return np.exp(2j * np.pi * (phase + doppler * np.arange(sensor.samples_per_beam)))


@numba.njit
def dechirp_beam(plan, work, delay, doppler):
    return dechirp(plan.geometry, plan.laser, work, delay, doppler)


def test_conditioning_fits_a_circle_without_the_wild_samples():
    sensor = Sensor(sample_rate=203.25e6)
    beam = Echoes(sensor, 0.1, 0.2, 30, count=1, speed=0).iq[0] + (900 - 400j)
    beam[[5, 812]] = 1e5, -3e3j
    tame = np.delete(beam, [5, 812]).astype(complex)
    design = np.c_[2 * tame.real, 2 * tame.imag, np.ones(len(tame))]
    x, y, _ = np.linalg.lstsq(design, np.abs(tame) ** 2, rcond=None)[0]
    centred = tame - (x + 1j * y)
    conditioned = run(sensor, beam)[2]
    assert not conditioned[[5, 812]].any()
    expected = centred / np.sqrt(np.mean(np.abs(centred) ** 2))
    np.testing.assert_allclose(np.delete(conditioned, [5, 812]), expected, atol=1e-3)


@pytest.mark.parametrize("trigger_delay", [0.0, 3e-7])
def test_conditioning_zeroes_the_blanked_samples_and_the_padding(trigger_delay):
    sensor = Sensor(sample_rate=203.25e6, blanking_time=1e-7, trigger_delay=trigger_delay)
    beam = Echoes(sensor, 50, 500, 30, count=1).iq[0] + (90 - 40j)
    _, work, conditioned = run(sensor, beam)
    np.testing.assert_array_equal(conditioned != 0, kept_samples(sensor, len(beam)))
    assert not work.real[len(beam) :].any()


@pytest.mark.parametrize("sweep", SWEEPS)
def test_correlation_of_lag_products_in_blocks(sweep):
    sensor = Sensor(sweep)
    plan, work, beam = run(sensor, Echoes(sensor, 50, 500, 20, count=1).iq[0])
    template = plan.template
    echoes = model(sensor, template.start + template.step * np.arange(template.delays)[:, None])
    sent = np.exp(2j * np.pi * sweep_of(sensor).phase(sample_times(sensor)))

    def lag_sums(signal):
        received = signal / sent
        products = np.insert(received[..., 1:] * received[..., :-1].conj(), 0, 0, axis=-1)
        return np.add.reduceat(products, np.arange(0, 800, plan.geometry.lag_block), axis=-1)

    rows = lag_sums(echoes)
    match = rows.conj() @ lag_sums(beam) / np.linalg.norm(rows, axis=1)
    scores, best = work.scores[: template.delays], np.abs(match).argmax()
    assert scores.argmax() == best
    np.testing.assert_allclose(scores / scores[best], np.abs(match / match[best]), atol=0.02)
    assert work.dopplers[best] == pytest.approx(np.angle(match[best]) / (2 * np.pi), abs=2e-3)


@pytest.mark.parametrize("sweep", SWEEPS)
def test_dechirped_block_sums(sweep):
    sensor = Sensor(sweep, trigger_delay=1e-7)
    echoes = Echoes(sensor, 50, 500, 10, count=1)
    plan, work, beam = run(sensor, echoes.iq[0])
    near = (
        to_delay(sensor, echoes.range[0]) * 2e8 + 0.6,
        to_doppler(sensor, echoes.velocity[0]) / 2e8 - 0.004,
    )
    delay, doppler, energy = dechirp_beam(plan, work, *near)
    sums = (beam * model(sensor, delay, doppler).conj()).reshape(50, 16).sum(axis=1)
    np.testing.assert_allclose((work.sum_real + 1j * work.sum_imag)[:50], sums, atol=0.02)
    assert energy == pytest.approx(np.sum(np.abs(sums) ** 2) / 16, rel=1e-3)


@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize("distance", [8.0, 75.0, 333.0])
def test_the_fit_is_generalised_least_squares_on_the_blocks_phases(sweep, distance):
    sensor = Sensor(sweep)
    echoes = Echoes(sensor, distance, distance, 20, count=20)
    delay = to_delay(sensor, distance) * 2e8
    apart = np.abs(np.arange(800) - np.arange(800)[:, None])
    covariance = 2 * np.pi * 1e5 / 2e8 * np.maximum(delay - apart, 0) + np.eye(800) / 200
    means = np.kron(np.eye(50), np.full(16, 1 / 16))
    per_metre = np.angle(
        model(sensor, to_delay(sensor, distance + 1e-3) * 2e8) / model(sensor, delay)
    )
    per_speed = 2 * np.pi * to_doppler(sensor, 1.0) * sample_times(sensor)
    design = means @ np.c_[per_metre / 1e-3, per_speed, np.ones(800)]
    weighted = np.linalg.solve(means @ covariance @ means.T, design)
    spread = np.linalg.inv(design.T @ weighted)
    left = (
        echoes.iq * model(sensor, delay, to_doppler(sensor, echoes.velocity[:, None]) / 2e8).conj()
    )
    expected = (np.unwrap(np.angle(left)) @ means.T @ weighted @ spread).T

    returns = Estimator(sensor).estimate(echoes.iq)
    deviations = returns.range_std, returns.velocity_std
    for k, error in enumerate(echoes.errors(returns)):
        deviation = np.sqrt(spread[k, k])
        np.testing.assert_allclose(error, expected[k], atol=0.6 * deviation)
        assert np.median(deviations[k]) == pytest.approx(deviation, rel=0.05)
