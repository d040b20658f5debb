"""Deal batches of beams to threads: all for a strong echo first, then the rest while time lasts."""

import math
import os
import queue
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation._iff import _beams as beams
from fmcw_lidar_ros.estimation._iff._conditioning import Source
from fmcw_lidar_ros.estimation._iff._guess import EMPTY, FOUND
from fmcw_lidar_ros.estimation._iff._plan import make_plan, workspace_for
from fmcw_lidar_ros.estimation._iff._workspace import Workspace
from fmcw_lidar_ros.estimation._method import EstimatorSettings, Fit
from fmcw_lidar_ros.model._ambiguity import refusal
from fmcw_lidar_ros.model._errors import InputError
from fmcw_lidar_ros.model._sensor import Sensor

# Samples in a thread's batch: enough to pay for waking it, few enough to end near a deadline.
_STRONG_BATCH = 400_000
_WEAK_BATCH = 25_000

_NO_SAMPLES: list[Any] = [np.frombuffer(b"", kind) for kind in (np.int16, np.float32, np.float64)]


class Iff:
    def __init__(self, sensor: Sensor, settings: EstimatorSettings) -> None:
        if reason := refusal(sensor, "iff"):
            raise InputError(reason)
        self._sample_rate = sensor.sample_rate
        self._plan = make_plan(sensor, settings)
        self._threads = settings.threads or _cores()
        self._pool = ThreadPoolExecutor(max(1, self._threads - 1), "iff")
        self._idle: queue.SimpleQueue[Workspace] = queue.SimpleQueue()
        # Compile or load the kernel before data comes.
        self.fit(np.zeros((1, self._plan.geometry.samples, 2), np.int16), None, math.inf)

    def fit(self, iq: NDArray[Any], sum_channel: NDArray[Any] | None, deadline: float) -> Fit:
        source = _flatten(iq)
        results = np.full((beams.VERDICT + 1, len(iq)), np.nan)

        def run(weak: bool, batches: Iterator[Any], until: float) -> None:
            work = self._workspace()
            while time.monotonic() < until and (batch := next(batches, None)) is not None:
                beams.fit_beams(source, batch, weak, self._plan, work, results)
            self._idle.put(work)

        def share(weak: bool, which: Any, size: int, until: float) -> None:
            size = max(size // iq.shape[1], 1 if until < math.inf else len(which) // 64, 1)
            batches = [which[start : start + size] for start in range(0, len(which), size)]
            job = (run, weak, iter(batches), until)
            others = [self._pool.submit(*job) for _ in batches[1 : self._threads]]
            run(*job[1:])
            for other in others:
                other.result()

        share(False, np.arange(len(iq)), _STRONG_BATCH, math.inf)
        verdict = results[beams.VERDICT]
        undecided = np.flatnonzero((verdict > EMPTY) & (verdict < FOUND))
        if undecided.size:
            share(True, undecided[np.argsort(-verdict[undecided])], _WEAK_BATCH, deadline)
        found, rate = verdict == FOUND, self._sample_rate
        return Fit(
            delay=results[beams.DELAY] / rate,
            doppler=results[beams.DOPPLER] * rate,
            delay_std=results[beams.DELAY_STD] / rate,
            doppler_std=results[beams.DOPPLER_STD] * rate,
            snr=results[beams.SNR],
            amplitude=results[beams.AMPLITUDE],
            valid=found,
            skipped=(verdict > EMPTY) & ~found,
        )

    def _workspace(self) -> Workspace:
        try:
            return self._idle.get_nowait()
        except queue.Empty:
            return workspace_for(self._plan)


def _flatten(iq: NDArray[Any]) -> Source:
    """View the beams as one run of values and a stride, so that table rows need no copy."""
    size = iq.itemsize
    if iq.strides[1:] != (2 * size, size) or iq.strides[0] <= 0 or not iq.flags.aligned:
        iq = np.array(iq, order="C")
    stride = iq.strides[0] // size
    length = (len(iq) - 1) * stride + 2 * iq.shape[1] if len(iq) else 0
    values: Any = as_strided(iq, (length,), (size,), writeable=False)
    integers, singles, doubles = (
        values if none.dtype == iq.dtype else none for none in _NO_SAMPLES
    )
    return Source(integers, singles, doubles, stride)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
