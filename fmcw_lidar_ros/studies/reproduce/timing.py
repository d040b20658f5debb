"""CPU time per beam of every method, beside the paper's."""

from pathlib import Path
from typing import Any

import numpy as np

from fmcw_lidar_ros.estimation.estimator import Estimator
from fmcw_lidar_ros.plots.progress import with_progress
from fmcw_lidar_ros.sensor.noise import paper_snr
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.studies.beams import simulate_beams
from fmcw_lidar_ros.studies.reproduce.trials import times
from fmcw_lidar_ros.studies.tables import print_table
from fmcw_lidar_ros.studies.timing import best_times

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


def run(factor: float, folder: Path) -> dict[str, Any]:
    """Each method for still targets, and for moving ones."""
    results: dict[str, Any] = {}
    rows = []
    for (sweep, method), (beams, *reported) in with_progress(ROWS.items(), "Timing"):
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


def _measure(sensor: Sensor, method: str, joint: bool, count: int) -> float:
    """Seconds a beam, in the fastest of several runs on a batch."""
    rng = np.random.default_rng(0)
    distance = np.linspace(5, _REACH.get(method, 599.0), count)
    velocity = rng.uniform(-20, 20, count) * joint
    beams = simulate_beams(sensor, distance, velocity, 10 * np.log10(paper_snr(distance)), rng)
    estimator = Estimator(sensor, method, distance_only=not joint, threads=1)
    return float(best_times(lambda: estimator.estimate(beams.samples))[0]) / count
