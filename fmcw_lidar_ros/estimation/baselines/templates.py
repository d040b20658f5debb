"""The echoes that a matched filter tries, on an even grid of delays."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.phases import phasor
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import Sensor, sweep_of

MAX_TEMPLATE_SAMPLES = 1 << 24
MAX_GRID_POINTS = 1 << 33
_POINTS_PER_BLOCK = 1 << 16


class Templates:
    """The delayed laser of equation (37), for each delay of a grid.

    Delay number `lag * upsampling + shift` is row `shift`, slid by `lag` whole samples.
    """

    def __init__(
        self, sensor: Sensor, count: int, window: tuple[float, float], density: float, dopplers: int
    ) -> None:
        """For beams of `count` samples, which are searched at so many `dopplers` for each delay.

        `window` is the first delay and the length of the grid, in seconds. The grid has at least
        `density` delays to a second.
        """
        rate, self._count = sensor.sample_rate, count
        self._upsampling = math.ceil(round(density / rate, 6) or 1)
        self.first, self.spacing = window[0], 1 / (self._upsampling * rate)
        self.delays = math.ceil(round(window[1] / self.spacing, 6))
        self.lags = math.ceil(self.delays / self._upsampling)
        shifts, length = min(self._upsampling, self.delays), count + self.lags - 1
        if shifts * length > MAX_TEMPLATE_SAMPLES or self.delays * dopplers > MAX_GRID_POINTS:
            raise InputError(
                f"matched_filter would search {self.delays} delays of {count} samples a "
                "beam for this sensor, which is too many; set max_range, or use iff"
            )
        time = sensor.trigger_delay - self.first + (np.arange(length) - self.lags + 1) / rate
        self.rows = np.empty((shifts, length), np.complex64)
        for shift in range(shifts):
            self.rows[shift] = phasor(sweep_of(sensor).phase(time - shift * self.spacing))

    def blocks(self) -> Iterator[tuple[NDArray[np.intp], NDArray[np.complex64]]]:
        """Numbers of delays and their (delays, samples) templates, as many as stay in the cache."""
        size = max(_POINTS_PER_BLOCK // self._count, 1)
        for shift, template in enumerate(self.rows):
            places = np.arange(shift, self.delays, self._upsampling)
            slid = sliding_window_view(template, self._count)[::-1][: len(places)]
            for first in range(0, len(places), size):
                yield places[first : first + size], slid[first : first + size]
