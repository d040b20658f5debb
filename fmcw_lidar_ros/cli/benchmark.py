"""`fmcw-lidar benchmark`: run the measurements and print each figure beside its target."""

import argparse
import importlib.util
import os
from collections.abc import Callable, Iterator

import llvmlite.binding

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.studies.benchmark import benches, kernels
from fmcw_lidar_ros.studies.benchmark.kernels import Row

# Arrangement: whether it is one process, and the beams a second that it should carry.
_ARRANGEMENTS = {"separate processes": (False, 100_000), "one process": (True, 250_000)}
_LOWER_OFFERS = (0.9, 0.8, 0.7, 0.6, 0.5, 0.25)  # Tried in turn, if that rate is missed.
_MAX_LATENCY_MS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only",
        choices=[*_SPEED_PARTS, "benches", "false_alarms", "endurance"],
        help="run one part; benches, false_alarms (minutes each) and "
        " endurance (half an hour) run only if named",
    )
    parser.add_argument("--config", metavar="FILE", help="parameters for the endurance run")


def run(args: argparse.Namespace) -> None:
    if args.config and args.only != "endurance":
        raise InputError("--config goes with --only endurance; the other parts have fixed settings")
    parts = _SPEED_PARTS | {
        "benches": benches.measure,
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
    remarks = "  ".join(filter(None, (target, row.detail)))
    return f"  {row.name:<46}{figure:>9} {row.unit:<8}{remarks}".rstrip()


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
    from fmcw_lidar_ros.studies.benchmark import nodes

    for name, (one_process, target) in _ARRANGEMENTS.items():
        offers = [target * share for share in (1.0, *_LOWER_OFFERS)]
        yield from _highest_rates(name, target, nodes.play_capture(one_process, offers))
    yield from _demo_rows("demo", nodes.run_demo(every_output=False))
    yield from _demo_rows("demo, all outputs", nodes.run_demo(every_output=True))
    yield Row("demo: first cloud", nodes.time_first_cloud(), "s", at_most=5)


def _endurance(config: str | None) -> Iterator[Row]:
    from fmcw_lidar_ros.studies.benchmark.nodes import endure

    yield from _demo_rows("demo", endure(config))


def _highest_rates(
    name: str, target: float, runs: Iterator[tuple[float, dict[str, float]]]
) -> Iterator[Row]:
    """Report each run, down to the first that loses nothing and is on time."""
    whole = prompt = 0.0
    for offered, found in runs:
        cost = 1e6 * _cores(found) / found["beams_per_s"]
        lost = f"lost {found['lost_scans']:.0f} scans and {found['lost_beams']:.0f} beams"
        latency = f"{found['latency_median_ms']:.0f} ms, p99 {found['latency_p99_ms']:.0f} ms"
        detail = f"{lost}; {latency}; {_load(found)}"
        ratio = cost / kernels.fft_baseline()
        yield Row(f"{name}: CPU at {offered:,.0f} beams/s", ratio, "x FFT", detail)
        if not found["lost_scans"] and not found["lost_beams"]:
            if not whole:
                yield from _memory_rows(name, found)
            whole = whole or offered
            if found["latency_p99_ms"] <= _MAX_LATENCY_MS:
                prompt = offered
                break
    yield Row(f"{name}: without loss", whole, "beams/s", at_least=target)
    yield Row(f"{name}: and p99 within {_MAX_LATENCY_MS} ms", prompt, "beams/s", at_least=target)


def _demo_rows(name: str, found: dict[str, float]) -> Iterator[Row]:
    load = f"{found['scans_per_s']:.2f} scans/s on {_load(found)}"
    yield Row(f"{name}: rate", found["beams_per_s"], "beams/s", load)
    yield Row(f"{name}: lost scans", found["lost_scans"], at_most=0)
    yield Row(f"{name}: lost beams", found["lost_beams"], at_most=0)
    median = f"median {found['latency_median_ms']:.1f} ms"
    yield Row(f"{name}: latency, p99", found["latency_p99_ms"], "ms", median)
    yield from _memory_rows(name, found)


def _memory_rows(name: str, found: dict[str, float]) -> Iterator[Row]:
    for key, value in found.items():
        node = key.split("_")[0]
        if key.endswith("_peak_mb"):
            yield Row(f"{name}: {node}'s peak memory", value, "MB", at_most=500)
        elif key.endswith("_growth_mb"):
            spread = f"all readings within {found[f'{node}_spread_mb']:.0f} MB"
            yield Row(f"{name}: {node}'s growth after a minute", value, "MB", spread)


def _load(found: dict[str, float]) -> str:
    stolen = f", {found['stolen']:.2f} stolen by the host" if found["stolen"] >= 0.005 else ""
    return f"{_cores(found):.2f} cores{stolen}"


def _cores(found: dict[str, float]) -> float:
    return sum(value for key, value in found.items() if key.endswith("_cores"))


_SPEED_PARTS: dict[str, Callable[[], Iterator[Row]]] = {
    "estimator": kernels.estimator,
    "simulator": kernels.simulator,
    "process": _process,
    "nodes": _nodes,
}
