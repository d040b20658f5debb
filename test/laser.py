"""A laser whose sweep bends and whose phase walks, in plain NumPy, and what it shows."""

import numpy as np
from scipy.interpolate import CubicSpline

from fmcw_lidar_ros.sensor.sensor import sample_times, sweep_of

FINE = 4  # Steps of the random walk in a sample.


class Laser:
    """One beam of a sensor. `bend` is a share of the bandwidth; `late` delays the sweep, in s."""

    def __init__(self, sensor, seed=0, bend=0.0, late=0.0, longest_delay=2e-6):
        self.sensor, self.late, self.rng = sensor, late, np.random.default_rng(seed)
        self.time = sample_times(sensor)
        step = 1 / (FINE * sensor.sample_rate)
        self.grid = np.arange(self.time[0] - longest_delay, self.time[-1] + 9 * step, step)
        spread = np.sqrt(sensor.linewidth * step / (2 * np.pi))
        self.walk = np.cumsum(self.rng.normal(0, spread, len(self.grid)))
        level = sweep_of(sensor).frequency(self.grid - late) / sensor.bandwidth
        self.bent = bend * sensor.bandwidth * (1 - 4 * level**2)
        self.bend_phase = CubicSpline(self.grid, self.bent).antiderivative()

    def frequency(self):
        """At each sample, in cycles a sample, without the noise."""
        hertz = sweep_of(self.sensor).frequency(self.time - self.late)
        return (hertz + np.interp(self.time, self.grid, self.bent)) / self.sensor.sample_rate

    def phase(self, time):
        nominal = sweep_of(self.sensor).phase(time - self.late)
        return nominal + self.bend_phase(time) + np.interp(time, self.grid, self.walk)

    def beat(self, delay, shift=0.0):
        cycles = self.phase(self.time) - self.phase(self.time - delay) + shift * self.time
        return np.exp(2j * np.pi * (cycles + self.rng.random()))

    def samples(self, delay, snr_db=40.0, shift=0.0):
        """One beam as the sensor's receiver gives it: (1, samples) or (1, samples, 2)."""
        beat = self.beat(delay, shift)
        pairs = np.stack([beat.real, beat.imag], axis=-1)
        pairs += self.rng.normal(0, np.sqrt(0.5 / 10 ** (snr_db / 10)), pairs.shape)
        return pairs[np.newaxis, :, 0] if self.sensor.real_valued else pairs[np.newaxis]

    def reference(self, snr_db=40.0, shift=0.0):
        return self.samples(self.sensor.reference_delay, snr_db, shift)
