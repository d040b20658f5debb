"""Matched filtering: correlate with the echo's whole phase on a grid, then refine the peak.

The paper describes it in section V-A.
"""

import functools
import math

import numpy as np
import scipy.fft
from scipy.optimize import brentq, minimize

from fmcw_lidar_ros.estimation.baselines.beamwise import (
    BeamwiseMethod,
    Echo,
    detection_share,
    search_window,
)
from fmcw_lidar_ros.estimation.baselines.segmented_filter import SegmentedFilter
from fmcw_lidar_ros.estimation.baselines.templates import Templates
from fmcw_lidar_ros.estimation.bounds import least_squares_weights
from fmcw_lidar_ros.estimation.method import Channels, EstimatorSettings, Fit, Method
from fmcw_lidar_ros.estimation.phases import on_steps, phasor
from fmcw_lidar_ros.estimation.power import Beams
from fmcw_lidar_ros.sensor.ambiguity import basin_width
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats

_MAX_PEAKS = 6  # Of the grid, which get a closer look.
_ZOOM = 4  # How much finer that look is, in delay and in Doppler shift.
_CLOSE = 0.9  # Of the highest peak after that look. Lower ones are not refined.


class MatchedFilter(Method):
    """The paper's filter for the paper's kind of beam, and one in segments for the others."""

    def __init__(self, sensor: Sensor, settings: EstimatorSettings) -> None:
        in_segments = sensor.real_valued or sensor.modulation == "sawtooth" or sensor.periods < 1
        self._filter = (SegmentedFilter if in_segments else WholeBeamFilter)(sensor, settings)

    def fit(self, channels: Channels, deadline: float) -> Fit:
        return self._filter.fit(channels, deadline)


class WholeBeamFilter(BeamwiseMethod):
    """Maximises equation (35), as in (34). Rows of its grid are delays, and columns are Doppler."""

    useful_threads = 4  # Three quarters of its time go to transforms, which release the lock.

    def __init__(self, sensor: Sensor, settings: EstimatorSettings) -> None:
        super().__init__(sensor, settings)
        rate, dopplers = sensor.sample_rate, self.count if self.joint else 1
        # The paper's grid, a point per 1 / bandwidth, often ranks a sidelobe first. For delay alone
        # a grid twice as fine costs little.
        density = sensor.bandwidth * (1 if self.joint else 2)
        window = search_window(sensor, self.settings)
        self._grid = grid = Templates(sensor, self.count, window, density, dopplers)
        self._first, self._spacing, cells = grid.first, grid.spacing, grid.delays * dopplers
        self._lobe = max(math.ceil(basin_width(sensor) / 8 / self._spacing), 2)
        if not self.joint:
            self._spectra = scipy.fft.fft(grid.rows, scipy.fft.next_fast_len(grid.rows.shape[1]))
        self._sent = phasor(-self.sweep.phase(self.time))
        self._units = np.array([self._spacing, rate / self.count])[: 1 + self.joint]
        self._used = int(self.kept.sum())
        self._threshold = detection_share(self._used, cells, settings.false_alarm_rate)

    def locate(self, beam: Beams, snr: float) -> Echo | None:
        mixed = beam.astype(np.complex64) * self._sent  # The first bracket of equation (37).
        cells = self._search_both(mixed) if self.joint else [self._search_delay(mixed)]
        echo = max(
            (self._echo_near(mixed, *cell) for cell in cells), key=lambda e: e.coherent_power
        )
        return echo if echo.coherent_power >= self._threshold else None

    def _echo_near(self, mixed: Beams, row: float, column: float) -> Echo:
        delay, doppler = self._first + row * self._spacing, column * self._units[-1]
        late = self.time - delay
        residual = mixed * phasor(self.sweep.phase(late) - doppler * self.time)
        # Within a cell of the grid, the echo's phase is linear in delay and Doppler shift.
        slopes = np.array([self.sweep.frequency(late), self.time][: 1 + self.joint]) * self.kept
        slopes -= slopes.sum(axis=1, keepdims=True) / self._used * self.kept
        move, share = self._refine(residual, slopes)
        weights = on_steps(least_squares_weights(slopes))
        return Echo(delay + move[0], doppler + move[-1] if self.joint else 0.0, weights, share)

    def _search_delay(self, mixed: Beams) -> tuple[float, float]:
        """For a still target, one cross-correlation tries every delay."""
        spectrum = scipy.fft.fft(mixed.conj(), self._spectra.shape[1]).conj()
        match = scipy.fft.ifft(self._spectra * spectrum)[:, self._grid.lags - 1 :: -1]
        return int(np.abs(match).T.ravel()[: self._grid.delays].argmax()), 0

    def _search_both(self, mixed: Beams) -> list[tuple[float, float]]:
        """For each delay, one FFT tries every Doppler shift."""
        heights = np.empty(self._grid.delays)
        for rows, templates in self._grid.blocks():
            heights[rows] = np.abs(scipy.fft.fft(templates * mixed, overwrite_x=True)).max(axis=1)
        # The paper refines the highest point. But between grid points a peak shows at as little as
        # a third of its height, which is below its sidelobes, so several get a closer look.
        peaks: list[tuple[float, float, float]] = []
        least = heights.max() / 3
        while len(peaks) < _MAX_PEAKS and heights.max() >= least:
            row = int(heights.argmax())
            peaks.append(self._look_closer(mixed, row))
            heights[max(row - self._lobe, 0) : row + self._lobe + 1] = -1.0
        return [(row, column) for height, row, column in peaks if height >= _CLOSE * max(peaks)[0]]

    def _look_closer(self, mixed: Beams, row: int) -> tuple[float, float, float]:
        """The height, row and column of the peak on a finer grid around a row."""
        rows = row + np.arange(-2 * _ZOOM, 2 * _ZOOM + 1) / _ZOOM
        late = self.time - (self._first + rows[:, None] * self._spacing)
        match = np.abs(scipy.fft.fft(phasor(self.sweep.phase(late)) * mixed, _ZOOM * self.count))
        best, column = divmod(int(match.argmax()), match.shape[1])
        return float(match[best, column]), float(rows[best]), column / _ZOOM

    def _refine(self, residual: Beams, slopes: Floats) -> tuple[Floats, float]:
        """The best move within a cell, and equation (35) there as a share of the energy."""
        cycles = slopes * self._units[:, None]

        def cost(cells: Floats) -> float:
            return -((abs(complex(np.vdot(phasor(cells @ cycles), residual))) / self._used) ** 2)

        if self.joint:
            options = {"initial_simplex": [[0, 0], [0.1, 0], [0, 0.1]], "xatol": 2e-3}
            bounds = [(-1.0, 1.0)] * 2
            best = minimize(cost, np.zeros(2), method="Nelder-Mead", bounds=bounds, options=options)
            return best.x * self._units, -best.fun
        weighted = (cycles[0] * residual).astype(np.complex64)

        @functools.cache
        def slope(cells: float) -> float:
            turned = phasor(cells * cycles[0])
            return float((np.vdot(residual, turned) * np.vdot(turned, weighted)).imag)

        # Brent's method on the slope takes half the steps that it would on the height.
        end = math.copysign(1.0, slope(0.0))
        move = np.array(
            [brentq(slope, 0.0, end, xtol=1e-3) if slope(0.0) * slope(end) < 0 else 0.0]
        )
        return move * self._units, -cost(move)
