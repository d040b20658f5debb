"""The highest rate that the nodes carry, and what they cost beyond the estimator's own work."""

import functools
import math
from collections.abc import Callable, Iterator

from fmcw_lidar_ros.studies.benchmark import nodes
from fmcw_lidar_ros.studies.benchmark.nodes import Figures
from fmcw_lidar_ros.studies.benchmark.rows import Row
from fmcw_lidar_ros.studies.benchmark.workloads import STRONG_DB, Workload, first_scan, workload
from fmcw_lidar_ros.studies.benchmark.yardsticks import fft_baseline, times_a_beam

# Arrangement: whether it is one process, and the strong echoes a second that it should carry.
_ARRANGEMENTS = {"separate processes": (False, 100_000), "one process": (True, 250_000)}
_MAX_LATENCY_MS = 20
# Clouds this late show a growing backlog, which a longer run would turn into a loss.
_BACKLOG_MS = 100
_FIRST_LOAD = 0.5  # Of a core, in the bare estimator. It sets the first rate if there is no target.
_RUNS, _STEP = 5, 2.0  # A rate between two steps is then found to 9%.


def measure() -> Iterator[Row]:
    """Captures of strong echoes and of the highway at several rates, and then the demo."""
    strong = workload([STRONG_DB], nodes.COLUMNS * nodes.RINGS)
    yield from _capture_rows("strong", strong, has_targets=True)
    highway = {"scene": "highway", "scan.columns": nodes.COLUMNS, "scan.rings": nodes.RINGS}
    yield from _capture_rows("highway", first_scan(highway), has_targets=False)
    yield from _demo_rows("demo", nodes.run_demo(every_output=False))
    yield from _demo_rows("demo, all outputs", nodes.run_demo(every_output=True))


def endure(config: str | None) -> Iterator[Row]:
    """The demo for half an hour, with the parameter file `config` if there is one."""
    yield from _demo_rows("demo", nodes.endure(config))


def search(first: float, play: Callable[[float], Figures]) -> Iterator[tuple[float, Figures]]:
    """Step up or down until one rate is carried and another is not, then bisect.

    Rates are in beams a second, starting at `first`. Each is given with what `play` found at it.
    """
    rate, low, high = first, 0.0, math.inf
    for _ in range(_RUNS):
        found = play(rate)
        yield rate, found
        low, high = (rate, high) if is_carried(found) else (low, rate)
        rate = min(low * _STEP, math.sqrt(low * high)) if low else high / _STEP


def is_carried(found: Figures) -> bool:
    """Whether the nodes lost and skipped nothing, and built up no backlog."""
    missed = found["lost_scans"] + found["lost_beams"] + found["skipped_beams"]
    return not missed and found["latency_median_ms"] < _BACKLOG_MS


def _capture_rows(scene: str, load: Workload, has_targets: bool) -> Iterator[Row]:
    work = load.estimating()
    fit, baseline = times_a_beam([work], fft_baseline(load.sensor))
    detail = f"{fit:.1f} us a beam; {load.score(work.run())}"
    yield Row(f"{scene}: bare estimator", fit / baseline, "x FFT", detail)
    for arrangement, (one_process, target) in _ARRANGEMENTS.items():
        name, runs = f"{scene}, {arrangement}", {}
        first = target if has_targets else _FIRST_LOAD * 1e6 / fit
        for rate, found in search(first, functools.partial(nodes.play_capture, load, one_process)):
            runs[rate] = found
            yield Row(f"{name}: offered", rate, "beams/s", _outcome(found))
        best = max((rate for rate in runs if is_carried(runs[rate])), default=0.0)
        least = target if has_targets else None
        yield Row(f"{name}: none lost or skipped", best, "beams/s", at_least=least)
        if has_targets:
            p99, at = runs[target]["latency_p99_ms"], f"at {target:,} beams/s"
            yield Row(f"{name}: latency, p99", p99, "ms", at, at_most=_MAX_LATENCY_MS)
        if best:
            own = _microseconds(runs[best]) - fit
            detail = f"{own:.1f} us a beam beyond the bare estimator's, at {best:,.0f} beams/s"
            yield Row(f"{name}: nodes' own CPU", own / baseline, "x FFT", detail)
            yield from _memory_rows(name, runs[best])


def _outcome(found: Figures) -> str:
    lost = f"lost {found['lost_scans']:.0f} scans and {found['lost_beams']:.0f} beams"
    latency = f"{found['latency_median_ms']:.0f} ms, p99 {found['latency_p99_ms']:.0f} ms"
    cost = f"{_microseconds(found):.1f} us a beam on {_load(found)}"
    return f"{lost}, skipped {found['skipped_beams']:.0f}; {latency}; {cost}"


def _microseconds(found: Figures) -> float:
    """CPU time a beam, in all nodes."""
    return 1e6 * _cores(found) / found["beams_per_s"]


def _demo_rows(name: str, found: Figures) -> Iterator[Row]:
    load = f"{found['scans_per_s']:.2f} scans/s on {_load(found)}"
    yield Row(f"{name}: rate", found["beams_per_s"], "beams/s", load)
    yield Row(f"{name}: lost scans", found["lost_scans"], at_most=0)
    yield Row(f"{name}: lost beams", found["lost_beams"], at_most=0)
    yield Row(f"{name}: skipped beams", found["skipped_beams"])
    median = f"median {found['latency_median_ms']:.1f} ms"
    yield Row(f"{name}: latency, p99", found["latency_p99_ms"], "ms", median)
    yield from _memory_rows(name, found)


def _memory_rows(name: str, found: Figures) -> Iterator[Row]:
    for key, value in found.items():
        node = key.split("_")[0]
        if key.endswith("_peak_mb"):
            yield Row(f"{name}: {node}'s peak memory", value, "MB", at_most=500)
        elif key.endswith("_growth_mb"):
            spread = f"all readings within {found[f'{node}_spread_mb']:.0f} MB"
            yield Row(f"{name}: {node}'s growth after a minute", value, "MB", spread)


def _load(found: Figures) -> str:
    stolen = f", {found['stolen']:.2f} stolen by the host" if found["stolen"] >= 0.005 else ""
    return f"{_cores(found):.2f} cores{stolen}"


def _cores(found: Figures) -> float:
    return sum(value for key, value in found.items() if key.endswith("_cores"))
