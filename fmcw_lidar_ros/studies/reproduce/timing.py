"""CPU time per beam of every method, beside the paper's."""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from fmcw_lidar_ros.estimation.estimator import Estimator
from fmcw_lidar_ros.sensor.noise import paper_snr
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.simulation.echo import synthesize
from fmcw_lidar_ros.studies.reproduce.scores import print_table
from fmcw_lidar_ros.studies.reproduce.trials import Outcomes, Trial, times

# Beams in a batch, then the paper's milliseconds on a Ryzen 5 5600X: distance only, and joint.
ROWS = {
    ("triangular", "periodogram"): (100, 0.64, 0.66),
    ("triangular", "lorentzian"): (16, 27.49, 28.11),
    ("triangular", "matched_filter"): (16, 1.49, 220.21),
    ("triangular", "iff_paper"): (8, 25.17, 90.42),
    ("triangular", "iff"): (4000, 25.17, 90.42),
    ("sinusoidal", "tsuchida"): (400, 0.17, 0.18),
    ("sinusoidal", "matched_filter"): (16, 1.01, 207.75),
    ("sinusoidal", "iff_paper"): (8, 27.32, 84.78),
    ("sinusoidal", "iff"): (4000, 27.32, 84.78),
}
# Targets lie where the method works, since a beam that it rejects costs less.
_REACH = {"periodogram": 115.0, "lorentzian": 115.0, "tsuchida": 25.0}
_BATCHES = 3


def plan(factor: float) -> list[Trial]:
    return []


def report(outcomes: Outcomes, factor: float, folder: Path) -> dict[str, Any]:
    results: dict[str, Any] = {}
    rows = []
    progress = tqdm(ROWS.items(), "Timing", mininterval=0.2 if sys.stderr.isatty() else 15.0)
    for (sweep, method), (beams, *reported) in progress:
        row = [sweep, method]
        for mode, paper in zip(("distance_only", "joint"), reported, strict=True):
            seconds = _measure(Sensor(sweep), method, mode == "joint", times(beams, min(factor, 4)))
            found = results.setdefault(sweep, {}).setdefault(method, {})
            found[mode], found[f"paper_{mode}"] = seconds, paper / 1e3
            row += [f"{1e3 * seconds:.3g}", f"{paper:g}"]
        rows.append(row)
    header = ["Sweep", "Method", "Distance only", "Paper", "Joint", "Paper"]
    print_table("CPU time per beam of 800 samples, ms", header, rows)
    return {"seconds_per_beam": results}


def _measure(sensor: Sensor, method: str, joint: bool, beams: int) -> float:
    """The mean over a batch, from the fastest of a few runs."""
    rng = np.random.default_rng(0)
    distance = np.linspace(5, _REACH.get(method, 599.0), beams)
    velocity = rng.uniform(-20, 20, beams) * joint
    iq = synthesize(sensor, distance, velocity, 10 * np.log10(paper_snr(distance)), rng)
    estimator = Estimator(sensor, method, distance_only=not joint, threads=1)
    estimator.estimate(iq[:1])
    seconds = []
    for _ in range(_BATCHES):
        start = time.process_time()
        estimator.estimate(iq)
        seconds.append(time.process_time() - start)
    return min(seconds) / beams
