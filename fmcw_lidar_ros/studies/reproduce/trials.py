"""Seeded Monte Carlo trials, shared out over the cores."""

import dataclasses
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
from fmcw_lidar_ros.simulation.echo import synthesize

# Rough milliseconds a beam of 800 samples. They only size the pieces of work and pace the bar.
_COST = {"iff_paper": 30.0, "lorentzian": 8.0, "matched_filter": 1.2, "periodogram": 1.0}
_PIECE_COST, _PIECE_SAMPLES = 500.0, 1 << 21
_LEAST_COST_FOR_A_POOL = 5000.0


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
    speed: float = 0.0
    """Velocities span plus and minus this. With 0, the method is told that targets are still."""
    snr_db: float | None = None
    """None for the paper's link."""
    max_range: float | None = None
    laser: Sensor | None = None
    """How the sensor really sweeps, if not as the method is told."""

    @property
    def beams(self) -> int:
        return self.columns * self.rows * self.repeats

    @property
    def beam_cost(self) -> float:
        length = self.sensor.samples_per_beam / 800
        if self.speed and self.method == "matched_filter":
            return 25 * length**2
        return _COST.get(self.method, 0.1) * (2 if self.speed else 1) * length**0.7


class Outcome(NamedTuple):
    """One entry per beam, by column, row and repeat. Errors are NaN where it is not valid."""

    distance: Floats
    velocity: Floats
    range_error: Floats
    velocity_error: Floats


Outcomes = dict[Trial, Outcome]


def run_trials(trials: Iterable[Trial]) -> Outcomes:
    pieces = [piece for trial in dict.fromkeys(trials) for piece in _split(trial)]
    if not pieces:
        return {}
    costs = [trial.beam_cost * len(beams) for trial, beams in pieces]
    if sum(costs) < _LEAST_COST_FOR_A_POOL:
        return _collect(pieces, costs, map(_run_piece, pieces))
    # Workers inherit an ignored Ctrl-C, which then reaches only this process, and it ends them.
    with handling(signal.SIG_IGN, [signal.SIGINT]):
        pool = multiprocessing.get_context("spawn").Pool(min(usable_cores(), 16))
    with pool:
        return _collect(pieces, costs, pool.imap(_run_piece, pieces))


def _split(trial: Trial) -> list[tuple[Trial, range]]:
    most = min(_PIECE_COST / trial.beam_cost, _PIECE_SAMPLES / trial.sensor.samples_per_beam)
    size = max(int(most), 1)
    return [(trial, range(n, min(n + size, trial.beams))) for n in range(0, trial.beams, size)]


def _collect(
    pieces: list[tuple[Trial, range]], costs: list[float], results: Iterable[Floats]
) -> Outcomes:
    parts: dict[Trial, list[Floats]] = {}
    with progress_bar("Trials") as show:
        for (trial, _), done, result in zip(pieces, np.cumsum(costs), results, strict=True):
            parts.setdefault(trial, []).append(result)
            show(done / sum(costs))
    return {trial: Outcome(*np.hstack(found)) for trial, found in parts.items()}


def _run_piece(piece: tuple[Trial, range]) -> Floats:
    trial, beams = piece
    snr_seed = 0 if trial.snr_db is None else round(1000 + 10 * trial.snr_db)
    rng = np.random.default_rng([trial.beams, beams.start, snr_seed])
    column, row = np.divmod(np.array(beams) // trial.repeats, trial.rows)
    # Targets lie anywhere in their cells, so that none is favoured by a method's own grid.
    across, up = rng.random((2, len(beams)))
    near, far = trial.ranges
    distance = near + (far - near) * (column + across) / trial.columns
    velocity = trial.speed * (2 * (row + up) / trial.rows - 1)
    snr_db = 10 * np.log10(paper_snr(distance)) if trial.snr_db is None else trial.snr_db
    # A new one for each piece, so that none depends on what another has taught it.
    estimator = Estimator(
        trial.sensor, trial.method, trial.max_range, distance_only=not trial.speed, threads=1
    )
    iq = synthesize(trial.laser or trial.sensor, distance, velocity, snr_db, rng)
    with warnings.catch_warnings():  # No gate would help a sweep that is wrong on purpose.
        warnings.filterwarnings("ignore", "many echoes are ambiguous")
        returns = estimator.estimate(iq)
    return np.array([distance, velocity, returns.range - distance, returns.velocity - velocity])


def times(count: int, factor: float) -> int:
    return max(round(count * factor), 2)
