"""One beam as a picture: its spectrum, and its spectrogram under the fitted frequency."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from numpy.typing import NDArray

from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.plots.beam_signal import (
    Signal,
    beat_top,
    fitted_beat,
    spectrogram,
    spectrum,
)
from fmcw_lidar_ros.plots.figures import scaled, thinned
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.view.colours import ECHO_COLOURS, FAINT, INK, NIGHT, round_up

_INCHES, _DOTS_PER_INCH = (4.2, 4.6), 130
_SPECTROGRAM_DB, _SPECTRUM_DB = 40, 70  # Shown below the peak.
_POINTS = 1200  # Of the spectrum: two or three to a pixel.
_TEAL = "#2fc7ad"
# Without a warm colour, so that the fitted lines stand out.
_GLOW = LinearSegmentedColormap.from_list("", [NIGHT, "#10283c", "#17636b", _TEAL, "#d8fff5"])


class _Axes(NamedTuple):
    band: tuple[float, float]
    frequency_unit: str
    span: tuple[float, float]
    time_unit: str


class Scope:
    """It keeps a picture of its blank axes, since their letters take longer than all the data."""

    def __init__(self) -> None:
        figure = Figure(_INCHES, _DOTS_PER_INCH, facecolor=NIGHT)
        self._canvas = FigureCanvasAgg(figure)
        self._spectrum = figure.add_axes((0.15, 0.65, 0.8, 0.29), facecolor=NIGHT)
        self._beat = figure.add_axes((0.15, 0.1, 0.8, 0.38), facecolor=NIGHT)
        titles = "Spectrum", "Spectrogram and fitted frequency"
        for panel, title in zip((self._spectrum, self._beat), titles, strict=True):
            panel.set_title(title, color=INK, fontsize=10, loc="left", y=1.0)
            panel.tick_params(colors=INK, labelsize=9, length=2)
            panel.spines[:].set_color(FAINT)
            panel.locator_params(nbins=5)
        self._spectrum.grid(color=FAINT, linewidth=0.5)
        self._spectrum.set_ylabel("dB below the peak", color=INK, fontsize=9)
        self._spectrum.set_ylim(-_SPECTRUM_DB, 3)
        (self._trace,) = self._spectrum.plot([], [], color=_TEAL, linewidth=0.8, animated=True)
        (self._fit,) = self._beat.plot([], [], "--", linewidth=1.5, animated=True)
        self._image = self._beat.imshow(
            [[0.0]], _GLOW, origin="lower", aspect="auto", interpolation="nearest", animated=True
        )
        self._image.set_clim(-_SPECTROGRAM_DB, 0)
        self._axes: _Axes | None = None
        self._blank: Any = None

    def draw(self, scan: Scan, beam: int, signal: Signal) -> NDArray[np.uint8]:
        """(height, width, 3): the picture of this beam's `signal`, under the fit of its echoes."""
        sensor, time = scan.description.sensor, signal.laser.time
        echoes = [echo for echo in (scan.returns, *scan.further) if echo.valid[beam]]
        beats = [fitted_beat(signal.laser, e.range[beam], e.velocity[beam]) for e in echoes]
        # A round end keeps the axis still while the echo moves.
        highest = round_up(beat_top(signal.laser, beats) * sensor.sample_rate)
        top = min(highest / sensor.sample_rate, 0.5)
        hertz, frequency_unit = scaled(top * sensor.sample_rate, "Hz")
        second, time_unit = scaled(sensor.samples_per_beam / sensor.sample_rate, "s")
        rate, time = sensor.sample_rate / hertz, time / second
        band = 0.0 if sensor.real_valued else -rate * top, rate * top
        self._clear(_Axes(band, frequency_unit, (time[0], time[-1]), time_unit))
        self._draw_spectrum(signal, top, rate)
        self._draw_beat(spectrogram(sensor, signal.samples, top), beats, time, rate)
        return np.array(self._canvas.buffer_rgba())[..., :3]

    def _clear(self, axes: _Axes) -> None:
        if axes != self._axes:
            label = f"Beat frequency ({axes.frequency_unit})"
            self._spectrum.set_xlim(axes.band)
            self._spectrum.set_xlabel(label, color=INK, fontsize=9)
            self._beat.set(xlim=axes.span, ylim=axes.band)
            self._beat.set_xlabel(f"Time ({axes.time_unit})", color=INK, fontsize=9)
            self._beat.set_ylabel(label, color=INK, fontsize=9)
            self._canvas.draw()
            self._axes, self._blank = axes, self._canvas.copy_from_bbox(self._canvas.figure.bbox)
        self._canvas.restore_region(self._blank)

    def _draw_spectrum(self, signal: Signal, top: float, rate: float) -> None:
        frequency, decibels = spectrum(signal.samples)
        shown = np.abs(frequency) <= top
        frequency, decibels = frequency[shown], decibels[shown]
        # The highest of each group, so that no peak falls between two pixels.
        starts = np.arange(0, len(frequency), math.ceil(len(frequency) / _POINTS))
        self._trace.set_data(rate * frequency[starts], np.maximum.reduceat(decibels, starts))
        self._spectrum.draw_artist(self._trace)

    def _draw_beat(self, decibels: Floats, beats: list[Floats], time: Floats, rate: float) -> None:
        low, high = rate * (np.array([-0.5, 0.5]) - 0.5 / len(decibels))
        self._image.set_data(decibels)
        self._image.set_extent((time[0], time[-1], low, high))
        self._beat.draw_artist(self._image)
        between = thinned((time[1:] + time[:-1]) / 2)
        for colour, beat in zip(itertools.cycle(ECHO_COLOURS), beats):
            self._fit.set(data=(between, rate * beat), color=colour)
            self._beat.draw_artist(self._fit)
