"""The default method on benches other than the paper's: one photodiode, one ramp, a reference."""

import dataclasses
import warnings

import numpy as np
import pytest
import scipy.signal
from echoes import SWEEPS, Echoes, rms

from fmcw_lidar_ros import Estimator, InputError, Sensor
from fmcw_lidar_ros.simulation.echo import synthesize_channels

C = 299_792_458.0
REAL = {"real_valued": True}
LONG = {"bandwidth": 10e9, "chirp_duration": 50e-6, "sample_rate": 125e6, "linewidth": 1e6}
SMALL_BENCH = Sensor("sawtooth", 1e9, 5e-6, reference_delay=83e-9, **REAL)


def assert_honest(echoes, returns, right, low=0.7, high=1.4):
    assert low <= rms((echoes.errors(returns)[0] / returns.range_std)[right]) <= high


@pytest.mark.filterwarnings("ignore:with this sweep")
def test_strong_echoes_in_a_long_beam_do_not_overflow_the_sums_along_tracks(rng):
    sensor = Sensor("triangular", 30e9, 250e-6, 250e6, reference_delay=2e-7)
    distance, velocity = rng.uniform(3, 27, (6, 2)), rng.uniform(-5, 5, (6, 2))
    iq, reference = synthesize_channels(sensor, distance, velocity, [30, 25], rng, bend=0.01)
    returns = Estimator(sensor, max_range=30).estimate(iq, reference=reference)
    np.testing.assert_allclose(returns.range, distance[:, 0], atol=0.01)


@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize("snr_db", [0, 30])
def test_one_photodiode_gives_range_and_signed_velocity(sweep, snr_db):
    sensor = Sensor(sweep, **REAL)
    echoes = Echoes(sensor, 5, 280, snr_db, count=300, speed=30)
    returns = Estimator(sensor, max_range=290).estimate(echoes.iq)
    right = echoes.right(returns)
    assert right.mean() >= 0.98
    assert (returns.valid & ~right).mean() <= 0.01
    assert_honest(echoes, returns, right)
    assert np.median(returns.amplitude[right]) == pytest.approx(10 ** (snr_db / 20), rel=0.1)


@pytest.mark.parametrize("sweep", ["triangular", "sinusoidal", "sawtooth"])
def test_false_alarms_of_one_photodiode_stay_under_the_stated_rate(sweep, rng):
    sensor, still = Sensor(sweep, **REAL), sweep == "sawtooth"
    estimator = Estimator(sensor, max_range=55, distance_only=still, false_alarm_rate=0.05)
    returns = estimator.estimate(rng.standard_normal((2000, sensor.samples_per_beam)))
    assert returns.valid.mean() <= 0.05


def test_a_narrow_receiver_s_noise_gives_no_points(rng):
    noise = scipy.signal.lfilter(scipy.signal.firwin(63, 0.1), 1, rng.standard_normal((300, 8000)))
    assert (
        not Estimator(Sensor(chirp_duration=20e-6, **REAL), max_range=50)
        .estimate(noise)
        .valid.any()
    )


@pytest.mark.parametrize(
    ("sensor", "far", "speed"),
    [
        (Sensor("sawtooth", periods=2), 115, 0),
        (Sensor("sawtooth", periods=2, **REAL), 58, 0),
        (Sensor("sawtooth", periods=0.3, chirp_duration=20e-6, trigger_delay=9e-6), 900, 0),
        (Sensor(periods=0.4, trigger_delay=2.3e-6), 40, 0),
        (Sensor(periods=0.7), 100, 30),
        (Sensor(periods=0.6, chirp_duration=4e-6), 40, 5),
        (Sensor(periods=0.1, chirp_duration=2e-5, trigger_delay=-3e-6, bandwidth=5e9), 40, 5),
        (Sensor(frequency_offset=80e6), 500, 70),
        (Sensor(frequency_offset=50e6, **REAL), 100, 20),
        (Sensor("sawtooth", frequency_offset=30e6, periods=2, **REAL), 35, 0),
        (Sensor(periods=5, trigger_delay=0.37e-6, internal_path_length=9, **REAL), 280, 30),
        (Sensor("triangular", 250e6, 1e-3, 200e3, 0.0125, 0.0, **REAL), 50, 1),
        (Sensor(**LONG, **REAL), 12, 1),
    ],
)
def test_other_sweeps_and_offsets(sensor, far, speed):
    echoes = Echoes(sensor, 3, far, 0, count=60, speed=speed)
    estimator = Estimator(sensor, max_range=1.02 * far, distance_only=not speed)
    returns = estimator.estimate(echoes.iq)
    right = echoes.right(returns, 3e8 / (sensor.bandwidth * min(sensor.periods, 1)))
    assert right.mean() >= 0.95
    assert (returns.valid == right).all()
    assert_honest(echoes, returns, right)


@pytest.mark.parametrize("flyback", [0.001, 0.01, 0.3])
def test_one_ramp_says_that_it_cannot_tell_velocity_and_allows_for_it(flyback, rng):
    table = [(0, 0), (520e-6 * (1 - flyback), 28.8e9), (520e-6, 0)]
    sensor = Sensor(table, chirp_duration=260e-6, sample_rate=125e6, linewidth=0)
    iq = synthesize_channels(sensor, 33.877, [0.0, 20.0], 80, rng)[0]
    with pytest.warns(UserWarning, match="cannot separate range from velocity"):
        returns = Estimator(sensor, max_range=200).estimate(iq)
    assert returns.range[0] == pytest.approx(33.877, abs=1e-4)
    assert 40 < abs(returns.range[1] - 33.877) < 2 * returns.range_std[1]
    assert abs(returns.velocity[1] - 20) < returns.velocity_std[1]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        still = Estimator(sensor, max_range=200, distance_only=True).estimate(iq[:1])
    assert still.range[0] == pytest.approx(33.877, abs=1e-4)
    assert still.range_std[0] < 1e-4


def test_aliases_that_nothing_tells_apart_are_ambiguous_and_a_gate_settles_them():
    sensor = Sensor("sawtooth", periods=0.5, chirp_duration=20e-6, bandwidth=5e9, **REAL)
    echoes = Echoes(sensor, 5, 55, 10, count=20, speed=0)
    with pytest.warns(UserWarning, match="max_range of 59.96 m or less would settle"):
        returns = Estimator(sensor, max_range=200, distance_only=True).estimate(echoes.iq)
    assert (returns.status == "ambiguous").all()
    with pytest.warns(UserWarning, match="search ends at 59.96 m"):
        assert echoes.right(Estimator(sensor, distance_only=True).estimate(echoes.iq)).all()


@pytest.mark.parametrize("stated_linewidth", [1e5, 3e7])
def test_a_beat_hundreds_of_bins_wide_is_ranged_by_its_phase(stated_linewidth):
    sensor = Sensor(
        "sawtooth", 100e9, 10e-6, 5e9, linewidth=3e7, periods=0.2, trigger_delay=1e-6, **REAL
    )
    echoes = Echoes(sensor, 4, 9, 22, count=30, speed=0)
    stated = dataclasses.replace(sensor, linewidth=stated_linewidth)
    returns = Estimator(stated, max_range=30, distance_only=True).estimate(echoes.iq)
    assert echoes.right(returns, 0.02).all()
    assert_honest(echoes, returns, returns.valid, low=0.25)


@pytest.mark.parametrize(("sweep", "speed"), [("sawtooth", 0), ("triangular", 20)])
def test_a_reference_takes_out_bend_and_phase_noise(sweep, speed, rng):
    sensor = Sensor(sweep, **LONG, reference_delay=83.3e-9, **REAL)
    distance, velocity = rng.uniform((5, -speed), (140, speed), (24, 2)).T
    iq, reference = synthesize_channels(sensor, distance, velocity, -15, rng, bend=0.02)
    estimator = Estimator(sensor, max_range=150, distance_only=not speed)
    returns = estimator.estimate(iq, reference=reference)
    assert rms(returns.range - distance) < 0.003
    assert rms(returns.velocity - velocity) < 0.003
    assert rms((returns.range - distance) / returns.range_std) < 1.5


@pytest.mark.parametrize("real", [False, True])
def test_a_reference_does_not_flatten_a_curved_sweep(real, rng):
    sensor = Sensor("sinusoidal", 2e9, 10e-6, reference_delay=101e-9, real_valued=real)
    iq, reference = synthesize_channels(sensor, [290.0] * 6, 25.0, 10, rng, bend=0.02)
    returns = Estimator(sensor, max_range=320).estimate(iq, reference=reference)
    assert rms(returns.range - 290) < 0.003


@pytest.mark.parametrize("real", [False, True])
def test_a_straight_quiet_laser_with_a_reference_gives_no_wrong_point(real, rng):
    sensor = Sensor(reference_delay=83e-9, real_valued=real)
    distance, velocity = rng.uniform((5, -30), (280, 30), (200, 2)).T
    iq, reference = synthesize_channels(sensor, distance, velocity, 10, rng)
    with pytest.warns(UserWarning, match="search ends at|ambiguous"):
        returns = Estimator(sensor, max_range=290).estimate(iq, reference=reference)
    assert returns.valid[distance < 175].mean() > (0.05 if real else 0.98)
    assert np.nanmax(np.abs(returns.range - distance)) < 0.4


def test_a_bad_reference_is_named_and_spares_the_other_beams(rng):
    iq, reference = synthesize_channels(SMALL_BENCH, [30.0] * 4, 0.0, 10, rng)
    reference[0], reference[1] = 0, rng.standard_normal(reference.shape[1])
    reference[2] = reference[2].clip(*np.quantile(reference[2], [0.25, 0.75]))
    estimator = Estimator(SMALL_BENCH, max_range=100, distance_only=True)
    with pytest.warns(UserWarning) as caught:
        returns = estimator.estimate(iq, reference=reference)
    named = sorted(str(warning.message).split(":")[0] for warning in caught)
    assert named == ["the reference is clipped", "the reference is missing"]
    assert returns.status.tolist() == ["unusable", "unusable", "valid", "valid"]
    np.testing.assert_allclose(returns.range[2:], 30, atol=0.02)


def test_a_reference_that_cannot_be_used_is_refused():
    estimator, beams = Estimator(SMALL_BENCH, max_range=100, distance_only=True), np.ones((2, 1000))
    with pytest.raises(InputError, match="reference channel is missing"):
        estimator.estimate(beams)
    with pytest.raises(InputError, match="reference has 1 beams"):
        estimator.estimate(beams, reference=beams[:1])
    with pytest.raises(InputError, match="reference_delay is 0"):
        Estimator(Sensor()).estimate(np.ones((1, 800, 2)), reference=np.ones((1, 800, 2)))
    with pytest.raises(InputError, match="reference is aliased"):
        Estimator(dataclasses.replace(SMALL_BENCH, reference_delay=600e-9))
    with pytest.raises(InputError, match="reverses within a chirp"):
        Estimator(dataclasses.replace(SMALL_BENCH, modulation="smooth_stair"))


@pytest.mark.parametrize("sensor", [Sensor(), Sensor(**REAL), Sensor(frequency_offset=1e7)])
def test_each_beam_says_why_it_gave_no_point(sensor, rng):
    iq = synthesize_channels(sensor, [50, 5, 200, 50, 50, 50], 3.0, [9, 9, 9, -np.inf, 9, 9], rng)[
        0
    ]
    iq[4], iq[5, 17] = 7, np.nan
    returns = Estimator(sensor, min_range=10, max_range=100).estimate(iq)
    assert returns.status.tolist() == [
        "valid",
        "too_near",
        "too_far",
        "empty",
        "unusable",
        "unusable",
    ]


def test_beams_that_get_no_time_are_skipped_and_threads_change_nothing():
    sensor = Sensor(**REAL)
    echoes = Echoes(sensor, 5, 200, 5, count=90, speed=30)
    one, two = (Estimator(sensor, max_range=290, threads=threads) for threads in (1, 2))
    np.testing.assert_array_equal(one.estimate(echoes.iq).range, two.estimate(echoes.iq).range)
    hurried = one.estimate(echoes.iq, time_budget=0.0)
    assert hurried.skipped[-1] and (hurried.skipped != hurried.valid).all()
