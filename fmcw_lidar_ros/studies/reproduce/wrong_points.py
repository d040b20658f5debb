"""Scenes that tempt an estimator to give a confident point where there is no surface."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.sensor.ambiguity import nyquist_delay
from fmcw_lidar_ros.sensor.sensor import Sensor, to_delay, to_doppler
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.settings import ReceiverSettings as Flaws
from fmcw_lidar_ros.studies.reproduce.cases import Case
from fmcw_lidar_ros.studies.tables import print_table
from fmcw_lidar_ros.studies.verdicts import Flags

_MOST_OPEN = 0.002  # Of clear echoes within the gate.


class Row(NamedTuple):
    """The limits are shares of all beams."""

    case: Case
    most_wrong: float = 0.01
    least_right: float = 0.0
    most_open: float = _MOST_OPEN
    """1 if the echoes are faint or out of reach, so that open space is a fair reading."""
    beams: int = 2000


class Shares(NamedTuple):
    """Of all beams. Any others read `unusable` or `too_near`."""

    right: float
    wrong: float
    ambiguous: float
    open: float


def _straddles_nyquist(sensor: Sensor, distance: Floats, velocity: Floats) -> Flags:
    """Whether the Doppler shift puts just one chirp's beat past half the sample rate."""
    rate = sensor.bandwidth / sensor.chirp_duration
    excess = rate * (to_delay(sensor, distance) - nyquist_delay(sensor))
    return np.asarray(np.abs(excess) < np.abs(to_doppler(sensor, velocity)))


_REACH, _REAL = Sensor().max_range, Sensor(real_valued=True)
_LONG_REAL = Sensor("triangular", 10e9, 50e-6, 125e6, real_valued=True)
_FAST = Sensor("triangular", 3e9, 10e-6, 100e6)
_LOPSIDED = Sensor([(0, 0), (2.8e-6, 500e6), (4e-6, 0)], real_valued=True)
ROWS = {
    "past_the_reach": Row(Case(ranges=(_REACH + 5, _REACH + 55)), 0.02, most_open=1),
    "crossing_an_edge": Row(
        Case(flaws=Flaws(edge_crossing=0.55), ranges=(5, 30), snr_db=(15, 15), behind=(3, 25)),
        least_right=0.92,
    ),
    "two_speckled_surfaces": Row(
        Case(flaws=Flaws(speckle_changes=1), ranges=(5, 30), snr_db=(15, 15), behind=(3, 25)),
        least_right=0.98,
    ),
    "two_close_surfaces": Row(
        Case(ranges=(20, 250), snr_db=(8, 12), speed=5, behind=(0.9, 3)), least_right=0.95
    ),
    "two_surfaces_brief_turns": Row(
        Case(_FAST, ranges=(2, 20), snr_db=(8, 12), speed=5, behind=(0.15, 1.5)), least_right=0.93
    ),
    "other_lidar": Row(
        Case(flaws=Flaws(other_lidar_power=1e4, other_lidar_share=0.045)), least_right=0.99
    ),
    "acceleration": Row(
        Case(
            Sensor("triangular", 30e9, 1e-3, 5e6, linewidth=1e4),
            Flaws(acceleration=5),
            ranges=(1, 8),
            snr_db=(0, 0),
            speed=0.2,
            max_range=10,
        ),
        least_right=0.98,
        beams=500,
    ),
    "brief_turns": Row(
        Case(
            Sensor("triangular", 6e9, 6.5e-6, 40e6),
            ranges=(1, 14.5),
            snr_db=(25, 25),
            speed=10,
            max_range=15,
        ),
        least_right=0.96,
    ),
    # Both beats are at half the sample rate for a still target at 60 m, or 46.8 m on long chirps.
    "real_one_beat_folded": Row(
        Case(_REAL, ranges=(58, 62), snr_db=(25, 25), speed=1, admits=_straddles_nyquist),
        least_right=0.92,
    ),
    "real_one_beat_folded_long_chirp": Row(
        Case(
            _LONG_REAL,
            ranges=(35, 46.8),
            snr_db=(0, 0),
            speed=10,
            admits=_straddles_nyquist,
            max_range=46.8,
        ),
        least_right=0.97,
        beams=500,
    ),
    "real_near_and_fast": Row(
        Case(
            dataclasses.replace(_FAST, real_valued=True),
            ranges=(1, 20),
            snr_db=(0, 0),
            speed=15,
        ),
        least_right=0.89,
    ),
    "real_lopsided": Row(Case(_LOPSIDED, ranges=(5, 80)), least_right=0.96),
    "real_anti_alias_filter": Row(Case(_REAL, Flaws(roll_off=90e6, roll_off_poles=7), (120, 280))),
    "real_beyond_the_gate": Row(
        Case(_REAL, ranges=(75, 590), snr_db=(-6, -6), max_range=70), 0.005, most_open=1, beams=5000
    ),
    "faint_and_far": Row(
        Case(ranges=(120, 590), snr_db=(-13, -13)), 0.007, 0.62, most_open=1, beams=5000
    ),
}


def shares(row: Row, count: int) -> Shares:
    """What a new estimator makes of `count` beams of a row."""
    beams = row.case.beams(count)
    verdicts = row.case.judge(beams, row.case.estimate(beams))
    return Shares._make(float(getattr(verdicts, name).mean()) for name in Shares._fields)


def meets_limits(row: Row, found: Shares) -> bool:
    """Whether the shares that were `found` keep all three limits of their row."""
    is_safe = found.wrong <= row.most_wrong and found.open <= row.most_open
    return is_safe and found.right >= row.least_right


def print_shares(results: Mapping[str, Shares]) -> None:
    """Print the shares of rows, given by name, beside their limits."""
    lines = []
    for name, found in results.items():
        row = ROWS[name]
        figures = *found, row.least_right, row.most_wrong, row.most_open
        verdict = "met" if meets_limits(row, found) else "MISSED"
        lines.append([name, *(f"{100 * share:.1f}" for share in figures), verdict])
    header = ["Beams", "Right", "Wrong", "Ambiguous", "Open"]
    header += ["Least right", "Most wrong", "Most open", "Limits"]
    print_table("Scenes that invite wrong points, in % of beams", header, lines)
