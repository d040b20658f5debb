"""What the default method finds, and how precisely."""

import functools

import numpy as np
import pytest
from echoes import SWEEPS, Echoes, rms

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.estimation.iff.beams import estimate_beams
from fmcw_lidar_ros.sensor.sensor import beat_phase, sample_times, to_delay, to_doppler
from fmcw_lidar_ros.studies.reproduce.random_sensors import random_case

C = 299_792_458.0
RADAR = {"bandwidth": 250e6, "chirp_duration": 1e-3, "sample_rate": 200e3, "wavelength": C / 24e9}
TIME = np.linspace(0, 4e-6, 401)


@functools.cache
def estimator(sweep, max_range=None):
    return Estimator(Sensor(sweep), max_range=max_range)


def table(times, frequencies):
    return np.c_[TIME, np.interp(TIME, times, frequencies)]


@pytest.mark.parametrize("name", [*SWEEPS, "triangular_5_periods", "sinusoidal_2gsps"])
def test_reference_beams_are_all_found_as_precisely_as_by_the_authors(reference, name):
    data = np.load(reference / f"{name}.npz")
    keys = ["modulation", "bandwidth", "chirp_duration", "sample_rate", "wavelength", "linewidth"]
    periods = round(data["iq"].shape[1] / (2 * data["chirp_duration"] * data["sample_rate"]))
    sensor = Sensor(**{key: data[key].item() for key in keys}, periods=periods)
    returns = Estimator(sensor).estimate(data["iq"])
    scale = np.array([[C / 2], [sensor.wavelength / 2]])
    truth = scale * [data["delay"], data["doppler"]]
    theirs = scale * [data["authors_delay"], data["authors_doppler"]] - truth
    ours = [returns.range, returns.velocity] - truth
    assert returns.valid.all()
    assert np.abs(ours).max() < 1
    hit = np.abs(theirs[0]) < 1
    for our_errors, their_errors in zip(ours, theirs, strict=True):
        assert rms(our_errors) <= 1.05 * rms(their_errors[hit])


@pytest.mark.parametrize("sweep", SWEEPS)
def test_near_targets_are_precise(sweep):
    echoes = Echoes(Sensor(sweep), 2, 30)
    range_error, velocity_error = echoes.errors(estimator(sweep).estimate(echoes.iq))
    assert rms(range_error) <= 0.011
    assert rms(velocity_error) <= 0.007


@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize(("near", "far"), [(2, 30), (30, 120), (120, 300), (300, 450), (450, 598)])
def test_no_range_is_worse_than_with_the_papers_unweighted_fit(sweep, near, far):
    sensor = Sensor(sweep)
    echoes = Echoes(sensor, near, far, count=800)
    # One least-squares step from the truth is the optimum of the paper's likelihood.
    delay, doppler = to_delay(sensor, echoes.range[:, None]), to_doppler(sensor, echoes.velocity)
    model, moved = (
        np.diff(beat_phase(sensor, sample_times(sensor), delay + extra, doppler[:, None]))
        for extra in (0, 2e-3 / C)
    )
    measured = np.angle(echoes.iq[:, 1:] * echoes.iq[:, :-1].conj()) / (2 * np.pi)
    residual = (measured - model + 0.5) % 1 - 0.5
    slope = (moved - model) / 1e-3
    slope -= slope.mean(axis=1, keepdims=True)
    theirs = (
        (slope * residual).sum(1) / (slope**2).sum(1),
        residual.mean(1) * 2 * sensor.max_velocity,
    )
    ours = echoes.errors(estimator(sweep).estimate(echoes.iq))
    for our_errors, their_errors in zip(ours, theirs, strict=True):
        assert rms(our_errors) <= 1.02 * rms(their_errors)  # 2% is the sampling error.


@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize(
    ("near", "far", "snr_db"),
    [(0.1, 2, None), (2, 30, None), (30, 598, None), (2, 30, 10), (2, 598, 3), (2, 100, -9)],
)
def test_deviations_are_honest(sweep, near, far, snr_db):
    echoes = Echoes(Sensor(sweep), near, far, snr_db)
    returns = estimator(sweep).estimate(echoes.iq)
    right = echoes.right(returns, 1.0)
    assert right.mean() > 0.99
    deviations = returns.range_std, returns.velocity_std
    for error, deviation in zip(echoes.errors(returns), deviations, strict=True):
        assert 0.8 <= rms((error / deviation)[right]) <= 1.25


@pytest.mark.parametrize("linewidth", [10e3, 500e3])
def test_deviations_follow_the_residuals_when_the_linewidth_is_misstated(linewidth):
    echoes = Echoes(Sensor(linewidth=linewidth), 30, 400, 40)
    returns = estimator("triangular").estimate(echoes.iq)
    assert 0.8 <= rms(echoes.errors(returns)[0] / returns.range_std) <= 1.25


@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize("snr_db", [-9, -6, -3, 0, 3, 6, 20, 50])
def test_weak_and_strong_echoes_are_found_with_their_snr(sweep, snr_db):
    echoes = Echoes(Sensor(sweep), 2, 100, snr_db, count=600)
    returns = estimator(sweep, 150).estimate(echoes.iq)
    right = echoes.right(returns, 1.0)
    assert right.mean() >= 0.985
    assert (returns.valid & ~right).mean() < 0.004
    assert rms(echoes.errors(returns)[0][right]) <= 0.04
    assert np.median(returns.snr_db[right]) == pytest.approx(snr_db, abs=0.5)
    assert np.median(returns.amplitude[right]) == pytest.approx(10 ** (snr_db / 20), rel=0.05)


@pytest.mark.parametrize(
    ("sensor", "far"),
    [
        (Sensor("smooth_stair", sample_rate=183.3e6, periods=2.5), 590),
        (Sensor("sinusoidal", trigger_delay=0.37e-6, internal_path_length=9), 590),
        (Sensor(trigger_delay=-0.1e-6, internal_path_length=-9), 590),
        (Sensor(chirp_duration=10e-6), 2900),
        (Sensor(sample_rate=50e6), 590),
        (Sensor(linewidth=1e6), 590),
        (Sensor(bandwidth=50e6), 580),
        (Sensor(table([0, 1e-6, 2e-6, 3e-6, 4e-6], [0, 5e8, 5e8, 0, 0])), 590),
        (Sensor(table([0, 3.9e-6, 4e-6], [0, 5e8, 0])), 590),
    ],
)
def test_other_sensors_cover_their_whole_space(sensor, far):
    echoes = Echoes(sensor, 1, far, 20, count=200, speed=0.98 * sensor.max_velocity)
    returns = Estimator(sensor).estimate(echoes.iq)
    assert returns.valid.all()
    assert returns.range_std.max() < 5e8 / sensor.bandwidth * 0.3
    deviations = returns.range_std, returns.velocity_std
    for error, deviation in zip(echoes.errors(returns), deviations, strict=True):
        assert 0.8 <= rms(error / deviation) <= 1.25


@pytest.mark.parametrize("linewidth", [0.0, 100e3])
@pytest.mark.parametrize("snr_db", [20, -6])
def test_a_24_ghz_radar_works(linewidth, snr_db):
    sensor = Sensor(**RADAR, linewidth=linewidth)
    echoes = Echoes(sensor, 1, 8, snr_db, count=300, speed=5)
    with pytest.warns(UserWarning, match="cannot tell apart ranges that differ by 59.9"):
        returns = Estimator(sensor).estimate(echoes.iq)
    assert echoes.right(returns, 1.0).mean() > 0.98
    assert np.nanmedian(np.abs(echoes.errors(returns)[0])) < 0.03


@pytest.mark.parametrize("snr_db", [20, -9])
def test_distance_only(snr_db):
    echoes = Echoes(Sensor(), 1, 590, snr_db, count=300, speed=0)
    returns = Estimator(Sensor(), distance_only=True).estimate(echoes.iq)
    assert echoes.right(returns).mean() > 0.98
    assert not returns.velocity[returns.valid].any()


def test_nine_in_ten_are_found_at_minus_12_db():
    echoes = Echoes(Sensor(), 2, 100, -12, count=6000, speed=30)
    assert echoes.right(estimator("triangular", 150).estimate(echoes.iq), 1.0).mean() >= 0.9


def test_one_photodiode_places_echoes_in_the_far_half_of_its_reach():
    sensor = Sensor(real_valued=True)
    echoes = Echoes(sensor, 480, 570, 10, count=1000, speed=30)
    assert echoes.right(Estimator(sensor).estimate(echoes.iq)).mean() >= 0.98


@pytest.mark.parametrize(("real", "snr_db"), [(False, -21), (True, -10)])
def test_a_broad_laser_s_faint_echoes_are_found_on_a_long_chirp(real, snr_db):
    sensor = Sensor("triangular", 18.8e9, 42e-6, 557e6, linewidth=4.78e6, real_valued=real)
    echoes = Echoes(sensor, 1, 4.7, snr_db, count=40, speed=0.5)
    assert echoes.right(Estimator(sensor, max_range=5).estimate(echoes.iq), 0.1).mean() >= 0.95


@pytest.mark.filterwarnings("ignore:this sweep cannot tell")
def test_a_table_of_two_triangles_reaches_as_far_as_one_of_them():
    sensor = Sensor([(0, 0), (1e-6, 5e8), (2e-6, 0), (3e-6, 5e8), (4e-6, 0)])
    echoes = Echoes(sensor, 2, 280, 0, count=200, speed=30)
    returns = Estimator(sensor, max_range=290).estimate(echoes.iq)
    assert echoes.right(returns)[returns.valid].all() and returns.valid.mean() >= 0.9


@pytest.mark.filterwarnings("ignore")
def test_all_sensors_share_one_compiled_kernel():
    for seed in range(40):
        random_case(seed).estimator()
    assert len(estimate_beams.overloads) == 1
