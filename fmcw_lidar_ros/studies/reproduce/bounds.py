"""The mean MCRB, Monte Carlo beside the MCRB, and the default method beside the CRB."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from fmcw_lidar_ros.estimation.bounds import approximate_root_mean_mcrb, crb, mcrb, root_mean_mcrb
from fmcw_lidar_ros.plots.figures import (
    BOUND_LABELS,
    add_legend,
    finish,
    method_style,
    new_figure,
    save_figure,
)
from fmcw_lidar_ros.sensor.noise import paper_snr
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.studies.reproduce.distance import still_trial
from fmcw_lidar_ros.studies.reproduce.scores import binned, score
from fmcw_lidar_ros.studies.reproduce.trials import Trial, run_trials, times
from fmcw_lidar_ros.studies.tables import print_table
from fmcw_lidar_ros.studies.verdicts import rms

# The paper's root mean MCRB and its approximation, m.
PAPER = {
    "triangular": (0.05362, 0.05355),
    "sinusoidal": (0.04820, 0.04815),
    "smooth_stair": (0.03214, 0.03209),
}
RANGES = ((2.0, 30.0), (30.0, 120.0), (120.0, 599.0))
_DISTANCES = np.arange(1.0, 600.0)


def run(factor: float, folder: Path) -> dict[str, Any]:
    """Draws mcrb.png and crb.png."""
    means, rough, rows = {}, {}, []
    for sweep, reported in PAPER.items():
        arguments = Sensor(sweep), _DISTANCES, paper_snr(_DISTANCES)
        means[sweep], rough[sweep] = (
            root_mean_mcrb(*arguments),
            approximate_root_mean_mcrb(*arguments),
        )
        values = (means[sweep], reported[0], rough[sweep], reported[1])
        rows.append([sweep, *(f"{100 * value:.3f}" for value in values)])
    print_table("Root mean MCRB, cm", ["Sweep", "Exact", "Paper", "Approximation", "Paper"], rows)
    return {
        "root_mean_mcrb": means,
        "root_mean_mcrb_approximation": rough,
        "mcrb_monte_carlo": _against_mcrb(factor, folder),
        "iff_against_crb": _against_crb(factor, folder),
    }


def _curve(bound: Any, sensor: Sensor, distances: Floats, **options: bool) -> Floats:
    """(distances, 2) of a bound on range and velocity, at the SNR of the paper's link."""
    return np.array([bound(sensor, d, float(paper_snr(d)), **options) for d in distances])


def _against_mcrb(factor: float, folder: Path) -> dict[str, Any]:
    # The smooth stair needs over twice the starts, so it gets half the beams.
    trials = {
        sweep: still_trial(Sensor(sweep), "iff_paper", factor / (1 + (sweep == "smooth_stair")))
        for sweep in PAPER
    }
    outcomes = run_trials(trials.values())
    figure, ((trial_panel, crb_panel, periods_panel),) = new_figure(1, 3, (4.2, 4.0))
    results, rows = {}, []
    distances = np.linspace(1, 599, int(np.clip(150 * factor, 6, 150)))
    for index, (sweep, trial) in enumerate(trials.items()):
        sensor, colour = trial.sensor, f"C{index}"
        outcome, bound = outcomes[trial], 100 * _curve(mcrb, sensor, distances)[:, 0]
        found = results[sweep] = score(outcome)
        found["mcrb"] = root_mean_mcrb(sensor, outcome.distance, paper_snr(outcome.distance))
        ratio = f"{found['rmse'] / found['mcrb']:.3f} +- {found['rmse_error'] / found['mcrb']:.3f}"
        rows.append([sweep, str(trial.beams), f"{found['within_1_m']:.1%}", ratio])
        trial_panel.plot(distances, bound, color=colour, label=sweep)
        middles, errors, _ = binned(outcome, 12).T
        trial_panel.plot(middles, 100 * errors, "o", color=colour, markersize=4)
        crb_panel.plot(distances, bound, color=colour, label=sweep)
        crb_panel.plot(distances, 100 * _curve(crb, sensor, distances)[:, 0], ":", color=colour)
        five = 100 * _curve(mcrb, Sensor(sweep, periods=5), distances)[:, 0]
        periods_panel.plot(distances, five, color=colour, label=sweep)
        periods_panel.plot(distances, bound / np.sqrt(5), "--", color=colour, linewidth=1)
    trial_panel.plot([], "o", color="gray", markersize=4, label="iff_paper, simulated")
    crb_panel.plot([], ":", color="gray", label=BOUND_LABELS[2])
    periods_panel.plot([], "--", color="gray", label="five single periods, averaged")
    finish(
        trial_panel, "Range (m)", "RMS range error (cm)", "Limit of an unweighted fit, and trials"
    )
    finish(crb_panel, "Range (m)", "", "The same, and the limit of any method")
    finish(periods_panel, "Range (m)", "", "The same for a beam of five periods")
    save_figure(figure, folder / "mcrb.png")
    print_table("iff_paper, still targets", ["Sweep", "Beams", "Within 1 m", "RMSE / MCRB"], rows)
    return results


def _against_crb(factor: float, folder: Path) -> dict[str, Any]:
    trials = {
        sweep: [
            Trial(Sensor(sweep), "iff", times(6000, factor), ranges=ranges, speed=70.0)
            for ranges in RANGES
        ]
        for sweep in PAPER
    }
    outcomes = run_trials(itertools.chain(*trials.values()))
    figure, panels = new_figure(2, len(PAPER), (4.2, 3.0), sharex=True, sharey="row")
    results: dict[str, Any] = {}
    rows, count = [], int(np.clip(40 * factor, 2, 40))
    for sweep, pair in zip(PAPER, panels.T, strict=True):
        curves: dict[str, list[Floats]] = {"iff": [], "mcrb": [], "crb_weighted_fit": [], "crb": []}
        for trial in trials[sweep]:
            sensor, outcome, (near, far) = trial.sensor, outcomes[trial], trial.ranges
            # Even steps could keep pace with the CRB's dips, which come every sample of delay.
            places = np.arange(count) + np.random.default_rng(0).random(count)
            distances = near + (far - near) * places / count
            bounds = {
                "mcrb": _curve(mcrb, sensor, distances, joint=True),
                "crb_weighted_fit": _curve(crb, sensor, distances, joint=True, trace_term=False),
                "crb": _curve(crb, sensor, distances, joint=True),
            }
            found = results.setdefault(sweep, {})[f"{near:g}_to_{far:g}_m"] = score(outcome)
            cells = [f"{100 * found['rmse']:.2f}, {100 * found['velocity_rmse']:.2f}"]
            for name, bound in bounds.items():
                found[name], found[f"velocity_{name}"] = rms(bound[:, 0]), rms(bound[:, 1])
                cells.append(f"{100 * found[name]:.2f}, {100 * found[f'velocity_{name}']:.2f}")
                curves[name].append(np.column_stack([distances, bound]))
            curves["iff"].append(binned(outcome, 10))
            rows.append([sweep, f"{near:g} to {far:g} m", *cells])
        _draw_curves(pair, sweep, {name: np.vstack(parts) for name, parts in curves.items()})
    save_figure(figure, folder / "crb.png")
    header = ["Sweep", "Range", "iff", "MCRB", "CRB, weighted fit", "CRB"]
    print_table("Moving targets: RMSE in cm and cm/s", header, rows)
    return results


def _draw_curves(pair: Any, sweep: str, curves: dict[str, Floats]) -> None:
    styles: dict[str, dict[str, Any]] = {
        "mcrb": {"label": BOUND_LABELS[0], "color": "C1"},
        "crb_weighted_fit": {"label": BOUND_LABELS[1], "color": "black", "linewidth": 1},
        "crb": {"label": BOUND_LABELS[2], "color": "gray", "linestyle": ":"},
        "iff": method_style("iff") | {"linestyle": "", "marker": "o", "markersize": 3.5},
    }
    for column, (panel, label) in enumerate(
        zip(pair, ("RMS range error (cm)", "RMS velocity error (cm/s)"), strict=True), 1
    ):
        for name, style in styles.items():
            panel.loglog(curves[name][:, 0], 100 * curves[name][:, column], **style)
        finish(panel, "Range (m)", label, sweep if column == 1 else "", legend=False)
        panel.label_outer()
    add_legend(pair[1])
