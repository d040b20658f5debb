"""Run one job on several threads at once. Each draws beams until none is left."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from fmcw_lidar_ros.compiled.cores import usable_cores


class Threads:
    def __init__(self, count: int) -> None:
        """0 for one per core."""
        self.count = count or usable_cores()
        self._pool = ThreadPoolExecutor(max(1, self.count - 1), "iff")

    def run(self, job: Callable[[], None], most: int) -> None:
        helpers = [self._pool.submit(job) for _ in range(1, min(self.count, most))]
        job()
        for helper in helpers:
            if not helper.cancel():  # One that has not begun would find nothing left.
                helper.result()
