"""RMSE against distance for still targets, in the paper's four settings and with five periods."""

from pathlib import Path
from typing import Any

from fmcw_lidar_ros.estimation.method import refusal
from fmcw_lidar_ros.plots.figures import add_legend, finish, method_style, new_figure, save_figure
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.studies.reproduce.scores import binned, score
from fmcw_lidar_ros.studies.reproduce.trials import Trial, run_trials, times
from fmcw_lidar_ros.studies.tables import print_table

SWEEPS = ("triangular", "sinusoidal")
# Name: chirp duration and periods.
SETTINGS = {"2us": (2e-6, 1), "10us": (10e-6, 1), "2us_5_periods": (2e-6, 5)}
# Method: beams of 800 samples, and of 4,000.
BEAMS = {
    "iff": (12000, 6000),
    "iff_paper": (600, 150),
    "matched_filter": (2400, 600),
    "periodogram": (2400, 900),
    "lorentzian": (750, 300),
    "tsuchida": (6000, 1500),
}
# The authors' saved results, 119,000 trials each: the share within 1 m, and its RMSE in metres.
PAPER = {
    ("sinusoidal_2us", "iff_paper"): (1.0, 0.0482),
    ("sinusoidal_2us_5_periods", "iff_paper"): (1.0, 0.0216),
    ("sinusoidal_10us", "iff_paper"): (1.0, 0.0608),
    ("triangular_2us_5_periods", "iff_paper"): (1.0, 0.0241),
    ("triangular_2us", "matched_filter"): (0.961, 0.075),
    ("sinusoidal_2us", "matched_filter"): (1.0, 0.076),
    ("triangular_2us", "periodogram"): (0.193, 0.042),
    ("triangular_2us", "lorentzian"): (0.193, 0.049),
    ("triangular_10us", "periodogram"): (0.9999, 0.147),
    ("triangular_10us", "lorentzian"): (0.9999, 0.143),
    ("sinusoidal_2us", "tsuchida"): (0.053, 0.38),
}


def still_trial(sensor: Sensor, method: str, factor: float) -> Trial:
    """Still targets at 5 to 599 m, and `factor` times as many as `BEAMS` gives the method."""
    return Trial(sensor, method, times(BEAMS[method][sensor.samples_per_beam > 800], factor))


def _trials(factor: float) -> dict[tuple[str, str], Trial]:
    trials = {}
    for sweep in SWEEPS:
        for name, (duration, periods) in SETTINGS.items():
            sensor = Sensor(sweep, chirp_duration=duration, periods=periods)
            for method in BEAMS:
                if not refusal(sensor, method) and (periods == 1 or method.startswith("iff")):
                    trials[f"{sweep}_{name}", method] = still_trial(sensor, method, factor)
    return trials


def run(factor: float, folder: Path) -> dict[str, Any]:
    """Draws distance.png."""
    trials = _trials(factor)
    outcomes = run_trials(trials.values())
    results: dict[str, Any] = {}
    figure, panels = new_figure(2, 2, (5.2, 3.6), sharex=True, sharey=True)
    rows = []
    for (setting, method), trial in trials.items():
        outcome, sensor = outcomes[trial], trial.sensor
        found = results.setdefault(setting, {})[method] = score(outcome)
        reported = ""
        if (setting, method) in PAPER:
            found["paper_within_1_m"], found["paper_rmse"] = share, rmse = PAPER[setting, method]
            reported = f"{100 * share:g}%, {100 * rmse:.3g} cm"
        share_text = f"{100 * found['within_1_m']:.1f} +- {100 * found['within_1_m_error']:.1f}%"
        rmse_text = f"{100 * found['rmse']:.2f} +- {100 * found['rmse_error']:.2f} cm"
        rows.append([setting, method, str(trial.beams), share_text, rmse_text, reported])
        style = method_style(method)
        if sensor.periods > 1:
            style |= {"linestyle": "--", "label": f"{method}, 5 periods of 2 \u00b5s"}
        panel = panels[SWEEPS.index(sensor.modulation), int(sensor.samples_per_beam > 800)]
        bins = min(max(trial.beams // 15, 2), 60)
        panel.semilogy(*binned(outcome, bins).T[:2], linewidth=1.2, **style)
    for sweep, pair in zip(SWEEPS, panels, strict=True):
        for duration, panel in zip((2, 10), pair, strict=True):
            title = f"{sweep}, chirps of {duration} \u00b5s"
            finish(panel, "Range (m)", "RMS range error (m)", title, legend=False)
            panel.label_outer()
    for upper, lower in panels.T:
        add_legend(lower, upper)
    save_figure(figure, folder / "distance.png")
    header = ["Setting", "Method", "Beams", "Within 1 m", "RMSE of those", "Paper"]
    print_table("Still targets at 5 to 599 m", header, rows)
    return {"distance": results}
