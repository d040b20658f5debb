"""Kim's method: fit each chirp's power spectrum with the line shape that phase noise gives it."""

import numpy as np
from scipy.optimize import minimize

from fmcw_lidar_ros.estimation.baselines.periodogram import Periodogram, spectrum
from fmcw_lidar_ros.estimation.power import Beams
from fmcw_lidar_ros.sensor.sweeps import Floats


class Lorentzian(Periodogram):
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

        def cost(line: Floats) -> tuple[float, Floats]:
            height, centre, sharpness = line
            offset = bins - centre
            shape = 1 / (1 + (sharpness * offset) ** 2)
            error = height * shape - power
            pull = 2 * height * sharpness * offset * shape**2 * error
            gradient = [np.sum(error * shape), sharpness * pull.sum(), -np.sum(offset * pull)]
            return np.sum(error**2) / 2, np.array(gradient)

        line = minimize(cost, np.array([1.0, 0.0, 2.0]), jac=True, method="BFGS").x
        return float(beat + line[1] / length)
