import dataclasses
import time
import types

import numpy as np
import pytest
from live_data import SMALL, whole_scan

from fmcw_lidar_ros.config.config import load_config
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


class Stream:
    """Frames of a twelfth of a scan, on a clock that counts the time they take to fire."""

    def __init__(self, monkeypatch, max_delay=600):
        self.now, self.sent, self.unit = 0.0, 0, 1 / SMALL.scan.rate / 12
        clock = types.SimpleNamespace(monotonic=lambda: self.now * self.unit)
        monkeypatch.setattr(intake_module, "time", clock)
        self.intake = Intake(max_delay)
        self.intake._changed.wait_for = self._wait

    def _wait(self, *_):
        """Until a frame is there. Each is put in at the time it is due."""
        now = max(self.now, self.sent * (not self.intake._bytes))
        while self.sent <= now:
            scan, part = divmod(self.sent, 12)
            self.now, self.sent = self.sent, self.sent + 1
            self.intake.put(select_beams(whole_scan(scan), slice(4 * part, 4 * part + 4)), "")
        self.now = now
        return True

    def work(self, costs, stall=0.0):
        """The share of each frame's cost that its budget covers."""
        shares = []
        for cost in costs:
            spent = min(self.intake.get(1).time_budget / self.unit, cost)
            self.now += spent
            shares.append(spent / cost)
        self.now += stall
        return shares


@pytest.mark.parametrize("dear", range(12, 24))
def test_cheap_frames_pay_for_a_dear_one_anywhere_in_the_scan(monkeypatch, dear):
    assert Stream(monkeypatch).work([0.3] * dear + [2.5] + [0.3] * 12) == [1] * (dear + 13)


@pytest.mark.parametrize("frames", range(12, 24))
def test_a_short_stall_skips_nothing(monkeypatch, frames):
    stream = Stream(monkeypatch)
    stream.work([0.4] * frames, stall=2.0)
    assert stream.work([0.4] * 12) == [1] * 12


@pytest.mark.parametrize(("max_delay", "saved"), [(600, 2.4), (0.1 / SMALL.scan.rate, 0.6)])
def test_savings_are_bounded_and_overload_leaves_the_reserve(monkeypatch, max_delay, saved):
    stream = Stream(monkeypatch, max_delay)
    stream.work([0.01] * 100)
    first, *later = 10 * np.array(stream.work([10] * 50))
    assert first == pytest.approx(0.6 + saved) and later == pytest.approx([0.6] * 49, abs=1e-4)


def test_a_long_stall_is_made_up_by_skipping(monkeypatch):
    stream = Stream(monkeypatch)
    stream.work([0.4] * 2, stall=15.0)
    shares = stream.work([0.4] * 22)
    assert shares == [0] * 10 + [1] * 12


def test_a_scan_waits_out_a_slow_replays_gaps_but_not_after_its_last_beam(monkeypatch):
    now = 0.0
    monkeypatch.setattr(intake_module, "time", types.SimpleNamespace(monotonic=lambda: now))
    intake, timeouts = Intake(max_delay=0.2), []
    for first in (0, 16, 32):
        intake.put(select_beams(whole_scan(0), slice(first, first + 16)), "")
        timeouts.append(intake.get(0).timeout)
        now += 2.0
    assert timeouts == [0.2, 3.0, 0.05]


def test_by_default_a_scan_outlasts_the_pause_that_a_joining_process_causes_in_dds():
    intake = Intake(load_config(None).intake.max_delay)
    intake.put(halves(0)[0], "")
    assert intake.get(0).timeout > 0.4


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


def test_no_scan_is_dropped_for_the_time_that_learning_takes():
    is_learning = [True]
    intake = Intake(0.01, lambda: is_learning[0])
    for frame in [*halves(0), *halves(1), *halves(2)]:
        intake.put(frame, "")
    time.sleep(0.02)
    intake.put(halves(3)[0], "")
    is_learning[0] = False
    assert drain(intake) == [0, 0, 1, 1, 2, 2, 3]
