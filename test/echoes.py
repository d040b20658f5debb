"""Random targets for tests of the estimator."""

import numpy as np

from fmcw_lidar_ros.sensor.noise import paper_snr
from fmcw_lidar_ros.simulation.echo import synthesize_channels

SWEEPS = ["triangular", "sinusoidal", "smooth_stair"]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


class Echoes:
    """Beams with one target each. Without an SNR they have that of the paper's link."""

    def __init__(self, sensor, near, far, snr_db=None, count=1000, speed=70.0, seed=0):
        rng = np.random.default_rng(seed)
        self.range, self.velocity = rng.uniform((near, -speed), (far, speed), (count, 2)).T
        snr_db = 10 * np.log10(paper_snr(self.range)) if snr_db is None else snr_db
        self.iq = synthesize_channels(sensor, self.range, self.velocity, snr_db, rng)[0]

    def errors(self, returns):
        return returns.range - self.range, returns.velocity - self.velocity

    def right(self, returns, tolerance=0.4):
        """Which beams are valid, and within this many metres and metres a second."""
        return returns.valid & (np.abs(self.errors(returns)) < tolerance).all(axis=0)
