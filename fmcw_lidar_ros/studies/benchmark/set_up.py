"""What constructing an estimator costs in a new process: the first compile, time and memory."""

import tempfile
from collections.abc import Iterator

from fmcw_lidar_ros.studies.benchmark.child import Run, run_python
from fmcw_lidar_ros.studies.benchmark.rows import Row

_CODE = """
import time
from fmcw_lidar_ros import Estimator, Sensor
start = time.perf_counter()
Estimator(Sensor({}))
print(time.perf_counter() - start)
"""


def measure() -> Iterator[Row]:
    """The seconds leave out the imports."""
    with tempfile.TemporaryDirectory() as cache:
        seconds, run = _construct("", cache)
        detail = f"{run.cpu_seconds:.0f} s of CPU time, {run.peak_mb:.0f} MB"
        yield Row("first compile, with an empty cache", seconds, "s", detail, at_most=60)
        seconds, _ = _construct("real_valued=True, reference_delay=2e-7", cache)
        yield Row("then for real samples with a reference", seconds, "s")
        yield Row("once compiled", _construct("", cache)[0], "s")
        for name, sensor in (("100 periods", "periods=100"), ("one period", "chirp_duration=2e-4")):
            seconds, run = _construct(sensor, cache)
            detail = f"{seconds:.1f} s"
            yield Row(f"80,000 samples in {name}", run.peak_mb, "MB", detail, at_most=500)


def _construct(arguments: str, cache: str) -> tuple[float, Run]:
    run = run_python(_CODE.format(arguments), NUMBA_CACHE_DIR=cache)
    return float(run.output.split()[0]), run
