"""Throughput, loss, latency and memory of the nodes, run as real processes."""

import collections
import math
import os
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.formats.point_cloud import stamp_ns
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.ros.launch.session import Session
from fmcw_lidar_ros.ros.launch.wiring import (
    NodeProcess,
    gather,
    plan_sensor,
    plan_simulation,
)
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.studies.benchmark.workloads import Workload, write_capture

_SETTLING_TIME, _PLAY_SECONDS, _DEMO_SECONDS, _ENDURANCE_SECONDS = 2.0, 5.0, 15.0, 1800.0
COLUMNS, RINGS = 500, 40  # Of all scans in a capture: 64 MB, too much for a CPU's cache.
_LEAST_SCAN_RATE = 10.0
_START_LIMIT = 300.0  # It may have to compile.

Figures = dict[str, float]
"""What one run measured. A name ends in its unit, and may begin with that of a node."""


def play_capture(load: Workload, one_process: bool, rate: float) -> Figures:
    """Offer a file to the driver and the estimator, at a rate in beams a second.

    The file itself has that rate, since the time for a weak echo's search follows its pattern.
    """
    columns = min(math.ceil(rate / (_LEAST_SCAN_RATE * RINGS)), COLUMNS // 2)
    pattern = ScanPattern(rate=rate / (columns * RINGS), columns=columns, rings=RINGS)
    # Scans take the columns in turn, so that each sees all of a scene.
    samples = load.beams.samples.reshape(COLUMNS, RINGS, -1, 2)
    taken = np.arange(columns) * COLUMNS // columns
    scans = (np.concatenate(samples[first + taken]) for first in range(COLUMNS // columns))
    with tempfile.TemporaryDirectory() as folder:
        capture = write_capture(Path(folder, "capture"), load.sensor, pattern, scans)
        given = {"source": str(capture), "loop": True}
        return _watch(plan_sensor(given, _namespace(), one_process), pattern, _PLAY_SECONDS)


def run_demo(every_output: bool) -> Figures:
    """Watch the demo's nodes, with a subscriber to `points` alone or to every output."""
    plans = plan_simulation({}, _namespace())
    return _watch(plans, ScanPattern(), _DEMO_SECONDS, every_output)


def endure(config: str | None) -> Figures:
    """Run the demo's nodes for long, and print their memory and losses each minute."""
    namespace = _namespace()
    plans = plan_simulation(gather(config, {}, namespace), namespace)
    return _watch(plans, load_config(config).scan, _ENDURANCE_SECONDS)


def _namespace() -> str:
    return f"/benchmark_{os.getpid()}"


def _watch(
    plans: Sequence[NodeProcess],
    pattern: ScanPattern,
    seconds: float,
    every_output: bool = False,
) -> Figures:
    """Latency runs from when a scan's last beam was due to when a subscriber has the cloud."""
    stamps: list[int] = []
    delays: list[int] = []

    def on_cloud(message: Any) -> None:
        stamps.append(stamp_ns(message.header))
        delays.append(time.time_ns() - stamps[-1])

    with Session("benchmark", plans, plans[0].namespace) as session:
        from fmcw_lidar_ros.ros.nodes.monitor import Reports, drain_outputs, watch_points

        reports = Reports(session.node)
        watch_points(session.node, on_cloud)
        if every_output:
            drain_outputs(session.node)
        session.wait(_START_LIMIT, until=lambda: bool(stamps) and "estimator" in reports.figures)
        _keep_watching(session, _SETTLING_TIME)
        if not stamps:
            raise InputError(f"no cloud came within {_START_LIMIT:g} s")
        del stamps[:], delays[:]
        before, began = reports.figures["estimator"], time.monotonic()
        cpu_before, stolen_before = _usage(session)[0], _stolen_seconds()
        minutes: list[Figures] = []
        while (left := began + seconds - time.monotonic()) > 0:
            _keep_watching(session, min(left, 60.0))
            cpu, memory, peak = _usage(session)
            minutes.append(memory)
            if seconds > 60:
                _print_progress(time.monotonic() - began, memory, reports.figures["estimator"])
        took, after = time.monotonic() - began, reports.figures["estimator"]
        stolen = _stolen_seconds() - stolen_before
    if len(stamps) < 2:
        raise InputError(f"only {len(stamps)} clouds came in {seconds:g} s")
    grew = collections.Counter({key: after[key] - before[key] for key in after})
    period_ns = 1e9 / pattern.rate
    latency = (np.array(delays) - period_ns * (1 - 1 / pattern.beams)) / 1e6
    rate = (len(stamps) - 1) * 1e9 / (stamps[-1] - stamps[0])
    return {
        "scans_per_s": rate,
        "beams_per_s": rate * grew["beams"] / max(grew["scans"], 1),
        "lost_scans": float(np.maximum(np.round(np.diff(stamps) / period_ns) - 1, 0).sum()),
        "lost_beams": grew["lost_beams"],
        "skipped_beams": grew["skipped_beams"],
        "latency_median_ms": float(np.median(latency)),
        "latency_p99_ms": float(np.percentile(latency, 99)),
        "stolen": stolen / took,
        **{f"{node}_cores": (cpu[node] - cpu_before[node]) / took for node in cpu},
        **{f"{node}_peak_mb": peak[node] for node in peak},
        **{f"{n}_growth_mb": memory[n] - minutes[0][n] for n in memory if seconds > 60},
        **{f"{n}_spread_mb": np.ptp([m[n] for m in minutes]) for n in memory if seconds > 60},
    }


def _keep_watching(session: Session, seconds: float) -> None:
    if not session.wait(seconds):
        raise KeyboardInterrupt


def _usage(session: Session) -> tuple[Figures, Figures, Figures]:
    """Each process's CPU seconds, the megabytes that it has allocated, and its resident peak.

    The peak also counts libraries, and the shared memory that DDS sets aside at the start.
    """
    cpu, memory, peak = {}, {}, {}
    for child, plan in session.children.items():
        node, folder = plan.executable.removesuffix("_node"), Path(f"/proc/{child.pid}")
        user, system = (folder / "stat").read_text().rpartition(")")[2].split()[11:13]
        cpu[node] = (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
        status = dict(line.split(":", 1) for line in (folder / "status").read_text().splitlines())
        memory[node], peak[node] = (
            int(status[key].split()[0]) * 1024 / 1e6 for key in ("RssAnon", "VmHWM")
        )
    return cpu, memory, peak


def _stolen_seconds() -> float:
    """CPU time that the host of a virtual machine has given to others."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def _print_progress(seconds: float, memory: Figures, totals: Mapping[str, float]) -> None:
    sizes = "  ".join(f"{node} {size:.1f} MB" for node, size in memory.items())
    lost = totals["lost_scans"] + totals["dropped_scans"]
    counts = f"{totals['scans']:.0f} scans, {lost:.0f} lost after the driver"
    print(f"{seconds / 60:3.0f} min  {counts}  {sizes}", flush=True)
