"""Propose two echoes on one ramp where a reading is their blend.

The windows of a search resolve far less than a long beam does. So a reading whose power beats is
looked at in a spectrum of the whole beam.
"""

from typing import Any

from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.fft import LEAST_LONG, Fft, long_spectrum
from fmcw_lidar_ros.compiled.jit import routine
from fmcw_lidar_ros.compiled.simd import LANES, lane_index, load, splat, store, total
from fmcw_lidar_ros.compiled.vector_math import find_peak, sum_blocks
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.state import Beam, forget_readings, propose, wrapped
from fmcw_lidar_ros.estimation.iff.workspace import Scratch

_LINE_WIDTH = 4  # Bins on either side, which hold a line and its first sidelobes.
# Shares of the spectrum in two lines, and in the weaker. Speckle spreads over more, or has one.
_BOTH, _WEAKER = 0.7, 0.1


@routine
def split(model: Model, fft: Fft, beam: Beam, readings: NDArray[Any], scratch: Scratch) -> None:
    """Replace a beam's readings by two lines, if the best one, which is dechirped, shows two.

    `fft` has 256 points.
    """
    values, sums, spectra, length = scratch.dechirped.values, scratch.spare, scratch.spectra, 2
    while length * LEAST_LONG < model.samples:
        length *= 2
    count = model.samples // length
    for part in range(2):
        sum_blocks(values[part], count, length, sums[part], 0)
    for at in range(0, LEAST_LONG, LANES):
        store(scratch.buffer, at, 0.0)
    for at in range(0, count, LANES):
        store(scratch.buffer, at, load(sums, at) * (lane_index() + at < count))
    long_spectrum(fft, scratch.buffer, spectra, 0)
    whole = splat(0.0)
    for at in range(0, LEAST_LONG, LANES):
        whole += load(spectra, at)
    first, stronger = _take_line(spectra)
    second, weaker = _take_line(spectra)
    if stronger + weaker > _BOTH * total(whole) and weaker > _WEAKER * total(whole):
        delay, doppler = readings[beam.best].delay, readings[beam.best].doppler
        forget_readings(beam)
        beam.has_two_lines, beam.separation = True, abs(first - second) / length
        for beat in (first, second):
            later = beat / length / model.up
            propose(model, beam, readings, delay + later, doppler, 0.0, model.chirp)


@routine
def _take_line(spectra: NDArray[Any]) -> tuple[float, float]:
    """Clear the highest line of a spectrum, and return its frequency and its power."""
    (_, place, offset), power = find_peak(spectra, 0, LEAST_LONG), 0.0
    for k in range(place - _LINE_WIDTH, place + _LINE_WIDTH + 1):
        power += spectra[k % LEAST_LONG]
        spectra[k % LEAST_LONG] = 0
    return wrapped((place + offset) / LEAST_LONG), power
