"""The compiled estimator and its single kernels against the brute-force specification."""

import dataclasses
import functools
from typing import NamedTuple

import numba
import numpy as np
import pytest
from echoes import SWEEPS, rms

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.compiled.records import as_records, records
from fmcw_lidar_ros.compiled.simd import LANES, aligned, load, planes, splat, store
from fmcw_lidar_ros.estimation.iff import likelihood, phases, specification
from fmcw_lidar_ros.estimation.iff.blocks import make_blocks
from fmcw_lidar_ros.estimation.iff.dechirp import dechirp, make_dechirped
from fmcw_lidar_ros.estimation.iff.fit import laser_covariance, make_fit, solve
from fmcw_lidar_ros.estimation.iff.laser import nominal_laser
from fmcw_lidar_ros.estimation.iff.model import make_model
from fmcw_lidar_ros.estimation.iff.state import Beam
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.sensor.sensor import to_delay, to_doppler
from fmcw_lidar_ros.studies.reproduce.cases import WRONG_DEVIATIONS, Case
from fmcw_lidar_ros.studies.reproduce.random_sensors import random_case

BEAMS = 24  # Of each bench. The specification takes up to 70 ms for one.
# Averaging in blocks may cost the fit this share of its precision. Two efficient estimates whose
# deviations differ by as much lie a median of 0.21 deviations apart, and so few beams add a third.
LOST_PRECISION, APART = 0.05, 0.3
DECHIRP_RADIANS = 1e-4  # The table's parabolas miss the ripple of a stair by up to 7e-5.
SOLVER_SHARE = 0.003  # The solver's covariance is that of continuous time, which differs by 0.1%.
# The filter's approximations cost this much once, and up to this share of the walk in each block.
BESSEL_ERROR, BESSEL_DRIFT = 0.4, 0.15
# Noise has no one phase, so a filter with a single peak is this rough, as a share of the ratio.
NOISE_ERROR = 0.3

WHOLE, GATED = {"ranges": (2, 590)}, {"ranges": (2, 190), "max_range": 200}
BENCHES = {
    "triangle at -10 dB": Case(snr_db=(-10, -10), **WHOLE),
    "triangle at 20 dB": Case(snr_db=(20, 20), **WHOLE),
    "sinusoid": Case(Sensor("sinusoidal"), snr_db=(-10, 0), **GATED),
    "real samples": Case(Sensor(real_valued=True), snr_db=(-6, 10), speed=5, **GATED),
    # These seeds have short beams, and between them every kind of sweep and of receiver.
    **{f"random sensor {seed}": random_case(seed) for seed in (0, 2, 10, 17, 25, 31)},
}
FAINTEST = Case(snr_db=(-13, -13), **GATED)
LESS_PRECISE = {
    "random sensor 2": "the estimator leaves out the samples that straddle a sawtooth's flyback",
    "random sensor 10": "the fit's segments average away much of this stair's ripple",
}


def model_of(case):
    settings = EstimatorSettings(max_range=case.max_range or 0.0, distance_only=case.distance_only)
    return make_model(case.sensor, settings)


class Found(NamedTuple):
    """The arrays are (beams, 2), for delay and Doppler shift, and NaN without a point."""

    error: np.ndarray
    deviation: np.ndarray

    @property
    def right(self):
        return np.abs(self.error[:, 0]) < WRONG_DEVIATIONS * self.deviation[:, 0]


@functools.cache
def compare(case, count=BEAMS):
    """What the estimator and the specification find in the same beams."""
    sensor, model, beams = case.sensor, model_of(case), case.beams(count)

    def in_samples(distance, velocity):
        rate = sensor.sample_rate
        return np.c_[to_delay(sensor, distance) * rate, to_doppler(sensor, velocity) / rate]

    returns, truth = case.estimate(beams), in_samples(beams.range, beams.velocity)
    ours = in_samples(returns.range, returns.velocity)
    samples = beams.samples.astype(float) if model.real else beams.samples @ [1, 1j]
    echoes = specification.estimate(sensor, model, samples)
    exact = np.array([echo or [np.nan] * 4 for echo in echoes])
    return (
        Found(ours - truth, in_samples(returns.range_std, returns.velocity_std)),
        Found(exact[:, :2] - [0, model.offset] - truth, exact[:, 2:]),
    )


@pytest.mark.parametrize("name", BENCHES)
def test_about_as_many_echoes_are_found(name):
    ours, exact = compare(BENCHES[name])
    assert exact.right.mean() > 0.8
    assert abs(ours.right.sum() - exact.right.sum()) <= 0.1 * BEAMS
    assert (np.isfinite(ours.error[:, 0]) == ours.right).all()


def test_most_echoes_that_brute_force_finds_at_the_detection_limit_are_found():
    ours, exact = compare(FAINTEST, 2 * BEAMS)
    assert 0.5 < exact.right.mean() < 1
    share = ours.right.sum() / exact.right.sum()
    assert share > 0.63  # Three standard errors under the 0.82 that 300 beams give.
    if share < 0.9:
        pytest.xfail(f"the estimator finds only {share:.0%} as many")


@pytest.mark.parametrize("name", BENCHES)
def test_estimates_and_deviations_agree(name, request):
    if name in LESS_PRECISE:
        request.applymarker(pytest.mark.xfail(reason=LESS_PRECISE[name], raises=AssertionError))
    ours, exact = compare(BENCHES[name])
    fitted = np.ix_(ours.right & exact.right, [True, not BENCHES[name].distance_only])
    # Medians, because either may slip a cycle of a faint echo's phase.
    apart = np.median(abs(ours.error - exact.error)[fitted] / exact.deviation[fitted], axis=0)
    ratio = np.median(ours.deviation[fitted] / exact.deviation[fitted], axis=0)
    assert apart.max() < APART
    np.testing.assert_allclose(ratio, 1, atol=LOST_PRECISION)


def test_the_specifications_own_deviations_are_honest():
    found = [compare(case)[1] for case in BENCHES.values()]
    scores = [each.error[each.right, 0] / each.deviation[each.right, 0] for each in found]
    assert rms(np.concatenate(scores)) == pytest.approx(1, abs=0.15)  # Three standard errors.


@numba.njit
def dechirp_one(models, laser, beams, samples, kept, reading, result, is_full):
    dechirp(models[0], laser, beams[0], samples, kept, reading, result, is_full)


@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize("is_full", [False, True])
def test_dechirp_takes_out_the_sweeps_exact_phase(sweep, is_full, rng):
    sensor = Sensor(sweep)
    model = model_of(Case(sensor))
    count, beams, result = model.samples, records(Beam, 1), make_dechirped(model, 0)
    laser = nominal_laser(sensor, model, np.ones(count))
    beams["table"] = laser.origin
    x, kept = np.exp(2j * np.pi * rng.random(count)), rng.random(count) > 0.1 * is_full
    given = as_records(model), laser, beams, planes(count, x), aligned(count, kept)
    for trigger in (0.0, *rng.uniform(-model.max_trigger, model.max_trigger, 7)):
        delay, doppler = rng.uniform((model.first, -0.5), (model.last, 0.5))
        dechirp_one(*given, (delay, doppler, trigger), result, is_full)
        late = dataclasses.replace(sensor, trigger_delay=trigger / sensor.sample_rate)
        own = specification.carrier(late, count, delay, doppler) * kept
        values, carrier = ([1, 1j] @ each[:, :count] for each in result[:2])
        np.testing.assert_allclose(values, x * own.conj(), atol=DECHIRP_RADIANS)
        if is_full:
            np.testing.assert_allclose(carrier, own, atol=DECHIRP_RADIANS)
            np.testing.assert_array_equal(result.weights[:count], kept)


@numba.njit
def weigh_steady(models, blocks, echo, noise, walk, evidence, result):
    levels = splat(echo), splat(noise), splat(walk)
    store(result, 0, likelihood.steady(models[0], blocks, *levels, evidence))


@pytest.mark.parametrize("walk", [0.004, 0.05, 0.3])
@pytest.mark.parametrize("snr", [0.5, 2.0, 30.0])
@pytest.mark.parametrize("has_echo", [False, True])
def test_the_von_mises_filter_integrates_the_phase_out(has_echo, snr, walk, rng):
    model, noise = model_of(Case()), 0.7
    shape, size, echo = (model.blocks, LANES), model.blocks * LANES, snr * noise
    phase = np.cumsum(rng.normal(0, np.sqrt(walk), shape), axis=0) + rng.uniform(0, 7, LANES)
    sums = rng.normal(0, np.sqrt(noise / 2), (*shape, 2)) @ [1, 1j]
    sums += has_echo * np.sqrt(echo) * np.exp(1j * phase)
    blocks, evidence, result = make_blocks(model), aligned(size + LANES), aligned(LANES)
    blocks.sums[:, :size], blocks.weights[:size] = (sums.real.ravel(), sums.imag.ravel()), 1
    blocks.joined[LANES:size] = 1
    weigh_steady(as_records(model), blocks, echo, noise, walk, evidence, result)

    echoes = np.sqrt(echo) * np.exp(2j * np.pi * np.arange(256) / 256)
    y = sums.T[..., np.newaxis]
    exact = specification.integrate_phase((abs(y) ** 2 - abs(y - echoes) ** 2) / noise, walk)
    ratio = result + snr * model.blocks
    np.testing.assert_allclose(evidence[size:], ratio, atol=0.01)
    if has_echo:
        assert rms(ratio - exact) < BESSEL_ERROR + BESSEL_DRIFT * walk * model.blocks
    else:
        assert rms(ratio - exact) < NOISE_ERROR * rms(exact)


@numba.njit
def solve_steps(models, fit, delay, is_late, results):
    model, delays = models[0], load(delay, 0)
    laser_covariance(model, delays, fit.covariance)
    for k, value in enumerate(solve(model, fit, splat(model.segments - 1), delays, splat(is_late))):
        store(results, k * LANES, value)


@pytest.mark.parametrize(("moving", "is_late"), [(True, False), (False, False), (True, True)])
def test_the_solver_is_dense_generalised_least_squares(moving, is_late, rng):
    model = dataclasses.replace(model_of(Case()), moving=moving, max_trigger=50.0 * is_late)
    length, steps = model.segment * model.block, model.segments - 1
    time, delays = np.arange(model.segments * length), np.geomspace(3, 790, LANES)
    to_steps = np.diff(np.eye(model.segments).repeat(length, axis=1) / length, axis=0)
    fit, results, expected = make_fit(model), aligned(9 * LANES), []
    rows = fit.rows.reshape(-1, phases.ROWS, LANES)[:steps]
    # These columns are large enough for the trigger's prior not to count.
    design, is_fitted = rng.normal(0, 10, (steps, 3)), np.array([True, moving, is_late])
    for lane, delay in enumerate(delays):
        laser = model.diffusion * np.maximum(delay - abs(time - time[:, np.newaxis]), 0)
        white = rng.uniform(1e-4, 1e-3, model.segments)
        white = np.diag(white[:-1] + white[1:]) - sum(np.diag(white[1:-1], k) for k in (-1, 1))
        covariance = to_steps @ laser @ to_steps.T + white
        phase = design @ (0.01 * is_fitted) + rng.multivariate_normal(np.zeros(steps), covariance)
        for row, values in {
            phases.PHASE: phase,
            phases.BY_DELAY: design[:, 0],
            phases.BY_DOPPLER: design[:, 1],
            phases.BY_TRIGGER: design[:, 2],
            phases.VARIANCE: np.diag(white),
            phases.COVARIANCE: [*np.diag(white, 1), 0],
        }.items():
            rows[:, row // LANES, lane] = values
        columns, inverse = design * is_fitted, np.linalg.inv(covariance)
        variance = np.linalg.pinv(columns.T @ inverse @ columns)
        expected.append([variance @ columns.T @ inverse @ phase, np.diag(variance)])
    solve_steps(as_records(model), fit, aligned(LANES, delays), float(is_late), results)

    (change, variance), results = np.moveaxis(expected, 0, -1), results.reshape(-1, LANES)
    assert (abs(results[:3] - change) <= SOLVER_SHARE * np.sqrt(variance) + 1e-12).all()
    np.testing.assert_allclose(results[3:5], variance[:2], rtol=SOLVER_SHARE, atol=1e-20)
