"""`fmcw-lidar benchmark`: run the measurements and print each figure beside its target."""

import argparse
import importlib.util

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.studies.benchmark import (
    benches,
    commands,
    estimator,
    false_alarms,
    machine,
    node_rates,
    process,
    set_up,
    simulator,
)
from fmcw_lidar_ros.studies.benchmark.rows import print_rows
from fmcw_lidar_ros.studies.benchmark.yardsticks import has_tuned_fft

_PARTS = {
    "estimator": estimator.measure,
    "benches": benches.measure,
    "set_up": set_up.measure,
    "simulator": simulator.measure,
    "commands": commands.measure,
    "process": process.measure,
    "nodes": node_rates.measure,
    "false_alarms": false_alarms.measure,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only",
        choices=[*_PARTS, "endurance"],
        help="run one part; false_alarms (minutes) and endurance (half an hour) run only if named",
    )
    parser.add_argument("--config", metavar="FILE", help="parameters for the endurance run")


def run(args: argparse.Namespace) -> None:
    if args.config and args.only != "endurance":
        raise InputError("--config goes with --only endurance; the other parts have fixed settings")
    parts = _PARTS | {"endurance": lambda: node_rates.endure(args.config)}
    names = [args.only] if args.only else [name for name in _PARTS if name != "false_alarms"]
    print(f"{machine.describe()}. Keep the machine idle.")
    if {"estimator", "benches"} & set(names) and not has_tuned_fft():
        print("The tuned FFT is left out: it needs 'pip install pyfftw'.")
    if not args.only and not importlib.util.find_spec("rclpy"):
        print("The nodes are left out: rclpy is not installed.")
        names.remove("nodes")
    for name in names:
        print_rows(name, parts[name]())
