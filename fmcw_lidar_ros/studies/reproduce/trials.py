"""Seeded Monte Carlo trials, shared out over the cores."""

import dataclasses
import math
import multiprocessing
import signal
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.compiled.cores import usable_cores
from fmcw_lidar_ros.estimation.estimator import Estimator
from fmcw_lidar_ros.plots.progress import progress_bar
from fmcw_lidar_ros.ros.signals import handling
from fmcw_lidar_ros.sensor.noise import paper_snr
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.studies.beams import simulate_beams
from fmcw_lidar_ros.studies.verdicts import Verdicts, join, judge

# Rough milliseconds a beam of 800 samples. They only size the pieces of work and pace the bar.
_COST = {"iff_paper": 30.0, "lorentzian": 8.0, "matched_filter": 1.2, "periodogram": 1.0}
_PIECE_COST, _PIECE_SAMPLES = 500.0, 1 << 21
_LEAST_COST_FOR_A_POOL = 5000.0
_MOST_WORKERS = 16  # Each holds its own Numba and SciPy.


@dataclasses.dataclass(frozen=True)
class Trial:
    """One method on a grid of targets, `repeats` beams to a cell."""

    sensor: Sensor
    method: str
    columns: int
    """Cells in range."""
    rows: int = 1
    """Cells in velocity."""
    repeats: int = 1
    ranges: tuple[float, float] = (5.0, 599.0)
    """Metres."""
    speed: float = 0.0
    """The greatest either way, in m/s. With 0, the method is told that targets are still."""
    snr_db: float | None = None
    """None for the paper's link."""
    max_range: float | None = None
    laser: Sensor | None = None
    """How the sensor really sweeps, if not as the method is told."""
    tolerance: tuple[float, float] = (1.0, math.inf)
    """A point is right within so many metres, and metres a second."""

    @property
    def beams(self) -> int:
        return self.columns * self.rows * self.repeats

    @property
    def beam_cost(self) -> float:
        """Rough milliseconds."""
        length = self.sensor.samples_per_beam / 800
        if self.speed and self.method == "matched_filter":
            return 25 * length**2
        return _COST.get(self.method, 0.1) * (2 if self.speed else 1) * length**0.7


class Outcome(NamedTuple):
    """One entry per beam, by column, row and repeat: the truth in m and m/s, and the verdicts."""

    distance: Floats
    velocity: Floats
    verdicts: Verdicts


Outcomes = dict[Trial, Outcome]


def run_trials(trials: Iterable[Trial]) -> Outcomes:
    """The outcomes do not depend on the number of cores."""
    pieces = [piece for trial in trials for piece in _split(trial)]
    costs = [trial.beam_cost * len(beams) for trial, beams in pieces]
    if sum(costs) < _LEAST_COST_FOR_A_POOL:
        return _collect(pieces, costs, map(_run_piece, pieces))
    # Workers inherit an ignored Ctrl-C, which then reaches only this process, and it ends them.
    with handling(signal.SIG_IGN, [signal.SIGINT]):
        pool = multiprocessing.get_context("spawn").Pool(min(usable_cores(), _MOST_WORKERS))
    with pool:
        return _collect(pieces, costs, pool.imap(_run_piece, pieces))


def _split(trial: Trial) -> list[tuple[Trial, range]]:
    most = min(_PIECE_COST / trial.beam_cost, _PIECE_SAMPLES / trial.sensor.samples_per_beam)
    size = max(int(most), 1)
    return [(trial, range(n, min(n + size, trial.beams))) for n in range(0, trial.beams, size)]


def _collect(
    pieces: list[tuple[Trial, range]], costs: list[float], results: Iterable[Outcome]
) -> Outcomes:
    parts: dict[Trial, list[Outcome]] = {}
    with progress_bar("Trials") as show:
        for (trial, _), done, result in zip(pieces, np.cumsum(costs), results, strict=True):
            parts.setdefault(trial, []).append(result)
            show(done / sum(costs))
    return {trial: _join(outcomes) for trial, outcomes in parts.items()}


def _join(outcomes: list[Outcome]) -> Outcome:
    distance, velocity, verdicts = zip(*outcomes, strict=True)
    return Outcome(np.concatenate(distance), np.concatenate(velocity), join(verdicts))


def _run_piece(piece: tuple[Trial, range]) -> Outcome:
    trial, numbers = piece
    snr_seed = 0 if trial.snr_db is None else round(1000 + 10 * trial.snr_db)
    rng = np.random.default_rng([trial.beams, numbers.start, snr_seed])
    column, row = np.divmod(np.array(numbers) // trial.repeats, trial.rows)
    # Targets lie anywhere in their cells, so that none is favoured by a method's own grid.
    across, up = rng.random((2, len(numbers)))
    near, far = trial.ranges
    distance = near + (far - near) * (column + across) / trial.columns
    velocity = trial.speed * (2 * (row + up) / trial.rows - 1)
    snr_db = 10 * np.log10(paper_snr(distance)) if trial.snr_db is None else trial.snr_db
    # A new one for each piece, so that none depends on what another has taught it.
    estimator = Estimator(
        trial.sensor, trial.method, trial.max_range, distance_only=not trial.speed, threads=1
    )
    beams = simulate_beams(trial.laser or trial.sensor, distance, velocity, snr_db, rng)
    with warnings.catch_warnings():  # No gate would help a sweep that is wrong on purpose.
        warnings.filterwarnings("ignore", "many echoes are ambiguous")
        returns = estimator.estimate(beams.samples)
    return Outcome(distance, velocity, judge(beams, returns, *trial.tolerance))


def times(count: int, factor: float) -> int:
    """A usual `count` of beams or sensors, scaled by `--trials`."""
    return max(round(count * factor), 2)
