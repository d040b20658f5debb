"""The estimator learns its sensor from its stream, and does no harm."""

import dataclasses
import pickle

import numpy as np
import pytest

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.simulation.echo import synthesize, synthesize_channels
from fmcw_lidar_ros.simulation.laser import nonlinear_laser
from fmcw_lidar_ros.simulation.settings import ReceiverSettings as Flaws
from fmcw_lidar_ros.studies.reproduce import flaws, learning, random_sensors
from fmcw_lidar_ros.studies.reproduce.cases import Case
from fmcw_lidar_ros.studies.verdicts import rms

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]

PAPER, REAL = Sensor(), Sensor(real_valued=True)
WIDER = Case(ranges=(4, 300), true_sensor=Sensor(bandwidth=505e6))
BENT = dataclasses.replace(WIDER, flaws=Flaws(sweep_nonlinearity=0.02))
AS_STATED = Case(ranges=(4, 300))


def judged(case, estimator, count, seed=0):
    beams = case.beams(count, seed)
    verdicts = case.judge(beams, estimator.estimate(beams.samples))
    return verdicts._make(flags.mean() for flags in verdicts)


def assert_same(one, other):
    for name in ("range", "velocity", "range_std", "status"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))


@pytest.mark.parametrize("name", learning.ROWS)
def test_a_flaw_that_is_not_stated_is_learned_from_512_beams(name):
    # The error of a learned scale is one draw that all beams share, so a ratio needs several.
    row, seeds = learning.ROWS[name], {"steep_bend": 24, "jitter_0.5": 5}.get(name, 1)
    count = 3000 if name == "steep_real_late" else 600  # Fewer cannot tell 0.7% wrong from 1%.
    found = [learning.outcome(row, count, seed=seed) for seed in range(seeds)]
    assert all(learning.meets_limits(row, each) for each in found), found
    assert not row.least_right or 0.67 < rms(np.array([each.ratio for each in found])) < 1.5


@pytest.mark.parametrize("seed", range(12))
def test_a_random_error_of_a_random_sweep_is_learned(seed):
    rng = np.random.default_rng(seed)
    rate, chirp = 10 ** rng.uniform(7, 9), int(rng.integers(200, 1500))
    stated = Sensor(
        str(rng.choice(["triangular", "sinusoidal"])),
        rate * rng.uniform(1, 5),
        chirp / rate,
        rate,
        linewidth=rate * 10 ** rng.uniform(-5, -3.5),
        real_valued=seed % 4 == 3,
    )
    wider, late = 1 + rng.uniform(-0.02, 0.02), rng.uniform(-5, 5) / rate
    true = dataclasses.replace(stated, bandwidth=stated.bandwidth * wider, trigger_delay=late)
    ranges = (0.02 * stated.max_range, 0.3 * stated.max_range)
    bend = Flaws(sweep_nonlinearity=rng.uniform(0, 0.02))
    case = Case(stated, bend, ranges, (5, 25), 0.02 * stated.max_velocity, true_sensor=true)
    found = learning.outcome(learning.Row(case), 300)
    assert found.right >= 0.975 and found.wrong <= 0.01, found


@pytest.mark.parametrize(
    "name",
    [name for name, row in flaws.ROWS.items() if "reflection_40" not in name and row.beams > 100],
)
def test_a_bench_does_as_well_without_its_background(name, rng):
    row = flaws.ROWS[name]
    bench = dataclasses.replace(row.bench, min_range=0.0)
    given = dataclasses.replace(bench, has_background=True).receivers(rng)["iff"]
    learner, beams = Estimator(bench.sensor), bench.beams(row.beams, row.snr_db, rng)
    with_one, without = bench.judge(given, beams), bench.judge(learner, beams)
    assert without.right.mean() >= with_one.right.mean() - 0.04
    assert without.wrong.mean() <= 0.01
    assert learner.estimate(bench.beams(400, -np.inf, rng).samples).valid.mean() <= 0.01


@pytest.mark.parametrize("seed", range(24))
def test_a_sensor_that_is_as_stated_keeps_its_results(seed):
    case = random_sensors.random_case(seed)
    beams, learner = case.beams(200, seed), case.estimator()
    assert_same(case.estimate(beams, learner), case.estimate(beams, case.estimator(learn=False)))
    assert str(learner.learned) == "the sensor is as stated"


def test_what_is_learned_is_a_sensor_and_prints_beside_what_was_stated():
    estimator = Estimator(PAPER)
    judged(WIDER, estimator, 256)
    assert estimator.learned.sensor.bandwidth == pytest.approx(505e6, rel=2e-4)
    assert estimator.learned.stated == PAPER
    assert str(estimator.learned) == "bandwidth 5.05e+08 Hz (stated 5e+08)"
    assert judged(WIDER, Estimator(estimator.learned.sensor, learn=False), 256, 1).right > 0.99


def test_without_learning_the_stated_sensor_stays():
    estimator = Estimator(PAPER, learn=False)
    assert judged(WIDER, estimator, 512).wrong > 0.05
    assert estimator.learned.sensor == PAPER


@pytest.mark.parametrize(
    ("flaw", "field", "expected"),
    [
        (Flaws(gain_imbalance=0.2, phase_imbalance_deg=15), "gain_imbalance", 0.2),
        (Flaws(gain_imbalance=0.2, phase_imbalance_deg=15), "phase_imbalance_deg", 15),
        (Flaws(flicker_corner=1e7), "flicker_corner", 1.2e7),
        (Flaws(trigger_jitter=1e-8), "jitter", 0.7e-8),
        (Flaws(tone_power=10), "tones", (25e6,)),
        (Flaws(reflection_power=100), "reflections", (1.5,)),
        (Flaws(low_noise_db=25), "noise_rise_db", 24),
    ],
)
def test_each_flaw_is_named_with_its_size(flaw, field, expected):
    estimator = Estimator(PAPER)
    assert judged(Case(flaws=flaw, ranges=(8, 52), speed=5), estimator, 512).right > 0.97
    assert getattr(estimator.learned, field) == pytest.approx(expected, rel=0.3)


def test_swapped_channels_are_named_once():
    estimator, case = Estimator(PAPER), learning.ROWS["swapped"].case
    with pytest.warns(UserWarning, match="swap_iq") as caught:
        assert (
            judged(case, estimator, 256).ambiguous == judged(case, estimator, 256, 1).ambiguous == 1
        )
    assert sum("swap_iq" in str(each.message) for each in caught) == 1
    assert "swap_iq" in estimator.learned.problem
    assert judged(Case(), estimator, 256).right > 0.99


def test_a_bent_sweep_is_no_swap_where_the_first_echoes_are_near():
    rng, distance = np.random.default_rng(0), np.linspace(2, 30, 2000)
    iq = synthesize(nonlinear_laser(PAPER, 0.05), distance, rng.uniform(-30, 30, 2000), 50.0, rng)
    assert np.mean(np.abs(Estimator(PAPER).estimate(iq).range - distance) < 0.1) > 0.99


def test_a_drift_is_followed():
    estimator = Estimator(PAPER)
    for scan, share in enumerate(np.linspace(0, 1, 25)):
        true = Sensor(bandwidth=500e6 * (1 + 0.01 * share), trigger_delay=15e-9 * share)
        case = Case(PAPER, Flaws(sweep_nonlinearity=0.02 * share), (4, 300), true_sensor=true)
        found = judged(case, estimator, 500, scan)
        assert found.right >= 0.98 and found.wrong <= 0.01, (scan, found)


def test_a_sudden_change_costs_no_call():
    estimator = Estimator(PAPER)
    for seed, case in enumerate([AS_STATED, BENT, WIDER, AS_STATED]):
        assert judged(case, estimator, 512, seed).right > 0.98
    assert str(estimator.learned) == "the sensor is as stated"


def test_short_calls_are_pooled_and_doubted_meanwhile():
    estimator, beams = Estimator(PAPER), BENT.beams(512)
    verdicts = [
        BENT.judge(
            beams.take(slice(k, k + 8)),
            estimator.estimate(beams.samples[k : k + 8]),
        )
        for k in range(0, 512, 8)
    ]
    assert np.mean([each.wrong for each in verdicts]) <= 0.01
    assert np.mean([each.right for each in verdicts[32:]]) >= 0.98


def test_threads_and_pickling_change_nothing():
    first, second = BENT.beams(512).samples, BENT.beams(512, 1).samples
    one, two = Estimator(PAPER, threads=1), Estimator(PAPER, threads=2)
    assert_same(one.estimate(first), two.estimate(first))
    copy = pickle.loads(pickle.dumps(two))
    assert copy.learned == one.learned
    assert_same(one.estimate(second), copy.estimate(second))


@pytest.mark.parametrize("sensor", [PAPER, REAL, Sensor("sinusoidal"), Sensor("sawtooth")])
@pytest.mark.parametrize(
    "ranges", [(0.5, 0.5), (1, 1.5), (1, 3), (20, 20), (59.96, 59.96), (150, 150)]
)
@pytest.mark.parametrize("flaw", [Flaws(), Flaws(speckle_changes=2)], ids=["plain", "speckled"])
def test_one_still_target_or_a_wall_all_round_is_never_learned_away(sensor, ranges, flaw):
    case = Case(
        sensor, flaw, ranges, (0, 30), speed=0, distance_only=sensor.modulation == "sawtooth"
    )
    estimator, beams = case.estimator(), case.beams(256)
    assert np.mean(case.judge(beams, case.estimate(beams, estimator)).open) <= np.mean(
        case.judge(beams, case.estimate(beams, case.estimator(learn=False))).open
    )
    learned = estimator.learned
    assert not (learned.reflections or learned.tones or learned.noise_rise_db)


def test_a_broad_line_at_one_range_is_no_noise_floor():
    case = Case(ranges=(30, 30), snr_db=(-3, -3), speed=0, true_sensor=Sensor(linewidth=3e6))
    estimator = Estimator(PAPER)
    assert judged(case, estimator, 512).open < 0.01
    assert not estimator.learned.noise_rise_db


def test_a_cover_over_a_learned_reflection_is_no_open_space():
    estimator, case = Estimator(PAPER), Case(flaws=Flaws(reflection_power=100))
    assert judged(case, estimator, 512).right > 0.99
    covered = judged(dataclasses.replace(case, snr_db=(-1000, -1000)), estimator, 512)
    assert covered.open == 0 and covered.wrong < 0.01


def test_a_target_shows_again_once_fog_has_lifted():
    estimator, near = Estimator(PAPER), Case(ranges=(2, 10), snr_db=(-3, -3), speed=1)
    judged(learning.ROWS["fog"].case, estimator, 512)
    assert estimator.learned.noise_rise_db > 15
    assert judged(near, estimator, 512).right > 0.97
    assert not estimator.learned.noise_rise_db


def test_one_near_target_leaves_the_scale_as_stated_and_the_deviations_allow_for_that(rng):
    laser = nonlinear_laser(Sensor(bandwidth=505e6), 0.02)
    estimator = Estimator(PAPER)
    returns = estimator.estimate(synthesize_channels(laser, np.full(256, 5.0), 0.0, 20.0, rng)[0])
    assert estimator.learned.bend > 0.01
    assert estimator.learned.sensor.bandwidth == pytest.approx(500e6, rel=1e-3)
    assert (np.abs(returns.range - 5) < 3 * returns.range_std).all()


def test_a_scene_outside_the_model_teaches_no_sweep():
    crossing = Case(
        flaws=Flaws(edge_crossing=0.55), ranges=(5, 30), snr_db=(15, 15), behind=(3, 25)
    )
    estimator = Estimator(PAPER)
    assert judged(crossing, estimator, 600).wrong <= 0.015
    assert estimator.learned.sensor == PAPER


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("modulation", ["triangular", "sawtooth"])
def test_a_radar_before_still_clutter_shows_a_passing_target(modulation, real, rng):
    radar = Sensor(
        modulation, 250e6, 1e-3, 400e3, wavelength=0.0125, linewidth=0.0, real_valued=real
    )
    clutter = synthesize_channels(radar, [[3.0, 7.5, 12.0, 31.0]], 0.0, [90, 85, 80, 75], rng)[0]
    distance, snr_db = np.linspace(16, 27, 600), np.where(np.arange(600) < 300, -np.inf, -5.0)
    iq = clutter / 300 + synthesize_channels(radar, distance, 0.0, snr_db, rng)[0]
    estimator = Estimator(radar, max_range=45, distance_only=True)
    ranges = np.concatenate([estimator.estimate(part).range for part in np.split(iq, 4)])
    assert np.mean(np.abs(ranges - distance)[300:] < 0.6) > 0.97


def test_a_short_capture_shows_the_balance_of_i_and_q(rng):
    iq = synthesize(Sensor(), rng.uniform(10, 50, 20), 2.0, 20.0, rng)
    estimator = Estimator(Sensor(), max_echoes=2)
    returns = estimator.estimate(iq + 0.35j * iq.conj())
    assert returns.valid.all() and not returns.echoes[1].valid.any()
