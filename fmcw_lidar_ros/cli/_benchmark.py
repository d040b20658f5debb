"""`fmcw-lidar benchmark`: run the measurements and print each figure beside its target."""

import argparse
import importlib.util
import os
from collections.abc import Callable, Iterator

import llvmlite.binding

from fmcw_lidar_ros.cli import _benchmark_kernels as kernels
from fmcw_lidar_ros.cli._benchmark_kernels import Row
from fmcw_lidar_ros.model._errors import InputError

_NODE_SECONDS = 10.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only",
        choices=[*_SPEED_PARTS, "false_alarms", "endurance"],
        help="run one part; false_alarms (minutes) and endurance (half an hour) run only if named",
    )
    parser.add_argument("--config", metavar="FILE", help="parameters for the endurance run")


def run(args: argparse.Namespace) -> None:
    if args.config and args.only != "endurance":
        raise InputError("--config goes with --only endurance; the other parts have fixed settings")
    parts = _SPEED_PARTS | {
        "false_alarms": kernels.false_alarms,
        "endurance": lambda: _endurance(args.config),
    }
    print(f"{os.cpu_count()} cores, {llvmlite.binding.get_host_cpu_name()}. Keep them idle.")
    for name in [args.only] if args.only else _SPEED_PARTS:
        print(f"\n{name}", flush=True)
        if name == "nodes" and not args.only and not importlib.util.find_spec("rclpy"):
            print("  left out: rclpy is not installed")
            continue
        for row in parts[name]():
            print(_format(row), flush=True)


def _format(row: Row) -> str:
    figure = f"{row.value:,.0f}" if abs(row.value) >= 100 else f"{row.value:.3g}"
    target = ""
    if row.at_most is not None:
        target = f"<= {row.at_most:,g} {'met' if row.value <= row.at_most else 'MISSED'}"
    elif row.at_least is not None:
        target = f">= {row.at_least:,g} {'met' if row.value >= row.at_least else 'MISSED'}"
    return f"  {row.name:<44}{figure:>9} {row.unit:<8}{target:<19}{row.detail}".rstrip()


def _process() -> Iterator[Row]:
    from fmcw_lidar_ros.cli._benchmark_process import measure

    found = measure()
    yield Row("bare estimator", found["estimator_beams_per_s"], "beams/s")
    for output in ("csv", "npy", "pcd", "bag"):
        share, rate = found[f"{output}_share_of_estimator"], found[f"{output}_beams_per_s"]
        yield Row(f"to {output}, of that rate", share, "x", f"{rate:,.0f} beams/s", at_least=0.7)
    sizes = f"{found['long_peak_mb']:.0f} MB and {found['short_peak_mb']:.0f} MB"
    yield Row("memory for ten times the file", found["memory_ratio"], "x", sizes, at_most=1.05)


def _nodes() -> Iterator[Row]:
    from fmcw_lidar_ros.cli._benchmark_nodes import measure

    for name, found in measure(_NODE_SECONDS).items():
        yield from _node_rows(name.replace("_", " "), found, live=name == "demo")


def _endurance(config: str | None) -> Iterator[Row]:
    from fmcw_lidar_ros.cli._benchmark_nodes import endure

    yield from _node_rows("demo", endure(config), live=True)


def _node_rows(name: str, found: dict[str, float], live: bool) -> Iterator[Row]:
    cores = sum(value for key, value in found.items() if key.endswith("_cores"))
    load = f"{found['scans_per_s']:.2f} scans/s on {cores:.2f} cores"
    yield Row(f"{name}: rate", found["beams_per_s"], "beams/s", load)
    yield Row(f"{name}: lost scans", found["lost_scans"], at_most=0)
    yield Row(f"{name}: lost beams", found["lost_beams"], at_most=0)
    median = f"median {found['latency_median_ms']:.1f} ms"
    latency = found["latency_p99_ms"]
    yield Row(f"{name}: latency, 99th percentile", latency, "ms", median, None if live else 20)
    for key, value in found.items():
        node = key.split("_")[0]
        if key.endswith("_peak_mb"):
            yield Row(f"{name}: {node}'s peak memory", value, "MB", at_most=500)
        elif key.endswith("_growth_mb"):
            yield Row(f"{name}: {node}'s growth after a minute", value, "MB")
        elif key == "first_cloud_s":
            yield Row(f"{name}: first cloud", value, "s", at_most=5)


_SPEED_PARTS: dict[str, Callable[[], Iterator[Row]]] = {
    "estimator": kernels.estimator,
    "simulator": kernels.simulator,
    "process": _process,
    "nodes": _nodes,
}
