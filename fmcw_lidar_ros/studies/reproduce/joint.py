"""Maps of the error over range and velocity, at 200 MS/s and at the paper's 5 GHz and 2 GS/s."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from fmcw_lidar_ros.estimation.method import method_class, refusal
from fmcw_lidar_ros.inputs.units import with_prefix
from fmcw_lidar_ros.plots.figures import method_style, new_figure, save_figure
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.studies.reproduce.trials import Outcome, Outcomes, Trial, run_trials
from fmcw_lidar_ros.studies.tables import cell, print_table

# Name: bandwidth and sample rate.
SETTINGS = {"200msps": (500e6, 200e6), "2gsps": (5e9, 2e9)}
# Method: cells in range and in velocity, for each setting.
# The matched filter takes seconds a beam at 2 GS/s.
CELLS = {
    "lorentzian": ((20, 12), (15, 8)),
    "tsuchida": ((60, 32), (60, 32)),
    "matched_filter": ((15, 8), (3, 3)),
    "iff_paper": ((12, 8), (7, 4)),
    "iff": ((60, 32), (60, 32)),
}
_RANGES = 1.0, 599.0
_GOOD = 10.0  # The paper's limit, in metres and in metres a second.


def _trials(factor: float) -> dict[str, list[Trial]]:
    # More trials first refine the grid, up to 16 times the cells, and then repeat it.
    finer, repeats = math.sqrt(min(factor, 16)), max(round(factor / 16), 1)
    maps: dict[str, list[Trial]] = {}
    for index, (name, (bandwidth, rate)) in enumerate(SETTINGS.items()):
        for sweep in ("triangular", "sinusoidal"):
            sensor = Sensor(sweep, bandwidth, sample_rate=rate)
            for method, cells in CELLS.items():
                if not refusal(sensor, method):
                    columns, rows = (max(round(count * finer), 1) for count in cells[index])
                    speed = 0.995 * sensor.max_velocity
                    trial = Trial(
                        sensor,
                        method,
                        columns,
                        rows,
                        repeats,
                        _RANGES,
                        speed,
                        tolerance=(_GOOD, _GOOD),
                    )
                    maps.setdefault(f"{sweep}_{name}", []).append(trial)
    return maps


def run(factor: float, folder: Path) -> dict[str, Any]:
    """Draws a joint_*.png for each sweep and setting."""
    maps = _trials(factor)
    outcomes = run_trials(itertools.chain(*maps.values()))
    results: dict[str, Any] = {}
    rows = []
    for name, trials in maps.items():
        _draw(trials, outcomes, folder / f"joint_{name}.png")
        for trial in trials:
            found = results.setdefault(name, {})[trial.method] = _score(trial, outcomes[trial])
            cells = [cell(found[key], "{:.1%}") for key in ("good", "good_inside", "good_outside")]
            space = f"{found['unambiguous_range']:.0f} m, +-{found['unambiguous_velocity']:.1f} m/s"
            rows.append([name, trial.method, str(trial.beams), space, *cells])
    header = ["Setting", "Method", "Beams", "Unambiguous space", "All", "Inside it", "Outside it"]
    print_table("Moving targets: share within 10 m and 10 m/s", header, rows)
    return {"joint": results}


def _score(trial: Trial, outcome: Outcome) -> dict[str, float]:
    good = outcome.verdicts.right
    space = method_class(trial.method).space(trial.sensor)
    far, fast = outcome.distance / space.range, np.abs(outcome.velocity) / space.velocity
    inside = (far + fast if space.rhombus else np.maximum(far, fast)) < 1
    return {
        "beams": trial.beams,
        "unambiguous_range": space.range,
        "unambiguous_velocity": space.velocity,
        "good": float(good.mean()),
        "good_inside": float(good[inside].mean()) if inside.any() else math.nan,
        "good_outside": float(good[~inside].mean()) if not inside.all() else math.nan,
    }


def _draw(trials: list[Trial], outcomes: Outcomes, path: Path) -> None:
    figure, panels = new_figure(3, len(trials), (2.7, 2.0), sharex=True, sharey=True)
    images = []
    for trial, column in zip(trials, panels.T, strict=True):
        verdicts, shape = outcomes[trial].verdicts, (trial.columns, trial.rows, trial.repeats)
        errors = [
            np.sqrt(np.mean(e.reshape(shape) ** 2, axis=2)).T
            for e in (verdicts.range_error, verdicts.velocity_error)
        ]
        place = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
        extent = (*trial.ranges, -trial.speed, trial.speed)
        images = [
            panel.imshow(error, extent=extent, norm="log", vmin=1e-2, vmax=1e3, **place)
            for panel, error in zip(column[:2], errors, strict=True)
        ]
        good = (errors[0] < _GOOD) & (errors[1] < _GOOD)
        column[2].imshow(good, extent=extent, cmap="Greens", vmin=-0.2, vmax=1.1, **place)
        column[0].set_title(method_style(trial.method)["label"], fontsize=10)
        column[2].set_xlabel("Range (m)")
    for row in panels:
        row[0].set_ylabel("Velocity (m/s)")
    labels = "Range error (m)", "Velocity error (m/s)"
    for image, row, label in zip(images, panels[:2], labels, strict=True):
        figure.colorbar(image, ax=row, label=label)
    sensor = trials[0].sensor
    sweep = f"{with_prefix(sensor.bandwidth, 'Hz')} at {with_prefix(sensor.sample_rate, 'S/s')}"
    legend = "White: no point. Dark green: within 10 m and 10 m/s."
    figure.suptitle(f"A {sensor.modulation} sweep of {sweep}. {legend}", fontsize=10)
    save_figure(figure, path)
