"""Propose the lines of a spectrum where a reading on one ramp is a blend of several echoes.

The windows of a search resolve far less than a long beam does. So a reading whose power beats is
looked at in a spectrum of the whole beam.
"""

from typing import Any

from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.fft import LEAST_LONG, Fft, long_spectrum
from fmcw_lidar_ros.compiled.jit import routine
from fmcw_lidar_ros.compiled.simd import LANES, lane_index, load, splat, store, total
from fmcw_lidar_ros.compiled.vector_math import find_peak, sum_blocks, vertex
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.state import Beam, forget_readings, is_possible, propose, wrapped
from fmcw_lidar_ros.estimation.iff.workspace import Scratch

_LINE_WIDTH = 4  # Bins on either side, which hold a line and its first sidelobes.
# Shares of the spectrum in two lines, and in the weaker. Speckle spreads over more, or has one.
_BOTH, _WEAKER = 0.7, 0.1
# One line among many counts if it has this many times the power of a cell within so many bins. Of
# 50 cells of random clutter, one gets there in about 2% of beams.
_CLEAR, _BESIDE = 12.0, 24
_NO_SIDELOBE = 0.2  # Of the highest line. The first sidelobes of two such lines add up to less.
_ON_LINE = 0.5  # Cells. Neighbours pull a line's peak by less.
_CROWD_CELLS = 2.4  # Its phase is then smoothed over a quarter of the beam, which is the most.


@routine
def split(model: Model, fft: Fft, beam: Beam, readings: NDArray[Any], scratch: Scratch) -> None:
    """Replace a beam's readings by two lines, or by one among many, if the best one shows them.

    That reading is dechirped, and `fft` has 256 points.
    """
    spectra, length = scratch.spectra, _transform(model, fft, scratch)
    whole = splat(0.0)
    for at in range(0, LEAST_LONG, LANES):
        whole += load(spectra, at)
    delay, doppler = readings[beam.best].delay, readings[beam.best].doppler
    place = find_peak(spectra, 0, LEAST_LONG)[1]
    contrast = _contrast(spectra, place, LEAST_LONG / (model.samples // length))
    first, stronger = _take_line(spectra)
    second, weaker = _take_line(spectra)
    if not is_possible(model, delay + first / length / model.up, 0.0):
        return  # That line is a real beat's mirror image.
    is_pair = stronger + weaker > _BOTH * total(whole) and weaker > _WEAKER * total(whole)
    if is_pair and not beam.splits:
        beam.separation = abs(first - second) / length
    elif contrast > _CLEAR and stronger + weaker < _BOTH * total(whole):
        beam.separation, beam.is_crowded, second = _CROWD_CELLS / model.samples, True, first
    elif beam.splits:  # The two are not steady, so they were peaks of one line that a bend spreads.
        beam.separation = first = second = 0.0
    else:
        return
    forget_readings(beam)
    beam.has_two_lines, beam.splits = beam.separation > 0, beam.splits + 1
    for beat in (first, second):
        propose(model, beam, readings, delay + beat / length / model.up, doppler, 0.0, model.chirp)


@routine
def blend_variance(model: Model, fft: Fft, scratch: Scratch) -> float:
    """What a dechirped reading's beat may be off by, if it lies between lines and on none."""
    spectra, length = scratch.spectra, _transform(model, fft, scratch)
    least, nearest = _NO_SIDELOBE * find_peak(spectra, 0, LEAST_LONG)[0], 0.5
    for k in range(LEAST_LONG):
        before, after = spectra[(k - 1) % LEAST_LONG], spectra[(k + 1) % LEAST_LONG]
        if spectra[k] >= max(least, before, after):
            line = (k + vertex(before, spectra[k], after)) / LEAST_LONG
            nearest = min(nearest, abs(wrapped(line)))
    beat = nearest / length
    return beat**2 if beat * model.samples > _ON_LINE else 0.0


@routine
def _transform(model: Model, fft: Fft, scratch: Scratch) -> int:
    """Put the dechirped beam's spectrum into `scratch`. It is of sums of so many samples."""
    values, sums, length = scratch.dechirped.values, scratch.spare, 2
    while length * LEAST_LONG < model.samples:
        length *= 2
    count = model.samples // length
    for part in range(2):
        sum_blocks(values[part], count, length, sums[part], 0)
    for at in range(0, LEAST_LONG, LANES):
        store(scratch.buffer, at, 0.0)
    for at in range(0, count, LANES):
        store(scratch.buffer, at, load(sums, at) * (lane_index() + at < count))
    long_spectrum(fft, scratch.buffer, scratch.spectra, 0)
    return length


@routine
def _contrast(spectra: NDArray[Any], place: int, cell: float) -> float:
    """The power of the line at `place`, over that of a cell beside it. A cell has so many bins."""
    line = beside = 0.0
    for k in range(-_BESIDE, _BESIDE + 1):
        power = spectra[(place + k) % LEAST_LONG]
        line, beside = line + power * (abs(k) <= cell), beside + power * (abs(k) > _LINE_WIDTH)
    return float(line / (cell * beside / (2 * (_BESIDE - _LINE_WIDTH)) + 1e-30))


@routine
def _take_line(spectra: NDArray[Any]) -> tuple[float, float]:
    """Clear the highest line of a spectrum, and return its frequency and its power."""
    (_, place, offset), power = find_peak(spectra, 0, LEAST_LONG), 0.0
    for k in range(place - _LINE_WIDTH, place + _LINE_WIDTH + 1):
        power += spectra[k % LEAST_LONG]
        spectra[k % LEAST_LONG] = 0
    return wrapped((place + offset) / LEAST_LONG), power
