"""The panels that show one beam: its beat, the fit, and the sweep that its reference measured."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fmcw_lidar_ros.estimation.baselines.beamwise import search_window
from fmcw_lidar_ros.estimation.baselines.iff_paper import RELAXED_VARIANCE
from fmcw_lidar_ros.estimation.fringes.nominal import nominal_frequency
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.estimation.phases import phase_steps
from fmcw_lidar_ros.estimation.power import Beams
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.plots.beam_signal import beat_top, fitted_beat, spectrogram
from fmcw_lidar_ros.plots.figures import (
    add_legend,
    finish,
    new_figure,
    save_figure,
    scaled,
    thinned,
)
from fmcw_lidar_ros.plots.range_profile import LaserTrack, range_profile
from fmcw_lidar_ros.sensor.ambiguity import nyquist_delay, separates_velocity
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    beat_phase,
    sample_times,
    to_delay,
    to_doppler,
    to_range,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

_DELAYS, _DOPPLERS, _MAX_STEPS = 600, 128, 4000
_COLOURS = ("red", "darkorange", "magenta", "saddlebrown")
_PROFILE_POINTS, _PROFILE_DB = 1200, 70
# Axes reach this far past the farthest echo or the gate.
_ROOM = 1.25


class Beam(NamedTuple):
    laser: LaserTrack
    settings: EstimatorSettings
    samples: Beams
    reference: Beams | None
    echoes: list[Returns]
    """The valid ones."""


def draw_beam(beam: Beam, title: str, path: Path) -> None:
    sensor = beam.laser.sensor
    is_plain = not sensor.real_valued and beam.reference is None and separates_velocity(sensor)
    wanted = {
        _draw_signal: True,
        _draw_steps: not sensor.real_valued,
        _draw_likelihood: is_plain,
        _draw_profile: not is_plain or beam.settings.max_echoes > 1,
        _draw_reference: beam.reference is not None,
        _draw_sweep: beam.laser.measured is not None,
    }
    painters = [painter for painter, is_wanted in wanted.items() if is_wanted]
    rows = 1 + (len(painters) > 3)
    columns = -(-len(painters) // rows)
    figure, panels = new_figure(rows, columns, (4.3 if columns > 2 else 5.6, 4.0))
    figure.suptitle(title, fontsize=10)
    for painter, panel in zip(painters, panels.flat, strict=False):
        painter(panel, beam)
    for panel in panels.flat[len(painters) :]:
        panel.remove()
    save_figure(figure, path)


def _axes(sensor: Sensor) -> tuple[float, float, str, str]:
    """The size of the time axis's unit, the sample rate in the other's, and their labels."""
    second, time_unit = scaled(sensor.samples_per_beam / sensor.sample_rate, "s")
    hertz, unit = scaled(sensor.sample_rate / 2, "Hz")
    return second, sensor.sample_rate / hertz, f"Time ({time_unit})", f"Beat frequency ({unit})"


def _draw_signal(panel: Any, beam: Beam) -> None:
    sensor, top = beam.laser.sensor, beat_top(beam.laser, _fitted_beats(beam))
    _draw_spectrogram(panel, sensor, beam.samples, top, "Spectrogram, top 40 dB")
    if sensor.real_valued:
        _draw_fits(panel, beam, "--")


def _draw_reference(panel: Any, beam: Beam) -> None:
    if beam.reference is not None:
        _draw_spectrogram(
            panel, beam.laser.sensor, beam.reference, 0.5, "Reference's spectrogram, top 40 dB"
        )


def _draw_spectrogram(panel: Any, sensor: Sensor, samples: Beams, top: float, title: str) -> None:
    """`top` is the end of the frequency axis, in cycles a sample."""
    decibels = spectrogram(sensor, samples, top)
    second, rate, across, up = _axes(sensor)
    time = sample_times(sensor, len(samples)) / second
    extent = (time[0], time[-1], *(rate * (np.array([-0.5, 0.5]) - 0.5 / len(decibels))))
    panel.imshow(decibels, origin="lower", aspect="auto", extent=extent, vmin=-40, vmax=0)
    panel.set(xlabel=across, ylabel=up, ylim=(0 if sensor.real_valued else -rate * top, rate * top))
    panel.set_title(title, fontsize=10)


def _draw_steps(panel: Any, beam: Beam) -> None:
    sensor = beam.laser.sensor
    second, rate, across, up = _axes(sensor)
    time = beam.laser.time[1:] - 0.5 / sensor.sample_rate
    every = slice(None, None, len(time) // (4 * _MAX_STEPS) + 1)
    steps = phase_steps(beam.samples)[every]
    panel.plot(time[every] / second, rate * steps, ".", ms=2, label="measured")
    panel.set_ylim(-rate / 2, rate / 2)
    finish(panel, across, up, "Instantaneous frequency")
    _draw_fits(panel, beam, "-")


def _fitted_beats(beam: Beam) -> list[Floats]:
    return [fitted_beat(beam.laser, echo.range[0], echo.velocity[0]) for echo in beam.echoes]


def _draw_fits(panel: Any, beam: Beam, line: str) -> None:
    second, rate, _, _ = _axes(beam.laser.sensor)
    time = thinned((beam.laser.time[1:] + beam.laser.time[:-1]) / 2) / second
    for number, (echo, beat) in enumerate(zip(beam.echoes, _fitted_beats(beam), strict=True)):
        label = f"fitted, {echo.range[0]:.2f} m" if len(beam.echoes) > 1 else "fitted"
        style = {"color": _COLOURS[number % len(_COLOURS)], "lw": 1, "label": label}
        panel.plot(time, rate * beat, line, **style)
    add_legend(panel, columns=3)


def _draw_sweep(panel: Any, beam: Beam) -> None:
    laser, sensor = beam.laser, beam.laser.sensor
    second, _, across, _ = _axes(sensor)
    error = laser.frequency(0.0) - nominal_frequency(sensor, len(laser.time))
    known = laser.stretch > 0
    error = np.where(known, error - error[known].mean(), np.nan)
    time = laser.time / second
    panel.plot(thinned(time), thinned(100 * error / sensor.bandwidth))
    unread = thinned(np.where(known, 0.0, 1.0)) > 0
    span = {"transform": panel.get_xaxis_transform(), "color": "0.8", "step": "mid"}
    panel.fill_between(thinned(time), 0, 1, where=unread, label="not read", **span)
    panel.set_xlim(time[0], time[-1])
    finish(panel, across, "% of the bandwidth", "Measured sweep less the configured one")


def _draw_profile(panel: Any, beam: Beam) -> None:
    sensor, settings = beam.laser.sensor, beam.settings
    ranges = [float(echo.range[0]) for echo in beam.echoes]
    unaliased = nyquist_delay(sensor) * (1 if sensor.real_valued else 2)
    first = float(to_delay(sensor, 0.0))
    far = max(settings.max_range or float(to_range(sensor, first + unaliased)), *ranges, 0.0)
    span = float(to_delay(sensor, min(_ROOM * far, sensor.max_range))) - first
    velocity = float(beam.echoes[0].velocity[0]) if beam.echoes else 0.0
    doppler = float(to_doppler(sensor, velocity))
    delays, power = range_profile(beam.laser, beam.samples, first, span or unaliased, doppler)
    # The highest of each group of points, so that no peak falls between two pixels.
    starts = np.arange(0, len(power), max(len(power) // _PROFILE_POINTS, 1))
    decibels = 10 * np.log10(np.maximum.reduceat(power, starts) / (power.max() or 1.0) + 1e-12)
    distance = to_range(sensor, delays[starts])
    panel.plot(distance, decibels, lw=0.7)
    panel.axvspan(0, settings.min_range, color="0.9", lw=0)
    if settings.max_range:
        panel.axvspan(settings.max_range, distance[-1], color="0.9", lw=0, label="outside the gate")
    for number, place in enumerate(ranges):
        panel.plot(place, 3, "v", color=_COLOURS[number % len(_COLOURS)], label=f"{place:.2f} m")
    floor = max(float(np.median(decibels)) - 15, -_PROFILE_DB)
    panel.set(xlim=(0, distance[-1]), ylim=(floor, 6))
    sweep = "configured" if beam.laser.measured is None else "measured"
    finish(panel, "Range (m)", "Power (dB)", f"At {velocity:.3g} m/s, along the {sweep} sweep")


def likelihood_map(sensor: Sensor, beam: Beams, delays: Floats) -> Floats:
    """The relaxed log-likelihood per step, by delay and by cell of velocity from the lowest.

    At each delay, the residuals' histogram convolved with the log density tries every velocity.
    """
    chosen = np.arange(0, len(beam) - 1, len(beam) // _MAX_STEPS + 1)
    time, steps = sample_times(sensor, len(beam))[[chosen, chosen + 1]], phase_steps(beam)[chosen]
    counts = np.empty((len(delays), _DOPPLERS))
    for row, delay in enumerate(delays):
        residual = steps - np.diff(beat_phase(sensor, time, delay, 0.0), axis=0)[0]
        cell = np.floor((residual + 0.5) * _DOPPLERS).astype(int) % _DOPPLERS
        counts[row] = np.bincount(cell, minlength=_DOPPLERS) / len(steps)
    cycles = np.fft.fftfreq(_DOPPLERS) + np.arange(-2, 3)[:, None]
    density = np.log(np.exp(-(cycles**2) / (2 * RELAXED_VARIANCE)).sum(axis=0))
    return np.fft.irfft(np.fft.rfft(counts) * np.fft.rfft(density))


def _draw_likelihood(panel: Any, beam: Beam) -> None:
    sensor = beam.laser.sensor
    first, span = search_window(sensor, beam.settings)
    delays = first + span * (np.arange(_DELAYS) + 0.5) / _DELAYS
    likelihood = likelihood_map(sensor, beam.samples, delays)
    extent = (*to_range(sensor, [first, first + span]), -sensor.max_velocity, sensor.max_velocity)
    image = panel.imshow(likelihood.T, origin="lower", aspect="auto", extent=extent, cmap="Blues_r")
    panel.figure.colorbar(image, ax=panel, ticks=[], label="worse          better")
    for number, echo in enumerate(beam.echoes):
        colour = _COLOURS[number % len(_COLOURS)]
        panel.plot(echo.range, echo.velocity, "+", color=colour, ms=12, label="fitted")
    panel.set(xlabel="Range (m)", ylabel="Velocity (m/s)")
    add_legend(panel)
    panel.set_title("How well each range and velocity fits", fontsize=10)
