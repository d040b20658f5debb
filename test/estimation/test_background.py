"""What a background learns and takes out, and what `iff` then finds on flawed benches."""

import dataclasses
import math

import numpy as np
import pytest
from echoes import rms

from fmcw_lidar_ros import Estimator, InputError, Sensor
from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.simulation.settings import ReceiverSettings as Flaws
from fmcw_lidar_ros.studies.reproduce.bench import Bench
from fmcw_lidar_ros.studies.reproduce.flaws import ROWS

REAL = Sensor(real_valued=True)
REFLECTION = Flaws(reflection_power=1000)
BACKGROUNDS = [REFLECTION, Flaws(tone_power=10), Flaws(low_noise_db=30), Flaws(roll_off=50e6)]
pytestmark = pytest.mark.filterwarnings("ignore:many echoes are ambiguous")


def covered(bench, rng, count=200):
    return bench.beams(count, -math.inf, rng).samples


# The study shows these two as limits; see docs/flaws.md.
@pytest.mark.parametrize(
    "name", sorted({*ROWS} - {"reflection_40_db_real", "low_noise_no_background"})
)
def test_iff_finds_what_the_fft_receiver_finds_with_honest_deviations(name, rng):
    row = ROWS[name]
    bench, real = row.bench, row.bench.sensor.real_valued
    receivers, beams = bench.receivers(rng), bench.beams(row.beams, row.snr_db, rng)
    fft, iff = (bench.judge(receivers[each], beams) for each in ("fft", "iff"))
    assert iff.right.mean() >= max(fft.right.mean() - 0.02, 0.85 if real else 0.95)
    assert iff.wrong.mean() <= 0.01
    assert rms(iff.error_over_deviation[iff.right]) <= 2


@pytest.mark.parametrize("sensor", [Sensor(), REAL, Sensor("sinusoidal")])
@pytest.mark.parametrize("flaws", BACKGROUNDS)
def test_the_false_alarm_rate_holds_on_each_background(sensor, flaws, rng):
    bench = Bench(sensor, flaws)
    estimator = Estimator(
        sensor, max_range=55, false_alarm_rate=0.01, background=covered(bench, rng)
    )
    status = estimator.estimate(covered(bench, rng, 1500)).status
    assert np.mean(status == "valid") <= 0.01
    assert np.mean(status == "empty") >= 0.97


@pytest.mark.parametrize(("sensor", "each"), [(Sensor(), 1), (REAL, 2)])
def test_a_waveform_is_learned_for_each_fixed_signal_and_none_for_noise(sensor, each, rng):
    flaws = Flaws(reflection_power=10, tone_power=0.1)
    learned = Background.learn(sensor, covered(Bench(sensor, flaws), rng))
    assert len(learned.waveforms) == 2 * each
    white = Background.learn(sensor, covered(Bench(sensor), rng))
    assert (len(white.waveforms), len(white.gains)) == (0, 0)
    assert len(Background.learn(sensor, covered(Bench(sensor, BACKGROUNDS[2]), rng)).waveforms) == 0


def test_coloured_noise_comes_out_white(rng):
    bench = Bench(flaws=Flaws(low_noise_db=30, roll_off=50e6))
    cleaned = Background.learn(Sensor(), covered(bench, rng)).remove(Sensor(), covered(bench, rng))
    bands = (np.abs(np.fft.fft(cleaned.beams)) ** 2).mean(axis=0).reshape(40, -1).mean(axis=1)
    assert bands.max() < 1.2 * np.median(bands)


def test_the_kernel_takes_out_what_plain_numpy_does(rng):
    bench = Bench(flaws=Flaws(reflection_power=100, tone_power=100))
    beams, background = bench.beams(50, 15, rng), covered(bench, rng)
    learned = dataclasses.replace(Background.learn(Sensor(), background), gains=np.zeros(0))
    assert len(learned.waveforms) == 2
    plain = Estimator(Sensor()).estimate(
        learned.remove(Sensor(), beams.samples).beams, time_budget=0
    )
    ours = Estimator(Sensor(), background=background).estimate(beams.samples, time_budget=0)
    assert ours.valid.mean() > 0.95
    np.testing.assert_allclose(ours.range, plain.range, atol=1e-3)


@pytest.mark.parametrize("snr_db", [0, 20])
def test_an_echo_behind_a_loud_reflection_has_no_mirror_image(snr_db, rng):
    bench = Bench(flaws=Flaws(reflection_power=1e4))
    estimator = Estimator(Sensor(), max_echoes=2, background=covered(bench, rng))
    beams = bench.beams(200, snr_db, rng)
    verdicts = bench.judge(estimator, beams)
    assert verdicts.right.mean() > 0.94
    assert verdicts.wrong.mean() + estimator.estimate(beams.samples).echoes[1].valid.mean() <= 0.01


def test_a_target_at_the_range_of_a_faint_reflection_is_kept(rng):
    bench = Bench(flaws=Flaws(reflection_power=0.3, reflection_range=10.0), ranges=(10.0, 10.0))
    still = dataclasses.replace(bench, flaws=Flaws(reflection_power=100, reflection_range=10.0))
    estimator = Estimator(Sensor(), background=covered(bench, rng))
    assert not estimator.estimate(covered(bench, rng)).valid.any()
    np.testing.assert_allclose(estimator.estimate(covered(still, rng, 20)).range, 10, atol=0.05)


@pytest.mark.parametrize("sensor", [Sensor(), Sensor(frequency_offset=1e7)])
@pytest.mark.parametrize("method", ["iff", "periodogram"])
def test_a_background_does_not_hide_a_broken_receiver(sensor, method, rng):
    bench = Bench(sensor, REFLECTION)
    beams = covered(bench, rng, 4).astype(np.float32)
    beams[0], beams[1, :, 1], beams[2, 5], beams[3, 300:] = 7, 0, np.nan, 32767
    status = Estimator(sensor, method, background=covered(bench, rng)).estimate(beams).status
    assert status.tolist() == ["unusable"] * 4


def test_a_background_that_cannot_be_used_is_refused(rng):
    with pytest.raises(InputError, match="3 usable beams of 3, and needs 16"):
        Estimator(Sensor(), background=covered(Bench(), rng, 3))
    with pytest.raises(InputError, match="0 usable beams of 20"):
        Estimator(Sensor(), background=np.ones((20, 800, 2)))
    with pytest.raises(InputError, match="background has 400 samples a beam"):
        Estimator(Sensor(), background=np.ones((20, 400, 2)))
