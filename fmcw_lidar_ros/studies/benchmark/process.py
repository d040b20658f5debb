"""How near `process` comes to the bare estimator's rate, and its memory on a longer file."""

import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fmcw_lidar_ros import Estimator
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.studies.benchmark.child import Run, run_command
from fmcw_lidar_ros.studies.benchmark.rows import Row
from fmcw_lidar_ros.studies.benchmark.workloads import STRONG_DB, workload, write_capture
from fmcw_lidar_ros.studies.timing import best_times

_SCANS, _LONGER, _ROUNDS = 5, 10, 3
_OUTPUTS = {"csv": "points.csv", "npy": "points.npy", "pcd": "points.pcd", "bag": "points"}


def measure() -> Iterator[Row]:
    """On strong echoes and all cores. Rates are those that `process` prints, without start-up."""
    pattern = ScanPattern()
    strong = workload([STRONG_DB], _SCANS * pattern.beams)
    estimator, samples = Estimator(strong.sensor), strong.beams.samples
    (seconds,) = best_times(lambda: estimator.estimate(samples), clock=time.perf_counter)
    bare = len(samples) / seconds
    yield Row("bare estimator", bare, "beams/s")
    with tempfile.TemporaryDirectory() as name:
        folder, scans = Path(name), np.split(samples, _SCANS)
        write_capture(folder / "short", strong.sensor, pattern, scans)
        write_capture(folder / "long", strong.sensor, pattern, scans * _LONGER)
        for kind, output in _OUTPUTS.items():
            rate = max(_rate(_process("long", output, folder)) for _ in range(_ROUNDS))
            detail = f"{rate:,.0f} beams/s"
            yield Row(f"to {kind}, of that rate", rate / bare, "x", detail, at_least=0.7)
        short, long = (_process(each, "points.csv", folder).peak_mb for each in ("short", "long"))
    sizes = f"{long:.0f} MB and {short:.0f} MB"
    yield Row("memory for ten times the file", long / short, "x", sizes, at_most=1.05)


def _process(capture: str, output: str, folder: Path) -> Run:
    return run_command(f"process {capture} -o {output} --overwrite", folder)


def _rate(run: Run) -> float:
    (rate,) = re.findall(r"([\d,]+) beams/s", run.output)
    return float(rate.replace(",", ""))
