"""Deal batches of beams to the threads that look for one strong echo."""

import queue
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.estimation.iff.beam_array import beam_array
from fmcw_lidar_ros.estimation.iff.shortcut import beams
from fmcw_lidar_ros.estimation.iff.shortcut.plan import make_plan, workspace_for
from fmcw_lidar_ros.estimation.iff.shortcut.workspace import Workspace
from fmcw_lidar_ros.estimation.iff.threads import Threads
from fmcw_lidar_ros.estimation.method import EstimatorSettings, Fit
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats

# In samples.
_BATCH = (
    12_000  # Drawn at once: enough for prefetching to pay, few enough that threads end together.
)
_CALL = 12_000_000  # Between two chances for a Ctrl-C.
_THREAD = 192_000  # Waking a thread for less costs more CPU time than it is worth.


class Shortcut:
    def __init__(
        self,
        sensor: Sensor,
        settings: EstimatorSettings,
        background: Background | None,
        threads: Threads,
        gives_hints: bool,
    ) -> None:
        self._units = np.ones((beams.PRIORITY + 1, 1))  # From samples to seconds and hertz.
        self._units[[beams.DELAY, beams.DELAY_STD]] = 1 / sensor.sample_rate
        self._units[[beams.DOPPLER, beams.DOPPLER_STD]] = sensor.sample_rate
        self._plan = make_plan(sensor, settings, background, gives_hints)
        self._threads = threads
        self.window_delay = 2 * self._plan.geometry.guard / sensor.sample_rate
        """An echo that is `AMBIGUOUS` lies within this of zero, or a whole period later."""
        self._idle: queue.SimpleQueue[Workspace] = queue.SimpleQueue()
        # Ready before data comes. Called directly, it spares Numba a look at each type.
        no_beams = (
            beam_array(np.zeros((0, 1, 2), np.int16)),
            beams.Queue(np.zeros(1, np.intp), 1, 1),
        )
        arguments = *no_beams, self._plan, workspace_for(self._plan), np.empty((1, 1))
        dispatcher: Any = beams.fit_beams
        self._kernel = dispatcher.compile(tuple(map(numba.typeof, arguments)))

    def fit(self, iq: NDArray[Any]) -> tuple[Fit, Floats, Floats]:
        """Each beam's strong echo, and its priority and hint for the general path."""
        source, samples = beam_array(iq), self._plan.geometry.samples
        results = np.empty((beams.PRIORITY + 1, len(iq)))
        results.fill(np.nan)
        batch = max(1, _BATCH // samples)
        waiting = beams.Queue(np.zeros(1, np.intp), batch, max(1, _CALL // (batch * samples)))

        def run() -> None:
            work = self._workspace()
            while self._kernel(source, waiting, self._plan, work, results):
                pass
            self._idle.put(work)

        self._threads.run(run, min(len(iq), len(iq) * samples // _THREAD))
        results *= self._units
        fit = Fit(
            delay=results[beams.DELAY],
            doppler=results[beams.DOPPLER],
            delay_std=results[beams.DELAY_STD],
            doppler_std=results[beams.DOPPLER_STD],
            snr=results[beams.SNR],
            amplitude=results[beams.AMPLITUDE],
            status=results[beams.STATUS].astype(np.uint8),
            near_echo=np.zeros(len(iq), bool),
        )
        return fit, results[beams.PRIORITY], results[beams.HINT]

    def _workspace(self) -> Workspace:
        try:
            return self._idle.get_nowait()
        except queue.Empty:
            return workspace_for(self._plan)
