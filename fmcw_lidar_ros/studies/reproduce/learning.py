"""Sensors that are not as stated, with and without learning from their own stream."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.config.simulation import build_simulator
from fmcw_lidar_ros.perception.cloud import to_cloud
from fmcw_lidar_ros.perception.pipeline import Pipeline
from fmcw_lidar_ros.plots.cloud_picture import Panel, save_comparison
from fmcw_lidar_ros.plots.progress import with_progress
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.simulation.settings import ReceiverSettings as Flaws
from fmcw_lidar_ros.studies.reproduce.cases import Case
from fmcw_lidar_ros.studies.reproduce.trials import times
from fmcw_lidar_ros.studies.tables import cell, print_table
from fmcw_lidar_ros.studies.verdicts import rms

_RIGHT_METRES = 0.3  # In the picture: a resolution cell.
FIRST_BEAMS = 512  # From which the estimator may learn, before any are counted.


class Row(NamedTuple):
    """The limits are shares of all beams."""

    case: Case
    least_right: float = 0.98
    most_wrong: float = 0.01
    least_open: float = 0.0


class Outcome(NamedTuple):
    """The first three are shares of all beams."""

    right: float
    wrong: float
    open: float
    ratio: float
    """The RMS of the range's error over its deviation, among the right points."""
    learned: str


def _off(sensor: Sensor, wider: float = 0.0, late: float = 0.0, **changes: Any) -> Sensor:
    """With a share more bandwidth, and a trigger that is so many samples late."""
    delay, bandwidth = late / sensor.sample_rate, sensor.bandwidth * (1 + wider)
    return dataclasses.replace(sensor, bandwidth=bandwidth, trigger_delay=delay, **changes)


def _bent(sensor: Sensor, bend: float, true: Sensor | None = None) -> Case:
    return Case(sensor, Flaws(sweep_nonlinearity=bend), (4, 300), true_sensor=true)


_PAPER, _SINUSOID, _REAL = Sensor(), Sensor("sinusoidal"), Sensor(real_valued=True)
_STEEP = Sensor("triangular", 3e9, 10e-6, 100e6)
_STEEP_REAL = dataclasses.replace(_STEEP, real_valued=True)
_EMPTY = (-1000.0, -1000.0)
ROWS = {
    "three_errors": Row(_bent(_PAPER, 0.02, _off(_PAPER, 0.01, 3)), most_wrong=0.003),
    "three_errors_sinusoid": Row(_bent(_SINUSOID, 0.02, _off(_SINUSOID, 0.01, 3)), 0.98, 0.003),
    "bend": Row(_bent(_PAPER, 0.05), most_wrong=0.003),
    "bend_sinusoid": Row(_bent(_SINUSOID, 0.05), most_wrong=0.003),
    "steep_bend": Row(Case(_STEEP, Flaws(sweep_nonlinearity=0.005), (30, 100), speed=10), 0.95),
    "steep_real_late": Row(
        Case(_STEEP_REAL, ranges=(30, 100), speed=10, true_sensor=_off(_STEEP_REAL, late=1)), 0.95
    ),
    **{
        f"jitter_{samples:g}": Row(
            Case(flaws=Flaws(trigger_jitter=samples / 200e6), ranges=(70, 590))
        )
        for samples in (0.5, 2, 8)
    },
    "free_clock": Row(Case(ranges=(4, 300), clock_ppm=100)),
    "broad_laser": Row(
        Case(ranges=(4, 300), snr_db=(-3, -3), true_sensor=_off(_PAPER, linewidth=3e6)), 0.95
    ),
    "low_noise_real": Row(Case(_REAL, Flaws(low_noise_db=20), (8, 52), (0, 0), speed=3)),
    "spur": Row(
        Case(flaws=Flaws(tone_power=0.1, tone_frequency=100e6), snr_db=_EMPTY), 0, least_open=0.995
    ),
    "fog": Row(Case(ranges=(25, 50), snr_db=(0, 0), speed=5, fog_db=15), 0.96),
    "swapped": Row(Case(true_sensor=_off(_PAPER, swap_iq=True)), 0, most_wrong=0),
    "trigger_on_the_down_chirp": Row(Case(true_sensor=_off(_PAPER, late=400)), 0, most_wrong=0),
}


def outcome(row: Row, count: int, learn: bool = True, seed: int = 0) -> Outcome:
    """What an estimator makes of `count` beams of a row, after it has seen `FIRST_BEAMS`."""
    case, estimator = row.case, row.case.estimator(learn)
    beams = case.beams(FIRST_BEAMS + count, seed)
    case.estimate(beams.take(slice(FIRST_BEAMS)), estimator)
    counted = beams.take(slice(FIRST_BEAMS, None))
    verdicts = case.judge(counted, case.estimate(counted, estimator))
    return Outcome(
        right=float(verdicts.right.mean()),
        wrong=float(verdicts.wrong.mean()),
        open=float(verdicts.open.mean()),
        ratio=rms(verdicts.error_over_deviation[verdicts.right]),
        learned=str(estimator.learned),
    )


def meets_limits(row: Row, found: Outcome) -> bool:
    """Whether the shares that were `found` keep all three limits of their row."""
    is_enough = found.right >= row.least_right and found.open >= row.least_open
    return is_enough and found.wrong <= row.most_wrong


def run(factor: float, folder: Path) -> dict[str, Any]:
    """Draws learning.png."""
    results, lines = {}, []
    for name, row in with_progress(ROWS.items(), "Learning"):
        stated, learned = (outcome(row, times(2000, factor), learn) for learn in (False, True))
        results[name] = {"stated": stated._asdict(), "learned": learned._asdict()}
        shares = (
            f"{100 * a:.1f} / {100 * b:.1f}" for a, b in zip(stated[:3], learned[:3], strict=True)
        )
        verdict = "met" if meets_limits(row, learned) else "MISSED"
        lines.append([name, *shares, cell(learned.ratio, "{:.2f}"), verdict])
    header = ["Flaw", "Right", "Wrong", "Open", "Ratio", "Limits"]
    print_table("Flaws that are not stated, in % of beams: without / with learning", header, lines)
    _draw(folder / "learning.png")
    return {"learning": results}


def _draw(path: Path) -> None:
    """A street through a laser with three errors, as stated and as learned."""
    flaws = {"bandwidth_error": 0.01, "sweep_nonlinearity": 0.02, "trigger_error": 15e-9}
    keys = {"scan.columns": 400, "scan.rings": 96} | {f"receiver.{k}": v for k, v in flaws.items()}
    simulator, panels = build_simulator(config := load_config(None, keys)), []
    truth = simulator.look(0)
    for title, learn in (("Taking the sweep as stated", False), ("Having learned it", True)):
        pipeline = Pipeline(dataclasses.replace(config.estimator, learn=learn))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # That many beams are ambiguous.
            (scan,) = (each for frame in simulator.frames(truth, 0) for each in pipeline.add(frame))
        right = np.abs(scan.returns.range - truth.range[:, 0]) < _RIGHT_METRES
        share = right.sum() / np.isfinite(truth.range).sum()
        title += f": {share:.1%} of echoes within {_RIGHT_METRES} m"
        panels.append(Panel(title, to_cloud(scan, keep=right), to_cloud(scan, keep=~right)))
    save_comparison(panels, path)
