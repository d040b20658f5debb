"""The studies of wrong points make the beams that they name, and judge them as defined."""

import dataclasses

import numpy as np
import pytest

from fmcw_lidar_ros.sensor.ambiguity import sweep_space
from fmcw_lidar_ros.sensor.sensor import to_delay, to_doppler
from fmcw_lidar_ros.studies.reproduce import random_sensors, wrong_points
from fmcw_lidar_ros.studies.reproduce.cases import Case
from fmcw_lidar_ros.studies.reproduce.random_sensors import Tally
from fmcw_lidar_ros.studies.reproduce.wrong_points import Row, Shares


def test_a_point_is_wrong_only_past_six_deviations_and_a_cell_from_every_surface():
    case = Case(behind=(10, 20))
    beams, status = case.beams(8), np.array(["valid"] * 5 + ["ambiguous", "empty", "too_far"])
    first, second = beams.range.T
    returns = dataclasses.replace(
        case.estimate(beams),
        range=np.r_[first[:4] + np.array([0.29, 0.31, -1.1, -1.3]), second[4], [np.nan] * 3],
        range_std=np.r_[0.01, 0.01, 0.2, 0.2, 0.01, [np.nan] * 3],
        status=status,
    )
    found = [np.flatnonzero(flags).tolist() for flags in case.judge(beams, returns)[:4]]
    assert found == [[0, 2, 4], [1, 3], [5], [6, 7]]


@pytest.mark.parametrize("name", ["real_one_beat_folded", "real_one_beat_folded_long_chirp"])
def test_just_one_beat_is_past_half_the_sample_rate(name):
    case = wrong_points.ROWS[name].case
    sensor, beams = case.sensor, case.beams(50)
    beat = to_delay(sensor, beams.range) * sensor.bandwidth / sensor.chirp_duration
    both = beat + to_doppler(sensor, beams.velocity) * [-1, 1]
    assert np.sum(both > sensor.sample_rate / 2, axis=1).tolist() == [1] * 50


def test_a_row_must_meet_each_of_its_limits():
    row, good = Row(Case(), most_wrong=0.02, least_right=0.5), Shares(0.5, 0.02, 0.478, 0.002)
    assert wrong_points.meets_limits(row, good)
    for worse in ({"right": 0.49}, {"wrong": 0.03}, {"open": 0.003}):
        assert not wrong_points.meets_limits(row, good._replace(**worse))


def test_random_targets_lie_within_what_their_sensor_tells_apart():
    for case in map(random_sensors.random_case, range(random_sensors.SENSORS)):
        space = sweep_space(case.sensor)
        assert case.ranges[1] < (case.max_range or space.range) <= space.range
        assert case.speed <= space.velocity
        assert 200 <= case.sensor.samples_per_beam <= 20_000


def test_shares_are_pooled_over_the_sensors_of_a_kind():
    tallies = {0: Tally(10, 1, 5, 5, 0), 1: Tally(90, 0, 15, 13, 1), 6: Tally(4, 2, 2, 1, 1)}
    assert [random_sensors.random_case(seed).sensor.real_valued for seed in tallies] == [0, 0, 1]
    summary = random_sensors.summarize(tallies)
    assert summary["iq"] == {"wrong": 0.01, "found": 0.9, "open": 0.05}
    assert summary["real"] == {"wrong": 0.5, "found": 0.5, "open": 0.5}


UNMET = {"past_the_reach": "only its phase noise tells such an echo from a near one"}


@pytest.mark.parametrize("name", wrong_points.ROWS)
def test_scenes_that_invite_wrong_points_meet_their_limits(name, request):
    if name in UNMET:
        request.applymarker(pytest.mark.xfail(reason=UNMET[name], strict=True))
    row = wrong_points.ROWS[name]
    assert wrong_points.meets_limits(row, wrong_points.shares(row, row.beams))


def test_most_echoes_from_past_the_reach_give_no_point():
    row = wrong_points.ROWS["past_the_reach"]
    assert wrong_points.shares(row, row.beams).wrong < 0.12


def test_random_sensors_give_few_wrong_points_and_find_clear_echoes():
    summary = random_sensors.summarize({seed: random_sensors.tally(seed) for seed in range(100)})
    assert max(summary["iq"]["wrong"], summary["real"]["wrong"]) <= 0.002
    assert summary["iq"]["found"] >= 0.995 and summary["real"]["found"] >= 0.985


def test_two_surfaces_in_one_spot_give_few_wrong_points_on_random_sensors():
    right, wrong = [], []
    for seed in range(60):
        case = random_sensors.random_case(seed)
        (near, far), cell = case.ranges, 1.5e8 / case.sensor.bandwidth
        deepest = min(60 * cell, far / 2)
        case = dataclasses.replace(
            case, ranges=(near, far - deepest), behind=(deepest / 20, deepest), snr_db=(8, 14)
        )
        beams = case.beams(30, seed)
        verdicts = case.judge(beams, case.estimate(beams))
        right, wrong = [*right, *verdicts.right], [*wrong, *verdicts.wrong]
    assert np.mean(right) >= 0.94 and np.mean(wrong) <= 0.006
