"""Time jobs on a machine whose speed swings."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from fmcw_lidar_ros.sensor.sweeps import Floats

Job = Callable[[], Any]

_LEAST_ROUNDS, _MOST_ROUNDS = 3, 30
_SECONDS = 2.0  # Of CPU time for one comparison, after which no further round starts.


def best_times(*jobs: Job, clock: Callable[[], float] = time.thread_time) -> Floats:
    """The least seconds of each job. They run in turn, so that a slow spell hits all of them."""
    best, began = np.full(len(jobs), np.inf), time.process_time()
    for turn in range(_MOST_ROUNDS):
        if turn >= _LEAST_ROUNDS and time.process_time() - began > _SECONDS:
            break
        for index, job in enumerate(jobs):
            start = clock()
            job()
            best[index] = min(best[index], clock() - start)
    return best
