"""What a sweep that is 5% off does to each method, and what calibration wins back."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from fmcw_lidar_ros.estimation.calibration.from_echoes import calibrate_target
from fmcw_lidar_ros.estimation.samples import as_pairs
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.simulation.laser import nonlinear_laser
from fmcw_lidar_ros.studies.beams import simulate_beams
from fmcw_lidar_ros.studies.reproduce.scores import score
from fmcw_lidar_ros.studies.reproduce.trials import Trial, run_trials, times
from fmcw_lidar_ros.studies.tables import print_table
from fmcw_lidar_ros.studies.verdicts import rms

RANGES = ((2.0, 30.0), (30.0, 115.0), (115.0, 300.0), (300.0, 500.0))
_TARGET, _BEAMS, _SNR_DB = 26.6, 4000, 25.0  # Of the still target that calibrates, m.


def _trials(factor: float) -> dict[str, list[Trial]]:
    ideal = Sensor()
    laser = nonlinear_laser(ideal, 0.05)
    rng = np.random.default_rng(0)
    beams = as_pairs(simulate_beams(laser, np.full(_BEAMS, _TARGET), 0.0, _SNR_DB, rng).samples)

    def calibrated(stated: float) -> Sensor:
        return dataclasses.replace(ideal, modulation=calibrate_target(ideal, beams, stated).table)

    cases = {
        "iff_ideal_laser": (ideal, ideal, "iff"),
        "iff_calibrated": (laser, calibrated(_TARGET), "iff"),
        "iff_calibrated_range_10_cm_off": (laser, calibrated(_TARGET + 0.1), "iff"),
        "iff_uncalibrated": (laser, ideal, "iff"),
        "periodogram_ideal_laser": (ideal, ideal, "periodogram"),
        "periodogram_uncalibrated": (laser, ideal, "periodogram"),
    }
    trials = {}
    for name, (true, stated, method) in cases.items():
        count = times(2000 if method == "iff" else 150, factor)
        trials[name] = [
            Trial(stated, method, count, ranges=ranges, speed=30.0, laser=true) for ranges in RANGES
        ]
    return trials


def run(factor: float, folder: Path) -> dict[str, Any]:
    """Each method in four intervals of range."""
    cases = _trials(factor)
    outcomes = run_trials(itertools.chain(*cases.values()))
    results: dict[str, Any] = {}
    rows = []
    for name, trials in cases.items():
        rows.append([name])
        for trial in trials:
            outcome = outcomes[trial]
            found = score(outcome) | {"rmse_of_valid": rms(outcome.verdicts.range_error)}
            results.setdefault(name, {})["{:g}_to_{:g}_m".format(*trial.ranges)] = found
            valid = found["within_1_m"] + found["valid_but_wrong"]
            rows[-1].append(f"{valid:.0%}, {100 * found['rmse_of_valid']:.2f}" if valid else "0%")
    header = ["Case", *(f"{near:g} to {far:g} m" for near, far in RANGES)]
    print_table("A sweep that is 5% off: valid beams, and their RMSE in cm", header, rows)
    return {"calibration": results}
