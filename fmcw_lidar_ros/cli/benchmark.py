"""`fmcw-lidar benchmark`: run the measurements and print each figure beside its target."""

import argparse
import importlib.util
from collections.abc import Callable, Iterator

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.studies.benchmark import (
    benches,
    estimator,
    false_alarms,
    machine,
    set_up,
    simulator,
)
from fmcw_lidar_ros.studies.benchmark.timing import Row
from fmcw_lidar_ros.studies.benchmark.yardsticks import has_tuned_fft


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only",
        choices=[*_SPEED_PARTS, "benches", "false_alarms", "endurance"],
        help="run one part; benches, false_alarms (minutes each) and "
        "endurance (half an hour) run only if named",
    )
    parser.add_argument("--config", metavar="FILE", help="parameters for the endurance run")


def run(args: argparse.Namespace) -> None:
    if args.config and args.only != "endurance":
        raise InputError("--config goes with --only endurance; the other parts have fixed settings")
    parts = _SPEED_PARTS | {
        "benches": benches.measure,
        "false_alarms": false_alarms.measure,
        "endurance": lambda: _endurance(args.config),
    }
    print(f"{machine.describe()}. Keep the machine idle.")
    for name in [args.only] if args.only else _SPEED_PARTS:
        print(f"\n{name}", flush=True)
        if name == "nodes" and not args.only and not importlib.util.find_spec("rclpy"):
            print("  left out: rclpy is not installed")
            continue
        if name == "estimator" and not has_tuned_fft():
            print("  the tuned FFT is left out: it needs 'pip install pyfftw'")
        for row in parts[name]():
            print(_format(row), flush=True)


def _format(row: Row) -> str:
    figure = f"{row.value:,.0f}" if abs(row.value) >= 100 else f"{row.value:.3g}"
    target = ""
    if row.at_most is not None:
        target = f"<= {row.at_most:,g} {'met' if row.value <= row.at_most else 'MISSED'}"
    elif row.at_least is not None:
        target = f">= {row.at_least:,g} {'met' if row.value >= row.at_least else 'MISSED'}"
    return f"  {row.name:<50}{figure:>8} {row.unit:<8}{target:<14}  {row.detail}".rstrip()


def _process() -> Iterator[Row]:
    from fmcw_lidar_ros.studies.benchmark.process import measure

    found = measure()
    yield Row("bare estimator", found["estimator_beams_per_s"], "beams/s")
    for output in ("csv", "npy", "pcd", "bag"):
        share, rate = found[f"{output}_share_of_estimator"], found[f"{output}_beams_per_s"]
        yield Row(f"to {output}, of that rate", share, "x", f"{rate:,.0f} beams/s", at_least=0.7)
    sizes = f"{found['long_peak_mb']:.0f} MB and {found['short_peak_mb']:.0f} MB"
    yield Row("memory for ten times the file", found["memory_ratio"], "x", sizes, at_most=1.05)


def _nodes() -> Iterator[Row]:
    from fmcw_lidar_ros.studies.benchmark.node_rates import measure

    yield from measure()


def _endurance(config: str | None) -> Iterator[Row]:
    from fmcw_lidar_ros.studies.benchmark.node_rates import endure

    yield from endure(config)


_SPEED_PARTS: dict[str, Callable[[], Iterator[Row]]] = {
    "estimator": estimator.measure,
    "set_up": set_up.measure,
    "simulator": simulator.measure,
    "process": _process,
    "nodes": _nodes,
}
