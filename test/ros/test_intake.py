import dataclasses
import time
import types

import numpy as np
from live_data import SMALL, whole_scan

from fmcw_lidar_ros.ros.nodes import intake as intake_module
from fmcw_lidar_ros.ros.nodes.intake import Intake
from fmcw_lidar_ros.sensor.frame import select_beams


def halves(number):
    return [select_beams(whole_scan(number), rows) for rows in (slice(24), slice(24, 48))]


def drain(intake):
    return [job.frame.scan for job in iter(lambda: intake.get(0), None)]


def test_stale_scans_are_dropped_whole_but_not_the_one_in_hand_or_the_newest():
    intake = Intake(max_delay=0.01)
    intake.put(halves(0)[0], "")
    assert intake.get(0).frame.scan == 0
    for frame in [halves(0)[1], *halves(1), *halves(2), *halves(3)]:
        intake.put(frame, "")
    time.sleep(0.02)
    assert drain(intake) == [0, 3, 3]
    assert intake.dropped_scans == 2


def test_the_queue_holds_no_more_than_its_limit(monkeypatch):
    monkeypatch.setattr(intake_module, "MAX_QUEUE_BYTES", 400_000)
    intake = Intake(max_delay=600)
    for frame in np.ravel([halves(number) for number in range(10)]):
        intake.put(frame, "")
    assert drain(intake) == [8, 8, 9, 9]
    assert intake.dropped_scans == 8


def test_the_weak_search_gets_no_more_than_the_time_left_in_the_scan():
    intake, period = Intake(max_delay=600), 1 / SMALL.scan.rate
    for frame in halves(0):
        intake.put(frame, "")
    assert intake.get(0).time_budget <= period / 2
    assert intake.get(0).time_budget <= period
    for frame in [*halves(1), *halves(2)]:
        intake.put(frame, "")
    assert intake.get(0).time_budget == 0


def test_a_scan_waits_out_a_slow_replays_gaps_but_not_after_its_last_beam(monkeypatch):
    now = 0.0
    monkeypatch.setattr(intake_module, "time", types.SimpleNamespace(monotonic=lambda: now))
    intake, timeouts = Intake(max_delay=0.2), []
    for first in (0, 16, 32):
        intake.put(select_beams(whole_scan(0), slice(first, first + 16)), "")
        timeouts.append(intake.get(0).timeout)
        now += 2.0
    assert timeouts == [0.1, 3.0, 0.05]


def test_a_reference_counts_toward_the_limit(monkeypatch):
    monkeypatch.setattr(intake_module, "MAX_QUEUE_BYTES", 400_000)
    intake = Intake(max_delay=600)
    for frame in np.ravel([halves(number) for number in range(10)]):
        intake.put(dataclasses.replace(frame, reference=frame.samples.copy()), "")
    assert drain(intake) == [9, 9]


def test_the_scan_in_hand_and_the_newest_stay_whole_beyond_the_limit(monkeypatch):
    monkeypatch.setattr(intake_module, "MAX_QUEUE_BYTES", 1000)
    intake = Intake(max_delay=600)
    intake.put(halves(0)[0], "")
    assert intake.get(0).frame.scan == 0
    for frame in [halves(0)[1], *halves(1), *halves(2)]:
        intake.put(frame, "")
    assert drain(intake) == [0, 2, 2]
    assert intake.dropped_scans == 1


def test_a_scan_beyond_all_bounds_is_cut(monkeypatch):
    monkeypatch.setattr(intake_module, "MAX_KEPT_BYTES", 100_000)
    intake = Intake(max_delay=600)
    for frame in halves(0):
        intake.put(frame, "")
    assert drain(intake) == [0]
