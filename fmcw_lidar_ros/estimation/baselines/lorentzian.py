"""Kim's method: fit each chirp's power spectrum with the line shape that phase noise gives it.

The paper describes it in section VII-A2.
"""

import numpy as np
from scipy.optimize import leastsq

from fmcw_lidar_ros.estimation.baselines.periodogram import Periodogram, spectrum
from fmcw_lidar_ros.estimation.power import Beams
from fmcw_lidar_ros.sensor.sweeps import Floats

_FIRST_LINE = 1.0, 0.0, 2.0  # Its height, its centre in bins, and 1 over its half width in bins.


class Lorentzian(Periodogram):
    """Moves the periodogram's peak to the centre of a Lorentzian line, by least squares."""

    def refine(self, rows: Beams, beat: float) -> float:
        length = rows.shape[1]
        # Bins are laid out from the peak: a line narrower than a bin, sampled off its centre,
        # would pull the fit toward the nearest one.
        shifted = rows * np.exp(-2j * np.pi * beat * np.arange(length))
        power, bins = spectrum(shifted, 2 * length), np.fft.fftfreq(2 * length, 1 / length)
        if self.sensor.real_valued:
            own_side = np.sin(2 * np.pi * (beat + bins / length)) * np.sin(2 * np.pi * beat) >= 0
            power, bins = power[own_side], bins[own_side]
        power /= power.max()

        def residuals(line: Floats) -> Floats:
            height, centre, sharpness = line
            return np.asarray(height / (1 + (sharpness * (bins - centre)) ** 2) - power)

        def jacobian(line: Floats) -> Floats:
            height, centre, sharpness = line
            offset = bins - centre
            shape = 1 / (1 + (sharpness * offset) ** 2)
            slope = 2 * height * sharpness * offset * shape**2
            return np.array([shape, sharpness * slope, -offset * slope])

        # With `full_output`, a fit that runs out of steps gives its last line, and no warning.
        line, *_ = leastsq(
            residuals, _FIRST_LINE, Dfun=jacobian, col_deriv=True, full_output=True, xtol=1e-5
        )
        return float(beat + line[1] / length)
