"""Deal batches of beams to threads: all for a strong echo first, then the rest while time lasts."""

import math
import os
import queue
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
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
from fmcw_lidar_ros.model._sweeps import Floats

# Samples in a thread's batch: enough to pay for waking it, few enough to end near a deadline.
_STRONG_BATCH = 100_000
_WEAK_BATCH = 12_000
_BATCHES_PER_THREAD = 32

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
        # Ready before data comes. Called directly, it spares Numba a look at each type.
        no_beams = _flatten(np.zeros((0, 1, 2), np.int16)), np.arange(0), False
        arguments = *no_beams, self._plan, workspace_for(self._plan), np.empty((1, 1))
        dispatcher: Any = beams.fit_beams
        self._kernel = dispatcher.compile(tuple(map(numba.typeof, arguments)))

    def fit(self, iq: NDArray[Any], sum_channel: NDArray[Any] | None, deadline: float) -> Fit:
        source = _flatten(iq)
        results = np.full((beams.VERDICT + 1, len(iq)), np.nan)

        self._share(source, np.arange(len(iq)), False, math.inf, results)
        verdict = results[beams.VERDICT]
        undecided = np.flatnonzero((verdict > EMPTY) & (verdict < FOUND))
        if undecided.size and time.monotonic() < deadline:
            self._share(source, undecided[np.argsort(-verdict[undecided])], True, deadline, results)
        found = verdict == FOUND
        # In place, since all threads but one now wait.
        for row in (beams.DELAY, beams.DELAY_STD):
            results[row] *= 1 / self._sample_rate
        for row in (beams.DOPPLER, beams.DOPPLER_STD):
            results[row] *= self._sample_rate
        return Fit(
            delay=results[beams.DELAY],
            doppler=results[beams.DOPPLER],
            delay_std=results[beams.DELAY_STD],
            doppler_std=results[beams.DOPPLER_STD],
            snr=results[beams.SNR],
            amplitude=results[beams.AMPLITUDE],
            valid=found,
            skipped=(verdict > EMPTY) & ~found,
        )

    def _share(
        self, source: Source, which: NDArray[np.intp], weak: bool, deadline: float, results: Floats
    ) -> None:
        count = len(which) * self._plan.geometry.samples // (_WEAK_BATCH if weak else _STRONG_BATCH)
        if deadline == math.inf:
            count = min(count, _BATCHES_PER_THREAD * self._threads if self._threads > 1 else 1)
        size = max(1, math.ceil(len(which) / max(count, 1)))
        starts = iter(range(0, len(which), size))

        def run() -> None:
            work = self._workspace()
            while time.monotonic() < deadline and (start := next(starts, None)) is not None:
                self._kernel(source, which[start : start + size], weak, self._plan, work, results)
            self._idle.put(work)

        helpers = [self._pool.submit(run) for _ in range(1, min(count, self._threads))]
        run()
        for helper in helpers:
            if not helper.cancel():  # One that has not begun would find nothing left.
                helper.result()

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
