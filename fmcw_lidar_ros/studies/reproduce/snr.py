"""Detection rate and RMSE against SNR, far below the 20 dB at which the paper stops."""

import itertools
import math
from pathlib import Path
from typing import Any

from fmcw_lidar_ros.plots.figures import add_legend, finish, method_style, new_figure, save_figure
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.studies.reproduce.scores import score
from fmcw_lidar_ros.studies.reproduce.trials import Trial, run_trials, times
from fmcw_lidar_ros.studies.tables import cell, print_table

SNR_DB = (-18, -15, -12, -9, -6, -3, 0, 3, 6, 10, 20)
# Beams at each SNR.
BEAMS = {
    ("triangular", "iff"): 2000,
    ("triangular", "iff_paper"): 20,
    ("triangular", "matched_filter"): 30,
    ("triangular", "periodogram"): 200,
    ("sinusoidal", "iff"): 1000,
    ("smooth_stair", "iff"): 1000,
}
_LINES = {"triangular": "-", "sinusoidal": "--", "smooth_stair": ":"}
_LEAST_FOR_RMSE = 10  # Beams that were found.


def _trials(sweep: str, method: str, factor: float) -> list[Trial]:
    beams = times(BEAMS[sweep, method], factor)
    return [
        Trial(Sensor(sweep), method, 1, 1, beams, (2.0, 100.0), 30.0, snr_db, max_range=150.0)
        for snr_db in SNR_DB
    ]


def run(factor: float, folder: Path) -> dict[str, Any]:
    """Draws snr.png."""
    trials = {(sweep, method): _trials(sweep, method, factor) for sweep, method in BEAMS}
    outcomes = run_trials(itertools.chain(*trials.values()))
    figure, ((found, wrong, precision),) = new_figure(1, 3, (4.2, 4.2))
    results: dict[str, Any] = {}
    rows = []
    for sweep, method in BEAMS:
        scores: list[dict[str, Any]] = [
            {"snr_db": trial.snr_db, **score(outcomes[trial])} for trial in trials[sweep, method]
        ]
        results.setdefault(sweep, {})[method] = scores
        style = method_style(method) | {"linestyle": _LINES[sweep], "label": f"{method}, {sweep}"}
        rmse = [
            100 * s["rmse"] if s["within_1_m"] * s["beams"] >= _LEAST_FOR_RMSE else math.nan
            for s in scores
        ]
        found.plot(SNR_DB, [100 * s["within_1_m"] for s in scores], marker=".", **style)
        wrong.plot(SNR_DB, [100 * s["valid_but_wrong"] for s in scores], marker=".", **style)
        precision.plot(SNR_DB, rmse, marker=".", **style)
        rows.append([sweep, method, "found, %", *(f"{100 * s['within_1_m']:.1f}" for s in scores)])
        rows.append(["", "", "wrong, %", *(f"{100 * s['valid_but_wrong']:.1f}" for s in scores)])
        rows.append(["", "", "RMSE, cm", *map(cell, rmse)])
    finish(found, "SNR per sample (dB)", "% of beams", "Found within 1 m", legend=False)
    finish(wrong, "SNR per sample (dB)", "% of beams", "A point, but a wrong one", legend=False)
    add_legend(wrong)
    finish(precision, "SNR per sample (dB)", "cm", "RMS range error of those found", legend=False)
    wrong.set_ylim(top=max(wrong.get_ylim()[1], 1.0))
    precision.set_ylim(bottom=0)
    save_figure(figure, folder / "snr.png")
    header = ["Sweep", "Method", "SNR, dB", *map(str, SNR_DB)]
    print_table("Targets at 2 to 100 m and +-30 m/s, with max_range 150", header, rows)
    return {"snr": results}
