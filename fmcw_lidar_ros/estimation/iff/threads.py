"""Run one job on several threads at once. Each draws beams until none is left."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from fmcw_lidar_ros.compiled.cores import usable_cores


class Threads:
    def __init__(self, count: int) -> None:
        """0 for one per core."""
        self.count = count or usable_cores()
        self._make_pool()

    def run(self, job: Callable[[], None], most: int) -> None:
        if self._process != os.getpid():
            # A fork copies a pool without its threads, so its queue would keep every job for ever.
            self._make_pool()
        helpers = [self._pool.submit(job) for _ in range(1, min(self.count, most))]
        job()
        for helper in helpers:
            if not helper.cancel():  # One that has not begun would find nothing left.
                helper.result()

    def _make_pool(self) -> None:
        self._pool = ThreadPoolExecutor(max(1, self.count - 1), "iff")
        self._process = os.getpid()
