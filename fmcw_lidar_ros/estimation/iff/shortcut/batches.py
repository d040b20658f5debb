"""Deal batches of beams to threads: all for a strong echo first, then the rest while time lasts."""

import math
import queue
import time
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.iff.shortcut import beams
from fmcw_lidar_ros.estimation.iff.shortcut.conditioning import Source
from fmcw_lidar_ros.estimation.iff.shortcut.guess import AMBIGUOUS, EMPTY, FOUND
from fmcw_lidar_ros.estimation.iff.shortcut.plan import make_plan, workspace_for
from fmcw_lidar_ros.estimation.iff.shortcut.workspace import Workspace
from fmcw_lidar_ros.estimation.iff.threads import Threads
from fmcw_lidar_ros.estimation.method import EstimatorSettings, Fit
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats


class _Portions(NamedTuple):
    """In samples. A weak echo takes about ten times as long as a strong one."""

    batch: int
    """Drawn at once: enough for prefetching to pay, few enough that threads end together."""
    call: int
    """Between two looks at the clock, and for a Ctrl-C."""
    thread: int
    """Waking a thread for less costs more CPU time than it is worth."""


_STRONG, _WEAK = _Portions(12_000, 12_000_000, 192_000), _Portions(1_200, 12_000, 19_200)

# By verdict from the lowest, rounded up: one that is still open had no time.
_STATUS = np.array(
    [Status.AMBIGUOUS, Status.UNUSABLE, Status.EMPTY, Status.SKIPPED, Status.VALID], "u1"
)

_NO_SAMPLES: list[Any] = [np.frombuffer(b"", kind) for kind in (np.int16, np.float32, np.float64)]


class Shortcut:
    def __init__(self, sensor: Sensor, settings: EstimatorSettings, threads: Threads) -> None:
        self._units = np.ones((beams.VERDICT + 1, 1))  # From samples to seconds and hertz.
        self._units[[beams.DELAY, beams.DELAY_STD]] = 1 / sensor.sample_rate
        self._units[[beams.DOPPLER, beams.DOPPLER_STD]] = sensor.sample_rate
        self._plan = make_plan(sensor, settings)
        self._threads = threads
        self._idle: queue.SimpleQueue[Workspace] = queue.SimpleQueue()
        # Ready before data comes. Called directly, it spares Numba a look at each type.
        no_beams = _flatten(np.zeros((0, 1, 2), np.int16)), _queue(np.arange(0), 1, 1), False
        arguments = *no_beams, self._plan, workspace_for(self._plan), np.empty((1, 1))
        dispatcher: Any = beams.fit_beams
        self._kernel = dispatcher.compile(tuple(map(numba.typeof, arguments)))

    def fit(self, iq: NDArray[Any], deadline: float) -> Fit:
        source = _flatten(iq)
        results = np.empty((beams.VERDICT + 1, len(iq)))
        results.fill(np.nan)
        self._share(source, np.arange(len(iq)), False, math.inf, results)
        verdict = results[beams.VERDICT]
        found = verdict == FOUND
        undecided = (verdict > EMPTY) ^ found
        if np.count_nonzero(undecided) and time.monotonic() < deadline:
            which = np.flatnonzero(undecided)
            self._share(source, which[np.argsort(-verdict[which])], True, deadline, results)
        results *= self._units
        return Fit(
            delay=results[beams.DELAY],
            doppler=results[beams.DOPPLER],
            delay_std=results[beams.DELAY_STD],
            doppler_std=results[beams.DOPPLER_STD],
            snr=results[beams.SNR],
            amplitude=results[beams.AMPLITUDE],
            status=_STATUS.take(np.ceil(verdict - AMBIGUOUS).astype(np.intp)),
            near_echo=np.zeros(len(iq), bool),
        )

    def _share(
        self, source: Source, which: NDArray[np.intp], weak: bool, deadline: float, results: Floats
    ) -> None:
        portions, samples = _WEAK if weak else _STRONG, self._plan.geometry.samples
        batch = max(1, portions.batch // samples)
        threads = min(len(which), len(which) * samples // portions.thread)
        waiting = _queue(which, batch, max(1, portions.call // (batch * samples)))

        def run() -> None:
            work, more = self._workspace(), True
            while more and time.monotonic() < deadline:
                more = self._kernel(source, waiting, weak, self._plan, work, results)
            self._idle.put(work)

        self._threads.run(run, threads)

    def _workspace(self) -> Workspace:
        try:
            return self._idle.get_nowait()
        except queue.Empty:
            return workspace_for(self._plan)


def _queue(which: NDArray[np.intp], batch: int, draws: int) -> beams.Queue:
    return beams.Queue(which, np.zeros(1, np.intp), batch, draws)


def _flatten(iq: NDArray[Any]) -> Source:
    """Point to the first beam, with a stride to the others, so that table rows need no copy."""
    size = iq.itemsize
    if iq.strides[1:] != (2 * size, size) or iq.strides[0] <= 0 or not iq.flags.aligned:
        iq = np.array(iq, order="C")
    first = iq[:1].reshape(-1)
    first.setflags(write=False)
    kinds = _NO_SAMPLES.copy()
    kinds[size // 4] = first
    return Source._make((*kinds, iq.strides[0] // size))
