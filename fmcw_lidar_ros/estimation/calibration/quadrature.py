"""I and Q from many real beams of one still target.

Each beam is cos(phase + its own start), a mix of the same cosine and sine. If the starts differ,
the two leading singular vectors span those two, and show the phase even where the beat turns.
"""

import numpy as np
import scipy.sparse.linalg

from fmcw_lidar_ros.estimation.calibration.mean_beat import MIN_BEAMS
from fmcw_lidar_ros.estimation.phases import phase_steps
from fmcw_lidar_ros.sensor.sensor import Sensor, beat_phase, kept_samples, sample_times
from fmcw_lidar_ros.sensor.sweeps import Floats

# The second singular value is a sine's, not noise or drift, if it is this many times the third.
_CLEAR = 2.5


def common_iq(sensor: Sensor, beams: Floats, delay: float) -> Floats | None:
    """The (samples, 2) I and Q that finite beams share, or None if they span no such plane."""
    kept = kept_samples(sensor, beams.shape[1]) > 0
    centred = (beams - beams[:, kept].mean(axis=1, keepdims=True)) * kept
    if len(beams) < MIN_BEAMS or not centred.any():
        return None
    start = np.random.default_rng(0).standard_normal(min(centred.shape))
    _, values, vectors = scipy.sparse.linalg.svds(centred / np.abs(centred).max(), 3, v0=start)
    third, second, first = np.argsort(values)
    if values[second] < _CLEAR * values[third] + 1e-6 * values[first]:
        return None
    plane = vectors[[first, second]]
    # The plane's axes are not quite I and Q, so the samples draw an ellipse.
    x, y = plane[:, kept]
    terms = np.column_stack([x * x, 2 * x * y, y * y, x, y])
    xx, xy, yy = np.linalg.lstsq(terms, np.ones(len(x)), rcond=None)[0][:3]
    if xx <= 0 or xx * yy <= xy**2:
        return None
    pairs = plane.T @ np.linalg.cholesky([[xx, xy], [xy, yy]])
    intended = np.diff(beat_phase(sensor, sample_times(sensor, len(pairs)), delay, 0.0))
    steps = phase_steps(pairs @ [1, 1j])
    forward = np.sin(2 * np.pi * steps) @ np.sin(2 * np.pi * intended) > 0
    return np.asarray(pairs if forward else pairs[:, ::-1])
