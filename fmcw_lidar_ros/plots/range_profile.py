"""A beam's power against range, along its nominal or its measured sweep."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.measured_sweep import MeasuredSweep
from fmcw_lidar_ros.estimation.phases import phasor
from fmcw_lidar_ros.estimation.power import Beams
from fmcw_lidar_ros.sensor.ambiguity import beam_chirp_rates
from fmcw_lidar_ros.sensor.sensor import Sensor, kept_samples, sample_times, sweep_of
from fmcw_lidar_ros.sensor.sweeps import Floats

# Within a step the chirp rate, and the laser's noise, may add this many cycles to an echo's phase.
_STEP_ERROR = 0.1
# These keep a picture to about a second. Past them steps widen, and then the profile ends early.
_MAX_PRODUCTS, _MAX_CELLS = 1 << 23, 1 << 19
_POINTS_PER_CELL = 4
_MAX_GROUPS = 8


class LaserTrack(NamedTuple):
    """What the laser did during one beam."""

    sensor: Sensor
    time: Floats
    measured: Floats | None
    """The frequency at `time` in Hz, if a reference shows it."""
    stretch: NDArray[np.int16]

    def frequency(self, delay: float) -> Floats:
        if self.measured is None:
            return sweep_of(self.sensor).frequency(self.time - delay)
        return np.asarray(np.interp(self.time - delay, self.time, self.measured))

    def phase(self, delay: float) -> Floats:
        if self.measured is None:
            return sweep_of(self.sensor).phase(self.time - delay)
        phase = (np.cumsum(self.measured) - self.measured / 2) / self.sensor.sample_rate
        return np.asarray(np.interp(self.time - delay, self.time, phase))

    def known(self, delay: float) -> NDArray[np.bool_]:
        """The samples for which the track reaches back by `delay` without a break."""
        if self.measured is None:
            return self.stretch > 0
        then = np.interp(self.time - delay, self.time, self.stretch, left=0, right=0)
        return np.asarray((then == self.stretch) & (self.stretch > 0))


def track_laser(sensor: Sensor, count: int, sweep: MeasuredSweep | None) -> LaserTrack:
    """Follow the first beam of `sweep` if it could be read, and else the nominal sweep."""
    time, kept = sample_times(sensor, count), kept_samples(sensor, count).astype(np.int16)
    if sweep is None or not sweep.stretch[0].any():
        return LaserTrack(sensor, time, None, kept)
    return LaserTrack(
        sensor, time, sweep.frequency[0] * sensor.sample_rate, sweep.stretch[0] * kept
    )


def range_profile(
    laser: LaserTrack, beam: Beams, first: float, span: float, doppler: float
) -> tuple[Floats, Floats]:
    """Delays from `first` on, and the power of an echo at each with this Doppler shift.

    The beam is dechirped in coarse steps of delay. Within a step, what is left of an echo's phase
    is its extra delay times the laser's frequency, so a transform over that frequency finds it.
    """
    sensor, sent = laser.sensor, laser.frequency(0.0)
    bandwidth = 1.1 * max(sensor.bandwidth, np.ptp(sent))
    span = min(span, _MAX_CELLS / bandwidth)
    rate = np.quantile(np.abs(beam_chirp_rates(sensor)), 0.75)
    width = math.sqrt(8 * _STEP_ERROR / max(rate, 1.0))
    if laser.measured is not None and sensor.linewidth:
        width = min(width, _STEP_ERROR / sensor.linewidth)
    steps = min(math.ceil(span / width), max(_MAX_PRODUCTS // len(beam), 1))
    points = math.ceil(_POINTS_PER_CELL * bandwidth * span / steps)
    spacing = span / (steps * points)
    # Eight bins to a cycle keep the rounding of each sample's frequency harmless.
    bins = scipy.fft.next_fast_len(8 * points)
    mixed = beam * phasor(-laser.phase(0.0) - (doppler + sensor.frequency_offset) * laser.time)
    # Stretches, and rising and falling chirps, have a phase each.
    rising = sweep_of(sensor).chirp_rate(laser.time) > 0
    group = np.unique(2 * (laser.stretch % _MAX_GROUPS) + rising, return_inverse=True)[1]
    power = np.empty((steps, points))
    for step in range(steps):
        delay = first + (step * points + points // 2) * spacing
        frequency = laser.frequency(delay)
        level = (frequency - frequency.min()) / (np.ptp(frequency) or 1.0)
        left = mixed * phasor(laser.phase(delay)) * laser.known(delay) * np.sin(np.pi * level) ** 2
        place = group * bins + np.rint(frequency * spacing * bins).astype(int) % bins
        size = (group.max() + 1) * bins
        grid = np.bincount(place, left.real, size) + 1j * np.bincount(place, left.imag, size)
        spectra = scipy.fft.fft(grid.reshape(-1, bins))[:, np.arange(points) - points // 2]
        power[step] = np.square(np.abs(spectra)).sum(axis=0)
    return first + spacing * np.arange(power.size), power.ravel()
