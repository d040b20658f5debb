"""A matched filter for beams that several echoes fit almost alike: real samples, or one ramp.

A real beat is the echo plus its mirror image. On a straight ramp the mirror and every alias fit as
well as the echo, and only the samples around a turn tell them apart. So each high peak is fitted
exactly, and the residuals decide. The paper's equation (35) is taken over each of four segments of
the beam, and their powers are added. That keeps the grid small, and keeps the laser's phase noise
out of the comparison.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from fmcw_lidar_ros.estimation.baselines.beamwise import (
    BeamwiseMethod,
    Echo,
    detection_share,
    search_window,
)
from fmcw_lidar_ros.estimation.baselines.templates import Templates
from fmcw_lidar_ros.estimation.bounds import least_squares_weights
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.estimation.phases import on_steps, phasor
from fmcw_lidar_ros.estimation.power import Beams
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.ambiguity import basin_width
from fmcw_lidar_ros.sensor.sensor import Sensor, to_delay
from fmcw_lidar_ros.sensor.sweeps import Floats

_SEGMENTS = 4
# With two grid points to a segment's resolution, a peak between them shows this much of its power.
_LEAST_HEIGHT = 0.65
_MAX_PEAKS = 32
# The search stops at the gate where going past it would take more products than this.
_AFFORDABLE_PRODUCTS = 1 << 27
_MAX_HEIGHTS = 1 << 25
# Another peak is ruled out at these odds, and by more power than a fit's last step could gain.
_ODDS, _FIT_TOLERANCE = 20.0, 1e-4
# Phase noise lasts for several samples, so it sways that comparison more than its power says.
_PHASE_NOISE_WEIGHT = 3.0
# A beat that overlaps its mirror by more than this may share a peak of the grid with it.
_MERGED = 0.01
# The laser's phase hardly moves in this many samples.
_TRACKED_SAMPLES = 10
_MAX_STEPS, _LAST_STEP = 8, 2e-3
# A line's width counts the power above this share of its peak, and above thrice the noise's mean.
_SKIRT, _NOISE_PEAKS = 0.2, 3.0
# Peaks within this many widths belong to one line.
_LINE_DEVIATIONS = 4.0


class Peak(NamedTuple):
    """A fit, and the cell of the grid that it started from."""

    share: float
    """Of the beam's energy."""
    point: Floats
    """The delay and, if estimated, the Doppler shift."""
    cell: tuple[int, int]


class SegmentedFilter(BeamwiseMethod):
    """A cell of its grid is (row, column): the numbers of a delay and of a Doppler shift."""

    useful_threads = 4  # Most of its time goes to transforms, which release the lock.

    def __init__(self, sensor: Sensor, settings: EstimatorSettings) -> None:
        super().__init__(sensor, settings)
        self._length, self._used = self.count // _SEGMENTS, int(self.kept.sum())
        self._dopplers = scipy.fft.next_fast_len(2 * self._length) if self.joint else 1
        rate = np.quantile(np.abs(self.sweep.chirp_rate(self.time)), 0.75)
        sent = self.sweep.frequency(self.time[: _SEGMENTS * self._length]).reshape(_SEGMENTS, -1)
        swing = max(rate * self._length / sensor.sample_rate, np.ptp(sent, axis=1).max())
        density = 2 * min(sensor.bandwidth, swing)
        self._gate = to_delay(sensor, [settings.min_range, settings.max_range or math.inf])
        first, span = search_window(sensor, self.settings)
        if span * max(density, sensor.sample_rate) * self.count > _AFFORDABLE_PRODUCTS:
            first, span = self._gate[0] - 2 / density, min(span, np.ptp(self._gate) + 4 / density)
        self._grid = Templates(sensor, self.count, (first, span), density, self.count)
        cells = self._grid.delays * self._dopplers
        if cells > _MAX_HEIGHTS:
            raise InputError(
                f"matched_filter would search {cells:,} pairs of range and velocity a beam for "
                "this sensor, which is too many; set max_range or distance_only, or use iff"
            )
        self._cell = np.array([self._grid.spacing, sensor.sample_rate / self._dopplers])
        self._line = max(int(basin_width(sensor) / 16 / self._grid.spacing), 2)
        self._lobe = math.ceil(2 / density / self._grid.spacing)
        # Complex beams come without their frequency offset; a real one keeps it.
        self._sent = self.sweep.phase(self.time)
        self._sent += sensor.frequency_offset * self.time * sensor.real_valued
        self._freedom = self._used / (2 if sensor.real_valued else 1)
        self._threshold = detection_share(
            self._freedom, cells, settings.false_alarm_rate, _SEGMENTS
        )

    def locate(self, beam: Beams, snr: float) -> Echo | None:
        heights = self._search(beam)
        if heights.max() < _LEAST_HEIGHT * self._threshold:
            return None
        cells, complete = self._high_cells(heights)
        peaks = [self._climb(beam, cell) for cell in cells]
        top = max(peaks, key=lambda peak: peak.share)
        if self._mirror_overlap(top.point) > _MERGED:
            peaks += [self._climb(beam, cell) for cell in self._around(top.cell)]
        peaks.sort(key=lambda peak: -peak.share)
        best = peaks[0].share
        if best < self._threshold:
            return None
        noise = 1 - best + _PHASE_NOISE_WEIGHT * max(snr / (1 + snr) - best, 0.0)
        margin = noise * math.log(_ODDS) / self._freedom + _FIT_TOLERANCE * best
        equals = [peak for peak in peaks if peak.share >= best - margin]
        # Where the samples cannot tell, the range gate is the user's word.
        first, *others = [peak for peak in equals if self._in_gate(peak.point[0])] or equals[:1]
        width = self._line_width(heights, first)
        alike = np.add(self._cell, (_LINE_DEVIATIONS * width, 0.0))[: 1 + self.joint]
        apart = any((np.abs(peak.point - first.point) > alike).any() for peak in others)
        point = self._fit(beam, first.point, 1)[1]
        weights = on_steps(least_squares_weights(self._slopes(point, 1)))
        # A beat that overlaps its mirror could as well lie on the mirror's side.
        width += self._mirror_overlap(point) * self._cell[0]
        doppler = point[1] if self.joint else 0.0
        share = max(first.share, self._tracked_share(beam, point))
        return Echo(point[0], doppler, weights, share, width, apart or not complete)

    def _tracked_share(self, beam: Beams, point: Floats) -> float:
        """A strong echo's share of the energy, with what phase noise takes out of the segments."""
        left = 1 - self._model(beam, point, self.count // _TRACKED_SAMPLES)[0]
        share = 1 - left / (1 - self._used / self._freedom / _TRACKED_SAMPLES)
        return share if share > 0.5 else 0.0  # Less would be mostly the noise's own scatter.

    def _search(self, beam: Beams) -> NDArray[np.float32]:
        """The share of the energy at each delay and Doppler shift, but for the mirror's part."""
        mixed = (beam * phasor(-self._sent)).astype(np.complex64)
        heights = np.empty((self._grid.delays, self._dopplers), np.float32)
        for places, templates in self._grid.blocks():
            segments = (templates * mixed)[:, : _SEGMENTS * self._length].reshape(
                -1, _SEGMENTS, self._length
            )
            sums = (
                scipy.fft.fft(segments, self._dopplers)
                if self.joint
                else segments.sum(2)[..., None]
            )
            heights[places] = np.square(np.abs(sums)).sum(axis=1)
        heights *= _SEGMENTS / (self._used * self._freedom)
        return heights

    def _high_cells(self, heights: NDArray[np.float32]) -> tuple[list[tuple[int, int]], bool]:
        """The peaks that could be the highest, and whether all those in the gate are among them."""
        least = _LEAST_HEIGHT * heights.max()
        tops = heights == maximum_filter(heights, 3, mode=("nearest", "wrap"))
        cells = sorted(
            map(tuple, np.argwhere(tops & (heights >= least))), key=lambda c: -heights[c]
        )
        inside = [cell for cell in cells if self._in_gate(self._point(cell)[0])]
        outside = [cell for cell in cells if not self._in_gate(self._point(cell)[0])]
        return inside[:_MAX_PEAKS] + outside[:_MAX_PEAKS], len(inside) <= _MAX_PEAKS

    def _around(self, cell: tuple[int, int]) -> list[tuple[int, int]]:
        """Starts on every side of a peak, for when the grid merges a beat with its mirror."""
        rows = (cell[0] + self._lobe * np.arange(-2, 3)).clip(0, self._grid.delays - 1)
        columns = (cell[1] + np.arange(-2, 3)) % self._dopplers
        return list(itertools.product(set(rows.tolist()), set(columns.tolist())))

    def _mirror_overlap(self, point: Floats) -> float:
        """1 if a real beat stays at zero or half the sample rate for a segment, or else near 0."""
        if not self.sensor.real_valued:
            return 0.0
        overlap = np.abs(self._sums(self._echo(point) ** 2, _SEGMENTS)).max() / self._length
        return float(overlap**2)

    def _in_gate(self, delay: float) -> bool:
        return bool(self._gate[0] - self._cell[0] <= delay <= self._gate[1] + self._cell[0])

    def _point(self, cell: tuple[int, int]) -> Floats:
        return np.asarray((cell * self._cell + (self._grid.first, 0.0))[: 1 + self.joint])

    def _climb(self, beam: Beams, cell: tuple[int, int]) -> Peak:
        # A segment with a flyback sees the whole bandwidth, and has finer lobes than the grid.
        point = self._point(cell)
        if (
            np.abs(np.diff(self.sweep.frequency(self.time - point[0]))).max()
            > self.sensor.bandwidth / 2
        ):
            finer = math.ceil(4 * self.sensor.bandwidth * self._cell[0])
            moves = np.outer(
                np.linspace(-1, 1, 2 * finer + 1), np.eye(len(point))[0] * self._cell[0]
            )
            point = max(point + moves, key=lambda start: self._model(beam, start, _SEGMENTS)[0])
        return Peak(*self._fit(beam, point, _SEGMENTS), cell)

    def _fit(self, beam: Beams, point: Floats, segments: int) -> tuple[float, Floats]:
        """Gauss-Newton steps to the least squares, with a complex amplitude for each segment."""
        share, model = self._model(beam, point, segments)
        for _ in range(_MAX_STEPS):
            slopes = 2j * np.pi * model * self._slopes(point, segments)
            if self.sensor.real_valued:
                move = least_squares_weights(slopes.real) @ (beam - model.real)
            else:
                move = least_squares_weights(slopes.view(float)) @ (beam - model).view(float)
            cells = np.abs(move / self._cell[: len(move)]).max()
            moved = point + move / max(2 * cells, 1)
            new_share, model = self._model(beam, moved, segments)
            if new_share <= share:
                break
            share, point = new_share, moved
            if cells < _LAST_STEP:
                break
        return share, point

    def _model(self, beam: Beams, point: Floats, segments: int) -> tuple[float, Beams]:
        """The share of the energy that an echo explains, and that echo as a complex signal."""
        echo = self._echo(point)
        count, match = self._sums(self.kept, segments), self._sums(beam * echo.conj(), segments)
        if self.sensor.real_valued:
            mirror = self._sums(echo.conj() ** 2, segments)
            # A beat at zero or half the sample rate is its own mirror, and has no phase to find.
            norm = np.maximum(count**2 - np.abs(mirror) ** 2, 1e-3 * count**2 + 1)
            model = echo * self._spread(2 * (count * match - mirror * match.conj()) / norm)
        else:
            model = echo * self._spread(match / np.maximum(count, 1))
        residual = beam - (model.real if self.sensor.real_valued else model)
        return 1 - float(np.vdot(residual, residual).real) / self._used, model

    def _echo(self, point: Floats) -> Beams:
        cycles = self._sent - self.sweep.phase(self.time - point[0])
        return phasor(cycles + point[1] * self.time if self.joint else cycles) * (1.0 * self.kept)

    def _slopes(self, point: Floats, segments: int) -> Floats:
        """How the phase follows delay and Doppler shift, about its mean in each segment."""
        slopes = np.array([self.sweep.frequency(self.time - point[0]), self.time][: len(point)])
        means = self._sums(slopes * self.kept, segments) / np.maximum(
            self._sums(self.kept, segments), 1
        )
        return np.asarray((slopes - self._spread(means)) * self.kept)

    def _sums(self, values: Beams, segments: int) -> Beams:
        return np.add.reduceat(values, np.arange(segments) * (self.count // segments), axis=-1)

    def _spread(self, per_segment: Beams) -> Beams:
        segments = per_segment.shape[-1]
        starts = np.arange(segments) * (self.count // segments)
        return np.repeat(per_segment, np.diff(starts, append=self.count), axis=-1)

    def _line_width(self, heights: NDArray[np.float32], peak: Peak) -> float:
        """The RMS delay of the power around a peak. A broad line peaks anywhere within itself."""
        (middle, column), top = peak.cell, heights[peak.cell]
        rows = np.arange(max(middle - self._line, 0), min(middle + self._line + 1, len(heights)))
        power = heights[rows, column] - max(_SKIRT * top, _NOISE_PEAKS * _SEGMENTS / self._freedom)
        echo, spread = self._echo(peak.point).conj(), 0.0
        for row, height in zip(rows[power > 0], power[power > 0], strict=True):
            # The sweep's own main lobe and sidelobes are no sign of a broad line.
            own = self._sums(echo * self._echo(self._point((row, column))), _SEGMENTS)
            expected = top * np.sum(np.abs(own) ** 2) * _SEGMENTS / self._used**2
            spread += max(height - expected, 0.0) * (row - middle) ** 2
        return math.sqrt(spread / (power[power > 0].sum() or 1.0)) * self._grid.spacing
