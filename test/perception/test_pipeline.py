import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stored_iq import (
    BEAMS,
    DESCRIPTION,
    OTHER,
    START_NS,
    make_frames,
    reuse_estimators,  # noqa: F401
    true_range,
)

from fmcw_lidar_ros import InputError, Sensor
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.perception.health import Counters
from fmcw_lidar_ros.perception.pipeline import Pipeline
from fmcw_lidar_ros.sensor.frame import Description, select_beams


def fresh():
    return Pipeline(EstimatorSettings(threads=1))


def run(pipeline, frames):
    scans = [scan for frame in frames for scan in pipeline.add(frame)] + pipeline.flush()
    for scan in scans:
        assert np.array_equal(scan.returns.valid, scan.received)
        error = scan.returns.range - true_range(scan.number)
        assert np.all(np.abs(error[scan.received]) < 0.5)
        assert np.allclose(scan.azimuth, DESCRIPTION.scan.azimuth)
        assert np.allclose(scan.time, np.arange(BEAMS) / BEAMS / 10)
    return scans


def test_a_scan_is_given_with_its_last_frame():
    pipeline = fresh()
    assert [len(pipeline.add(frame)) for frame in make_frames(2)] == [0, 0, 1, 0, 0, 1]
    assert not pipeline.waiting
    assert pipeline.counters == Counters(
        scans=2, beams=2 * BEAMS, valid_beams=2 * BEAMS, points=2 * BEAMS
    )


def test_a_partial_scan_is_given_early_in_the_next():
    pipeline, frames = fresh(), make_frames(2, parts=12)
    del frames[5]
    given_at = [count for count, frame in enumerate(frames) if pipeline.add(frame)]
    assert given_at == [11 + 2, 11 + 11]
    assert pipeline.counters.lost_beams == 2


def test_a_late_scan_does_not_close_the_one_after_it():
    frames = make_frames(2)
    found = run(fresh(), [frames[3], *frames[:3], *frames[4:]])
    assert [(scan.number, scan.received.sum()) for scan in found] == [(0, BEAMS), (1, BEAMS)]


def test_flush_gives_a_partial_scan_and_its_straggler_gives_no_second_cloud():
    pipeline, frames = fresh(), make_frames(2)
    assert pipeline.add(frames[0]) == [] and pipeline.waiting
    assert [scan.received.sum() for scan in pipeline.flush()] == [8]
    assert [scan.number for scan in run(pipeline, frames[1:])] == [1]
    assert (pipeline.counters.lost_beams, pipeline.counters.discarded_beams) == (16, 16)


@given(st.data(), st.sampled_from([1, 3, 8]))
def test_lost_doubled_and_reordered_frames_give_each_beam_once(data, parts):
    frames = make_frames(4, parts)
    copies = data.draw(st.lists(st.integers(0, 2), min_size=len(frames), max_size=len(frames)))
    kept = [[frame] * count for frame, count in zip(frames, copies, strict=True) if count]
    for first in range(data.draw(st.integers(0, 1)), len(kept) - 1, 2):
        if data.draw(st.booleans()):
            kept[first : first + 2] = kept[first + 1], kept[first]
    pipeline = fresh()
    scans = run(pipeline, [frame for group in kept for frame in group])
    sent = sorted((group[0].scan, beam) for group in kept for beam in group[0].beam)
    assert sorted((s.number, beam) for s in scans for beam in np.flatnonzero(s.received)) == sent
    assert len(scans) == len({number for number, _ in sent})
    assert pipeline.counters.lost_beams == BEAMS * len(scans) - len(sent)
    assert pipeline.counters.discarded_beams == copies.count(2) * BEAMS // parts


def test_beams_may_be_shuffled_and_doubled_within_a_frame(rng):
    pipeline = fresh()
    rows = rng.permutation([*range(BEAMS), 3, 3, 7])
    (scan,) = run(pipeline, [select_beams(make_frames(1, 1)[0], rows)])
    assert scan.received.all() and pipeline.counters.discarded_beams == 3


@pytest.mark.parametrize(("scans", "parts"), [(1, 3), (2, 1), (2, 3), (33, 1), (34, 2), (40, 1)])
def test_three_loops_give_three_equal_sets(scans, parts):
    pipeline = fresh()
    found = run(pipeline, make_frames(scans, parts) * 3)
    assert [scan.number for scan in found] == [*range(scans)] * 3
    assert all(scan.received.all() for scan in found)
    assert pipeline.counters.discarded_beams == 0


@pytest.mark.parametrize("scans", [2, 3, 5])
def test_loops_of_a_bag_that_starts_and_ends_in_mid_scan_are_equal(scans):
    found = run(fresh(), make_frames(scans)[2:-1] * 3)
    sizes = [8, *[BEAMS] * (scans - 2), 16]
    assert [(s.number, s.received.sum()) for s in found] == [*enumerate(sizes)] * 3


def test_a_silence_in_the_first_scan_of_a_loop_loses_nothing():
    pipeline, frames = fresh(), make_frames(2)
    assert len(run(pipeline, frames + frames[:1])) == 2
    assert [scan.received.all() for scan in run(pipeline, frames[1:])] == [True, True]


def test_a_replay_after_a_pause_is_no_double():
    pipeline, frames = fresh(), make_frames(1, 1)
    assert [len(run(pipeline, frames)) for _ in range(3)] == [1, 1, 1]


@pytest.mark.parametrize("start_ns", [0, START_NS + 7, START_NS + 10**12])
def test_a_restart_in_mid_scan_never_mixes_two_scans_of_one_number(start_ns):
    found = run(fresh(), make_frames(1)[:2] + make_frames(2, start_ns=start_ns))
    assert [(s.stamp_ns, s.received.sum()) for s in found] == [
        (START_NS, 16),
        (start_ns, BEAMS),
        (start_ns + 10**8, BEAMS),
    ]


def test_a_changed_sensor_takes_effect_even_with_the_same_number_and_stamp():
    found = run(fresh(), make_frames(1)[:2] + make_frames(1, description=OTHER))
    assert [(s.description, s.received.sum()) for s in found] == [(DESCRIPTION, 16), (OTHER, BEAMS)]


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        (Sensor(chirp_duration=1e-8, sample_rate=4e10), "past the sensor's reach"),
        (Sensor(reference_delay=5e-8), "no reference"),
    ],
)
def test_a_frame_that_is_refused_costs_no_open_scan(sensor, message):
    pipeline, frames = Pipeline(EstimatorSettings(threads=1, min_range=5.0)), make_frames(1)
    other = Description(sensor, DESCRIPTION.scan)
    pipeline.add(frames[0])
    for _ in range(2):
        with pytest.raises(InputError, match=message):
            pipeline.add(dataclasses.replace(frames[1], description=other))
    assert run(pipeline, frames[1:])[0].received.all()


def test_open_scans_are_bounded_whatever_the_stamps():
    pipeline, first = fresh(), make_frames(1, 24)[0]
    frames = [dataclasses.replace(first, stamp_ns=START_NS - count) for count in range(20)]
    assert sum(len(pipeline.add(frame)) for frame in frames) == 17
