"""The default method gives no ghosts, and puts up with real receivers."""

import numpy as np
import pytest
import scipy.signal
from echoes import SWEEPS, Echoes, rms

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.simulation.echo import synthesize, synthesize_channels
from fmcw_lidar_ros.studies.reproduce.flaws import SENSORS

SAMPLE = np.arange(800)


@pytest.fixture(scope="module", params=SWEEPS)
def setup(request):
    sensor = Sensor(request.param)
    return sensor, Estimator(sensor)


def noise(rng, count):
    return rng.standard_normal((count, 800, 2), np.float32)


# A triangular sweep also refuses what it cannot tell from an alias, which most noise is.
@pytest.mark.parametrize(("sweep", "least"), [("triangular", 0.001), ("sinusoidal", 0.001)])
def test_false_alarms_stay_under_the_stated_rate(sweep, least, rng):
    estimator = Estimator(Sensor(sweep), max_range=150, false_alarm_rate=0.01)
    assert least <= estimator.estimate(noise(rng, 10_000)).valid.mean() <= 0.01


@pytest.mark.parametrize("passband", [0.8, 0.4])
@pytest.mark.filterwarnings("error:many echoes are ambiguous")
def test_filtered_noise_gives_no_points(passband, rng):
    filtered = scipy.signal.lfilter(scipy.signal.firwin(31, passband), 1, noise(rng, 2000), axis=1)
    assert Estimator(Sensor()).estimate(filtered).valid.sum() <= 1


def test_beams_without_information_are_invalid_and_spare_their_neighbours(setup):
    sensor, estimator = setup
    echoes = Echoes(sensor, 5, 500, 20, count=14)
    iq = echoes.iq
    iq[0], iq[2], iq[4], iq[6, 17], iq[8, 799] = 0, 3 + 4j, np.nan, np.nan, np.inf
    iq[10], iq[12] = iq[10].real, SAMPLE == 400
    returns = estimator.estimate(iq)
    assert not returns.valid[::2].any()
    assert np.isnan(returns.range[::2]).all()
    assert not returns.skipped.any()
    assert echoes.right(returns)[1::2].all()


@pytest.mark.parametrize("snr_db", [60, 20, 0, -9])
@pytest.mark.parametrize("speed", [0, 30])
def test_a_target_at_the_window_never_appears_at_the_far_end(setup, snr_db, speed):
    sensor, estimator = setup
    returns = estimator.estimate(Echoes(sensor, 0, 0.3, snr_db, count=400, speed=speed).iq)
    assert returns.valid.any()
    assert 0 <= np.nanmin(returns.range) <= np.nanmax(returns.range) < 1


def test_a_target_at_the_far_end_never_appears_at_the_window(setup):
    sensor, estimator = setup
    returns = estimator.estimate(Echoes(sensor, 598.5, sensor.max_range, 20).iq)
    assert np.nanmin(returns.range) > 598


@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize("snr_db", [20, -3])
def test_targets_outside_the_gate_do_not_alias_into_it(sweep, snr_db):
    sensor = Sensor(sweep)
    echoes = Echoes(sensor, 1, 598, snr_db, count=500)
    returns = Estimator(sensor, min_range=50, max_range=150).estimate(echoes.iq)
    assert not returns.valid[np.abs(echoes.range - 100) > 50.3].any()
    assert echoes.right(returns)[np.abs(echoes.range - 100) < 49.7].mean() > 0.97


@pytest.mark.parametrize(("apart", "speed"), [((3, 10), 0), ((3, 100), 0), ((0, 400), 30)])
def test_two_echoes_give_one_of_them_or_nothing(setup, rng, apart, speed):
    sensor, estimator = setup
    first = Echoes(sensor, 2, 150, 23, count=1500, speed=30, seed=1)
    distance = first.range + rng.uniform(*apart, 1500)
    velocity = first.velocity + rng.uniform(-speed, speed, 1500)
    snr_db = 23 + 20 * np.log10(rng.uniform(0.5, 1.5, 1500))
    returns = estimator.estimate(first.iq + synthesize(sensor, distance, velocity, snr_db, rng))
    second = (np.abs(returns.range - distance) < 0.4) & (np.abs(returns.velocity - velocity) < 0.4)
    assert returns.valid.mean() >= 0.97
    assert (returns.valid & ~first.right(returns) & ~second).mean() <= 0.01


def offset_binary(iq, rng):
    return np.rint(10 * np.stack([iq.real, iq.imag], axis=-1) + 32768).astype(np.uint16)


def imbalance(iq, rng):
    skew = np.radians(5)
    return iq.real + 1.1j * (iq.imag * np.cos(skew) + iq.real * np.sin(skew))


def clipping(iq, rng):
    return iq.real.clip(-5, 5) + 1j * iq.imag.clip(-5, 5)


def wild_samples(iq, rng):
    wild = 10 ** rng.uniform(1, 4, (len(iq), 3)) * np.exp(2j * np.pi * rng.random((len(iq), 3)))
    np.put_along_axis(iq, rng.integers(0, 800, wild.shape), wild, axis=1)
    return iq


def turning_points(iq, rng):
    ringing = np.exp(-(SAMPLE % 400) / 10) * np.sin(0.8 * (SAMPLE % 400))
    jump = 2 * np.pi * rng.random((len(iq), 1)) * (SAMPLE >= 400)
    return iq * np.exp(1j * (jump + 2 * ringing)) + 20 * ringing


@pytest.mark.parametrize(
    "fault", [offset_binary, imbalance, clipping, wild_samples, turning_points]
)
def test_a_receiver_fault_costs_under_one_percent_of_points(setup, fault, rng):
    sensor, estimator = setup
    echoes = Echoes(sensor, 2, 590, 20)
    returns = estimator.estimate(fault(echoes.iq, rng))
    assert echoes.right(returns).mean() > 0.99
    assert rms(echoes.errors(returns)[0][returns.valid]) < 0.06


def test_blanking_restores_precision_at_turning_points(rng):
    echoes = Echoes(Sensor(), 2, 30, 20)
    iq = turning_points(echoes.iq, rng)
    plain = Estimator(Sensor()).estimate(iq)
    blanked = Estimator(Sensor(blanking_time=200e-9)).estimate(iq)
    error = echoes.errors(blanked)[1]
    assert rms(error) < 0.6 * rms(echoes.errors(plain)[1][plain.valid])
    assert 0.8 <= rms(error / blanked.velocity_std) <= 1.25


def test_a_beat_at_zero_is_not_taken_for_an_offset(rng):
    # At this speed the Doppler shift cancels the up-chirp's beat.
    distance = np.linspace(2, 50, 100)
    velocity = -2.5e14 * distance / 299_792_458 * 1.55e-6
    returns = Estimator(Sensor()).estimate(synthesize(Sensor(), distance, velocity, 30, rng) + 500)
    assert rms((returns.range - distance) / returns.range_std) < 1.25


@pytest.mark.parametrize("method", ["iff", "periodogram"])
def test_a_receiver_that_sticks_or_loses_a_channel_is_not_open_space(method, rng):
    beams = np.rint(30 * noise(rng, 5))
    beams[0, 300:], beams[1, :250], beams[2, :, 1] = 7, -32768, 0
    beams[4] = np.rint(beams[4] / 60)  # A coarse ADC repeats itself too.
    status = Estimator(Sensor(), method).estimate(beams).status
    assert set(status[:3]) <= {"unusable", "ambiguous"}
    assert status[3:].tolist() == ["empty", "empty"]


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("snr_db", [-6, 10, 30])
def test_a_fence_and_a_wall_of_equal_strength_give_one_of_them(real, snr_db, rng):
    sensor, fence = Sensor(real_valued=real), rng.uniform(3, 25, 300)
    both = np.c_[fence, fence + rng.uniform(3, 25, 300)]
    returns = Estimator(sensor, max_range=55).estimate(
        synthesize_channels(sensor, both, 0.0, snr_db, rng)[0]
    )
    right = (np.abs(returns.range[:, None] - both) < 0.4).any(axis=1)
    assert right.mean() >= 0.98
    assert (returns.valid & ~right).mean() <= 0.01
    assert not (returns.status == "empty").any()


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("snr_db", [-6, 20])
def test_a_lone_echo_inside_min_range_is_never_open_space(real, snr_db):
    sensor = Sensor(real_valued=real)
    echoes = Echoes(sensor, 0.4, 2.5, snr_db, count=300, speed=0)
    returns = Estimator(sensor, min_range=3, max_range=55).estimate(echoes.iq)
    assert not np.isin(returns.status, ["empty", "too_far"]).any()
    assert returns.too_near.mean() > 0.95


@pytest.mark.parametrize("snr_db", [3, 10, 30])
def test_an_echo_many_aliases_past_the_gate_stays_out(snr_db):
    sensor = Sensor("triangular", 3e9, 5e-6, 100e6, linewidth=1e4)
    returns = Estimator(sensor, max_range=50).estimate(Echoes(sensor, 60, 250, snr_db, speed=30).iq)
    assert not returns.valid.any()


def test_a_weak_echo_past_the_gate_is_not_left_at_a_worse_alias():
    sensor = Sensor("triangular", 3e9, 5e-6, 100e6, linewidth=1e4)
    echoes = Echoes(sensor, 66, 125, -6, count=2000, speed=5)
    assert Estimator(sensor, max_range=50).estimate(echoes.iq).valid.mean() < 0.005


@pytest.mark.parametrize("window", [0.0, 0.1])
def test_a_wall_stays_behind_a_window_at_zero_range(window, rng):
    wall = rng.uniform(8, 52, 300)
    both, speeds = np.c_[np.full(300, window), wall], [20.0, 0.0]
    iq = synthesize_channels(Sensor(), both, speeds, [20.0, 10.0], rng)[0]
    returns = Estimator(Sensor(), min_range=1, learn=False).estimate(iq)  # It is also a tone.
    assert (np.abs(returns.range - wall) < 0.4).mean() > 0.95
    assert returns.too_near.mean() > 0.95


def test_one_photodiode_with_hundreds_of_aliases_has_each_sign_tried(rng):
    bench = SENSORS["30_ghz_500_us_real"]
    verdicts = bench.judge(bench.receivers(rng)["iff"], bench.beams(100, -19, rng))
    assert verdicts.right.mean() >= 0.95 and verdicts.wrong.mean() <= 0.01


def test_a_far_alias_that_leads_by_chance_seldom_passes_for_open_space(rng):
    bench = SENSORS["30_ghz_500_us_real"]
    status = bench.receivers(rng)["iff"].estimate(bench.beams(600, -15, rng).samples).status
    assert np.isin(status, ["valid", "ambiguous"]).mean() >= 0.995


@pytest.mark.parametrize(
    "sensor", [Sensor(), Sensor("triangular", 1e9, 5e-6, 200e6, linewidth=1e4)]
)
def test_a_hint_does_not_hide_a_stronger_echo_far_from_it(sensor, rng):
    near, far = rng.uniform(5, 60, 300), rng.uniform(250, 500, 300)
    speeds = rng.uniform(-30, 30, (300, 2))
    iq = synthesize_channels(sensor, np.c_[near, far], speeds, [-5.0, 0.0], rng)[0]
    assert np.mean(np.abs(Estimator(sensor).estimate(iq).range - far) < 0.4) >= 0.98


def test_a_real_beat_near_zero_keeps_its_sign(rng):
    """The Doppler shift nearly cancels the beat of one chirp, so the turns must be scored."""
    sensor, distance = Sensor(real_valued=True), rng.uniform(15, 40, 600)
    speed = (1.292 * distance + rng.uniform(1.5, 4, 600)) * rng.choice([-1, 1], 600)
    iq = synthesize_channels(sensor, distance[:, None], speed[:, None], 20.0, rng)[0]
    error = np.abs(Estimator(sensor, max_range=290).estimate(iq).range - distance)
    assert np.mean(error > 0.4) <= 0.005


def test_a_result_does_not_depend_on_other_beams_where_the_fit_runs_wild():
    """An echo at the very end of the reach has no delay to speak of, but much phase noise."""
    sensor = Sensor("sinusoidal")
    iq, estimator = Echoes(sensor, 599.3, sensor.max_range, 20, count=4000).iq, Estimator(sensor)
    forwards, backwards = estimator.estimate(iq), estimator.estimate(iq[::-1])
    np.testing.assert_array_equal(forwards.status, backwards.status[::-1])
    np.testing.assert_array_equal(forwards.range, backwards.range[::-1])


@pytest.mark.parametrize("times", [4, 8, 20])
def test_a_laser_broader_than_stated_never_turns_a_near_target_into_open_space(times):
    iq = Echoes(Sensor(linewidth=times * Sensor().linewidth), 1, 15, 17, count=500).iq
    returns = Estimator(Sensor()).estimate(iq)
    assert not np.isin(returns.status, ["too_far", "empty"]).any()
    assert returns.valid.mean() >= 0.97
