"""fmcw-lidar reproduce: the paper's figures and tables, and ours beyond them."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fmcw_lidar_ros.formats.output_path import make_room, whole_file
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import naming, read_text
from fmcw_lidar_ros.inputs.versions import check_version
from fmcw_lidar_ros.studies.reproduce import (
    bounds,
    calibration,
    distance,
    flaws,
    hidden,
    joint,
    learning,
    snr,
    timing,
)

VERSION = 1

STUDIES: dict[str, Callable[[float, Path], dict[str, Any]]] = {
    "bounds": bounds.run,
    "distance": distance.run,
    "joint": joint.run,
    "snr": snr.run,
    "calibration": calibration.run,
    "flaws": flaws.run,
    "learning": learning.run,
    "init": hidden.run,
    "timing": timing.run,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=True, help="folder for the figures and results.json"
    )
    parser.add_argument(
        "--only", choices=STUDIES, help="run one study, and keep the folder's other results"
    )
    parser.add_argument(
        "--trials",
        type=float,
        default=1.0,
        metavar="FACTOR",
        help="run this many times the default number of trials, 0.01 to 1000",
    )


def run(args: argparse.Namespace) -> None:
    if not 0.01 <= args.trials <= 1000:
        raise InputError(f"--trials is a factor on the default, 0.01 to 1000, not {args.trials:g}")
    path = args.output / "results.json"
    make_room(path, overwrite=True)
    results: dict[str, Any] = {"version": VERSION, "trials_factor": {}}
    if path.exists():
        results = _read(path)
    _write(path, results)  # Shows a folder that cannot be written before the long work does.
    for name in [args.only] if args.only else STUDIES:
        results |= STUDIES[name](args.trials, args.output)
        results["trials_factor"][name] = args.trials
        _write(path, results)
    print(f"\nWrote {path} and the figures beside it")


def _read(path: Path) -> dict[str, Any]:
    try:
        results = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError):
        results = None
    with naming(path):
        if isinstance(results, dict):
            check_version(results.get("version"), VERSION, "the results")
            if isinstance(results.get("trials_factor"), dict):
                return results
        raise InputError("this was not written by 'reproduce'; choose another folder")


def _write(path: Path, results: dict[str, Any]) -> None:
    # JSON has no NaN, so a figure that no trial gave is null.
    plain = json.loads(json.dumps(results), parse_constant=lambda _: None)
    with whole_file(path) as new:
        new.write_text(json.dumps(plain, indent=1) + "\n")
