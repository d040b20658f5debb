"""What pictures of one beam show: its clean samples, their spectra, and an echo's fitted beat."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.estimation.measured_sweep import FAULT_MESSAGES, Fault, measure_sweep
from fmcw_lidar_ros.estimation.phases import wrap
from fmcw_lidar_ros.estimation.power import Beams, remove_offset
from fmcw_lidar_ros.estimation.samples import check_samples, to_complex
from fmcw_lidar_ros.plots.figures import thinned
from fmcw_lidar_ros.plots.range_profile import LaserTrack, track_laser
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    exact_beam_length,
    samples_per_period,
    to_delay,
    to_doppler,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

# A spectrogram has about so many bins up to the top of its axis, and so many columns.
_LEAST_BINS, _COLUMNS = 48, 800


class Signal(NamedTuple):
    laser: LaserTrack
    samples: Beams
    """Without the background."""
    reference: Beams | None
    fault: str
    """What is wrong with the reference, if anything is."""


def read_signal(
    sensor: Sensor, iq: NDArray[Any], reference: NDArray[Any] | None, background: Background | None
) -> Signal:
    """The arrays are one row of a frame's."""
    sweep, fault = None, ""
    count = math.floor(exact_beam_length(sensor))
    if background:
        iq = background.remove(sensor, check_samples(sensor, iq)).beams
    if reference is not None:
        sweep = measure_sweep(sensor, check_samples(sensor, reference))
        fault = FAULT_MESSAGES[Fault(sweep.faults[0])] if sweep.faults[0] else ""
        reference = _to_beam(sensor, reference)[:count]
    return Signal(track_laser(sensor, count, sweep), _to_beam(sensor, iq)[:count], reference, fault)


def fitted_beat(laser: LaserTrack, distance: float, velocity: float) -> Floats:
    """In cycles a sample, aliased as the receiver sees it, at the thinned times of the steps."""
    sensor = laser.sensor
    delay = float(to_delay(sensor, distance))
    shift = (to_doppler(sensor, velocity) + sensor.frequency_offset) / sensor.sample_rate
    steps = np.diff(laser.phase(0.0) - laser.phase(delay)) + shift
    fitted = wrap(thinned(np.where(laser.known(delay)[1:], steps, np.nan)))
    if sensor.real_valued:
        return np.asarray(np.abs(fitted))
    fitted[1:][np.abs(np.diff(fitted)) > 0.5] = np.nan  # Lifts the pen where the beat aliases.
    return np.asarray(fitted)


def beat_top(laser: LaserTrack, beats: Sequence[Floats]) -> float:
    """Where a frequency axis ends, in cycles a sample. An oscilloscope's band is mostly empty."""
    known = [beat for beat in beats if np.isfinite(beat).any()]
    if not (laser.sensor.real_valued and known):
        return 0.5
    fastest = max(float(np.nanquantile(beat, 0.95)) for beat in known)
    return min(max(2 * fastest, 4 * _LEAST_BINS / len(laser.time)), 0.5)


def spectrum(samples: Beams) -> tuple[Floats, Floats]:
    """Rising frequencies in cycles a sample, and the power at each in dB below the peak."""
    size = 2 * len(samples)
    return np.fft.fftshift(np.fft.fftfreq(size)), _decibels(samples, size)


def spectrogram(sensor: Sensor, samples: Beams, top: float) -> Floats:
    """dB below the peak, by frequency over the whole band and by time. `top` is `beat_top`'s."""
    width = int(np.clip(np.sqrt(samples_per_period(sensor)), 8, 512))
    if top < 0.5:
        width = max(width, min(int(_LEAST_BINS / top), len(samples) // 16, 4096))
    hop = max(len(samples) // _COLUMNS, 1)
    windows = sliding_window_view(np.pad(samples, width // 2), width)[::hop]
    return _decibels(windows, max(512, 2 * width)).T


def _decibels(windows: Beams, size: int) -> Floats:
    spectra = np.fft.fft(windows * np.hanning(windows.shape[-1]), size)
    power = np.abs(np.fft.fftshift(spectra, axes=-1)) ** 2
    return np.asarray(10 * np.log10(power / (power.max() or 1.0) + 1e-9))


def _to_beam(sensor: Sensor, iq: NDArray[Any]) -> Beams:
    samples = check_samples(sensor, iq)
    beams = samples.astype(np.float64) if sensor.real_valued else to_complex(samples)
    beams = np.where(np.isfinite(beams), beams, 0.0)
    return np.asarray(remove_offset(beams / (np.abs(beams).max() or 1.0))[0])
