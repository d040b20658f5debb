"""`python -m fmcw_lidar_ros.studies.tracking`: print a row of figures for each scene."""

import argparse
import collections
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.config.simulation import build_simulator
from fmcw_lidar_ros.plots.progress import with_progress
from fmcw_lidar_ros.studies.tables import print_table
from fmcw_lidar_ros.studies.tracking.drives import drive, random_town
from fmcw_lidar_ros.studies.tracking.scores import score_kiss_icp, score_tracker

ROUGH = {"sway.pitch_deg": 1.0, "sway.roll_deg": 1.5, "receiver.doppler_bias": 0.05}
_HEADER = ["Scene", "Path, m", "Error", "Deviations", "Recall", "Velocity error, m/s"]
_HEADER += ["Duplicates", "False", "ms", "KISS-ICP's error", "Its ms"]


def main() -> None:
    parser = argparse.ArgumentParser(description="Score the tracker on simulated drives.")
    parser.add_argument("scenes", nargs="+", help="names or files; town is random, by the seed")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--scans", type=int, default=200)
    parser.add_argument("--iq", action="store_true", help="go through I/Q and the estimator")
    parser.add_argument("--rough", action="store_true", help="add pitch, roll and a Doppler bias")
    parser.add_argument("--imu", action="store_true", help="give the tracker a gyro")
    parser.add_argument("--kiss", action="store_true", help="run KISS-ICP on the first seed too")
    args = parser.parse_args()
    rows = [
        [Path(scene).stem, *_cells([_run(scene, seed, args) for seed in args.seeds])]
        for scene in with_progress(args.scenes)
    ]
    print_table("The tracker against the truth", _HEADER, rows)


def _run(scene: str, seed: int, args: argparse.Namespace) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        if scene == "town":
            scene = f"{folder}/town.yaml"
            Path(scene).write_text(yaml.safe_dump(random_town(seed)))
        config = load_config(None, {"scene": scene, "seed": seed, **(ROUGH if args.rough else {})})
        simulator = build_simulator(config)
    steps = list(drive(simulator, config, args.scans, args.iq))
    kiss = score_kiss_icp(simulator, steps) if args.kiss and seed == args.seeds[0] else None
    return score_tracker(simulator, steps, args.imu) | {"kiss": kiss}


def _cells(runs: list[dict[str, Any]]) -> list[str]:
    """The path's figures are the worst of the seeds, and those of objects are pooled."""
    counts: collections.Counter[str] = sum((run["counts"] for run in runs), collections.Counter())
    misses, kiss = [miss for run in runs for miss in run["misses"]], runs[0]["kiss"]
    reported = max(counts["reported"], 1)
    return [
        f"{np.mean([run['path'] for run in runs]):.0f}",
        _share(max(runs, key=lambda run: run["error"] / max(run["path"], 1))),
        f"{max(run['sigmas'] for run in runs):.1f}",
        f"{counts['found'] / counts['true']:.1%}" if counts["true"] else "",
        "{:.2f}, {:.2f}".format(*np.percentile(misses, [50, 95])) if misses else "",
        f"{counts['duplicates'] / reported:.1%}",
        f"{counts['false'] / reported:.1%}",
        f"{runs[0]['ms']:.1f}",
        *([_share(kiss), f"{kiss['ms']:.1f}"] if kiss else ["", ""]),
    ]


def _share(run: dict[str, Any]) -> str:
    return f"{run['error'] / run['path']:.2%}" if run["path"] > 1 else f"{run['error']:.3f} m"


if __name__ == "__main__":
    main()
