"""The compiled kernel with its plans for one model, and the memory of the threads that run it."""

import queue
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.records import as_records, records
from fmcw_lidar_ros.estimation.iff.beams import estimate_beams
from fmcw_lidar_ros.estimation.iff.laser import Laser, nominal_laser
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.phases import ROWS
from fmcw_lidar_ros.estimation.iff.results import Result
from fmcw_lidar_ros.estimation.iff.source import Receiver, Source, make_receiver, make_source
from fmcw_lidar_ros.estimation.iff.state import make_slots
from fmcw_lidar_ros.estimation.iff.weigh import make_lanes
from fmcw_lidar_ros.estimation.iff.workspace import Proposers, make_scratch
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats

RESULT = records(Result, 0).dtype


class Kernel:
    _compiled: Any = None
    """The same for every model. Called directly, it spares Numba a look at each type."""

    def __init__(self, sensor: Sensor, model: Model, proposers: Proposers, kept: Floats) -> None:
        self.model, self.laser = model, nominal_laser(sensor, model, kept)
        self._models, self._proposers = as_records(model), proposers
        self._idle: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        space = self._workspace()
        self._idle.put(space)
        if not Kernel._compiled:  # So it is ready before data comes.
            source = make_source(np.zeros((0, 1), np.int16), np.arange(0))
            plans = self._models, self.laser, make_receiver(kept, None), proposers
            dispatcher: Any = estimate_beams
            Kernel._compiled = dispatcher.compile(
                _signature(*plans, *space, source, True, np.zeros((0, 1), RESULT))
            )

    def run(
        self,
        laser: Laser,
        receiver: Receiver,
        source: Source,
        may_search: bool,
        results: NDArray[Any],
    ) -> None:
        """See `estimate_beams`. Threads may call this at the same time."""
        space = self._workspace()
        Kernel._compiled(
            self._models, laser, receiver, self._proposers, *space, source, may_search, results
        )
        self._idle.put(space)

    def _workspace(self) -> tuple[Any, ...]:
        try:
            return self._idle.get_nowait()
        except queue.Empty:
            model = self.model
            return make_slots(model, ROWS), make_lanes(model), make_scratch(model, self._proposers)


def _signature(*arguments: Any) -> tuple[Any, ...]:
    """The samples may be read-only, and their beams any distance apart."""
    *before, source, may_search, results = map(numba.typeof, arguments)
    rows = [kind.copy(layout="A", readonly=True) for kind in source.types[:2]]
    source = numba.types.NamedTuple([*rows, *source.types[2:]], source.instance_class)
    return *before, source, may_search, results
