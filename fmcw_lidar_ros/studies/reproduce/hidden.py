"""`init` on benches with hidden settings, beside the config that their builder would write."""

import math
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fmcw_lidar_ros.config.config import Config, load_config
from fmcw_lidar_ros.formats.captures.capture import open_capture
from fmcw_lidar_ros.plots.progress import progress_bar
from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT, to_velocity
from fmcw_lidar_ros.studies.reproduce.hidden_bench import HiddenBench, build_bench
from fmcw_lidar_ros.studies.reproduce.trials import times
from fmcw_lidar_ros.studies.tables import print_table
from fmcw_lidar_ros.survey.findings import Basis, to_config
from fmcw_lidar_ros.survey.survey import survey
from fmcw_lidar_ros.survey.trial import estimate, read_beams

BENCHES, FIRST_SEED = 100, 5000  # `init` was developed on lower seeds.
GOOD_SHARE = 0.9
# A key is right within these: a share of itself, a share of a chirp, and a factor.
_TOLERANCE, _TRIGGER_SLACK, _LINEWIDTH_FACTOR = 1e-3, 0.02, 2.0


def run(factor: float, folder: Path) -> dict[str, Any]:
    count, results = times(BENCHES, factor), []
    with progress_bar("Hidden benches") as show:
        for seed in range(count):
            results.append(try_bench(FIRST_SEED + seed))
            show(len(results) / count)
    rows = [
        [r["bench"], *(str(r[k]) for k in ("true_config", "init", "wrong")), r["verdict"]]
        for r in results
    ]
    header = ["Bench", "True config", "init", "Wrong", "Verdict"]
    print_table("Beams with the right range and speed", header, rows)
    good = sum(r["verdict"] == "good" for r in results)
    asked = sum("sensor.chirp_duration" in r["asked"] for r in results)
    print(f"{good} of {count} are good. The chirp's duration was asked for on {asked}.")
    keys = "init", "wrong", "true_config", "true_config_wrong"
    totals = (sum(r[key] for r in results) for key in keys)
    print("{} points are right and {} wrong; under the true configs, {} and {}.".format(*totals))
    print(f"{sum(len(r['mismeasured']) for r in results)} keys that are marked measured are wrong.")
    return {"hidden_benches": results}


def try_bench(seed: int) -> dict[str, Any]:
    """`init` is told the bandwidth, which no samples show, and else only what it asks for."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        bench = build_bench(seed, Path(folder))
        given = {"sensor.bandwidth": bench.truth["sensor.bandwidth"]}
        while needed := (found := survey([bench.capture], given)).findings.keys_that_are(
            Basis.NEEDED
        ):
            # It measures more once it knows the sample rate, and asks for the chirp last.
            asked = [key for key in needed if key == "sensor.sample_rate"]
            asked = asked or [key for key in needed if key != "sensor.chirp_duration"] or needed
            given |= {key: bench.truth[key] for key in asked}
        path = Path(folder, "init.yaml")
        path.write_text(to_config(found.findings, ""))
        config = load_config(path)
        best, ours = _score(bench, load_config(None, bench.truth)), _score(bench, config)
    values = found.findings.settings()
    guessed = found.findings.keys_that_are(Basis.GUESSED)
    measured = found.findings.keys_that_are(Basis.MEASURED)
    # Only a guess that is wrong, and that a range depends on, excuses a miss.
    named = [k for k in guessed if k != "sensor.linewidth" and _is_wrong(bench, k, values[k])]
    verdict = f"named {', '.join(named)}" if named else "missed"
    return {
        "bench": bench.summary,
        "asked": list(given),
        "mismeasured": [k for k in measured if _is_wrong(bench, k, values[k])],
        "true_config": best[0],
        "true_config_wrong": best[1],
        "init": ours[0],
        "wrong": ours[1],
        "velocity_is_negated": ours[2],
        "linewidth_ratio": None
        if "sensor.linewidth" in guessed
        else config.sensor.linewidth / bench.sensor.linewidth,
        "verdict": "good" if ours[0] >= GOOD_SHARE * best[0] else verdict,
    }


def _is_wrong(bench: HiddenBench, key: str, value: Any) -> bool:
    """The samples cannot tell which of two channels is I, or which chirp is the rising one."""
    truth, sensor = bench.truth.get(key), bench.sensor
    if key in ("capture.signal", "capture.quadrature"):
        return value not in map(bench.truth.get, ("capture.signal", "capture.quadrature"))
    if key == "capture.reference":
        return set(value.split(",")) != set(str(truth).split(","))
    if key == "sensor.trigger_delay":
        chirps = (value - sensor.trigger_delay) / sensor.chirp_duration
        return bool(abs(chirps - round(chirps)) > _TRIGGER_SLACK)
    if key == "sensor.linewidth":
        return not 1 / _LINEWIDTH_FACTOR < value / sensor.linewidth < _LINEWIDTH_FACTOR
    if key == "min_range":
        return not (truth and value < bench.range.min())
    if key == "max_echoes":
        return bool(value > 1 + bool(bench.truth["min_range"]))
    if isinstance(value, float) and isinstance(truth, float):
        return not math.isclose(value, truth, rel_tol=_TOLERANCE)
    return bool(value != truth)


def _score(bench: HiddenBench, config: Config) -> tuple[int, int, bool]:
    """Beams within a resolution cell, all other points, and whether speeds flip."""
    capture, gate = open_capture(bench.capture, config), config.estimator
    returns = estimate(
        capture.description.sensor,
        read_beams(capture),
        min_range=gate.min_range,
        max_range=gate.max_range,
        distance_only=gate.distance_only,
        max_echoes=gate.max_echoes,
        learn=True,
    )
    points = sum(int(echo.valid.sum()) for echo in returns.echoes)
    if len(bench.range) not in (1, len(returns.range)):
        return 0, points, False
    is_near = np.abs(returns.range - bench.range) < SPEED_OF_LIGHT / 2 / bench.sensor.bandwidth
    cell = to_velocity(bench.sensor, 1 / bench.sensor.chirp_duration)
    same, negated = (
        int(
            np.sum(
                is_near & (np.abs(sign * np.nan_to_num(returns.velocity) - bench.velocity) < cell)
            )
        )
        for sign in (1, -1)
    )
    return max(same, negated), points - max(same, negated), negated > same
