"""What constructing an estimator costs in a new process: the first compile, time and memory."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from fmcw_lidar_ros.studies.benchmark.timing import Row

_CHILD = """
import os, time
from fmcw_lidar_ros import Estimator, Sensor
start = time.perf_counter()
Estimator(Sensor({}))
print(time.perf_counter() - start, sum(os.times()[:4]))
status = dict(line.split(":", 1) for line in open("/proc/self/status"))
print(int(status["VmHWM"].split()[0]) * 1024 / 1e6)
"""


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        seconds, cpu, megabytes = _construct("", cache)
        detail = f"{cpu:.0f} s of CPU time, {megabytes:.0f} MB"
        yield Row("first compile, with an empty cache", seconds, "s", detail, at_most=60)
        seconds = _construct("real_valued=True, reference_delay=2e-7", cache)[0]
        yield Row("then for real samples with a reference", seconds, "s")
        yield Row("once compiled", _construct("", cache)[0], "s")
        for name, sensor in (("100 periods", "periods=100"), ("one period", "chirp_duration=2e-4")):
            seconds, _, megabytes = _construct(sensor, cache)
            yield Row(f"80,000 samples in {name}", megabytes, "MB", f"{seconds:.1f} s", at_most=500)


def _construct(arguments: str, cache: str) -> list[float]:
    """Seconds on the clock, CPU seconds of the whole process, and its peak megabytes."""
    command = [sys.executable, "-c", _CHILD.format(arguments)]
    output = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    return [float(word) for word in output.split()]
