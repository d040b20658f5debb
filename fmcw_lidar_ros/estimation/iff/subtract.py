"""Take an echo out of a beam, so that the rest can be searched; and know what it leaves behind.

A running mean of the dechirped samples follows A and xi of equation (1).
"""

import math
from typing import Any

from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Planes,
    Singles,
    conjugate,
    load,
    power,
    real,
    store,
)
from fmcw_lidar_ros.estimation.iff.blocks import TINY, unmirrored
from fmcw_lidar_ros.estimation.iff.dechirp import Dechirped
from fmcw_lidar_ros.estimation.iff.decide import VALID, agreement
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.state import DOUBTFUL, Beam, Reading

_SHORTEST_WINDOW = 8
_WINDOWS_PER_CHIRP = 6  # At least, so that speckle and a swing of the laser's power are followed.
_APART_CYCLES = 3.0  # Two running means of so many cycles pass 1% of a tone.
_HALF_GAIN = 0.44  # Two running means of n samples pass half of a tone at this over n.
_DISTORTION = 10**-1.2  # It lies at least 12 dB below the echo that causes it.
# Multiples of a beat at which it appears. 0 is an offset that follows the echo's power, -1 is from
# an imbalance of I and Q, and the others are from a receiver that is not linear.
_HARMONICS = (0, -1, 2, 3, -3, 5, -7)
_PRODUCTS = ((1, 1), (1, -1), (2, 1), (2, -1))  # Multiples of two beats that such a receiver adds.
_WING_MARGIN = 2.5  # Beside an echo, its phase noise may leave this much more than the noise.
_ONE_CHIRP, _BOTH_CHIRPS = 0.3, 0.6  # Shares of a beam.


@inline
def window_for(model: Model, beam: Beam, echo: Reading) -> int:
    """The running mean that follows an echo's phase noise down to the rest of the beam's power.

    That noise falls as 1 / f^2 from a frequency of about 1 / (2 delay). If it is under the rest by
    then, following it would only take other echoes with it. A line beside it is spared, unless a
    bend has made that line of the echo itself.
    """
    snr = echo.power / max(1 - echo.power, echo.noise, 1e-4)
    corner = math.sqrt(model.diffusion * snr / 2)
    worth = (2 * echo.delay * corner) ** 4
    is_beside = model.ramps == 1 and beam.has_two_lines and echo.doubt < 2 * DOUBTFUL
    longest = longest_window(model, beam.separation * is_beside)
    return min(_window(_HALF_GAIN / (corner * worth / (1 + worth) + TINY)), longest)


@inline
def longest_window(model: Model, separation: float) -> int:
    """It spares a line that is so far off, or none for 0, by lasting some cycles of that."""
    sparing = min(_APART_CYCLES / separation, model.chirp) if separation else 0.0
    return _window(max(model.chirp / _WINDOWS_PER_CHIRP, sparing))


@inline
def _window(length: float) -> int:
    """The nearest power of two."""
    return 1 << math.frexp(max(length, _SHORTEST_WINDOW) / math.sqrt(2))[1]


@routine
def subtract(
    model: Model, beam: Beam, samples: Planes, dechirped: Dechirped, mirror: Planes, window: int
) -> None:
    """`dechirped` is the beam without the echo's phase, in full. It is overwritten."""
    values, carrier, weights = dechirped
    count = -(-model.samples // LANES) * LANES
    if model.real:
        for at in range(0, count, LANES):
            own = conjugate(load(carrier, at))
            store(mirror, at, own * own)
    _smooth(weights, count, window)
    for part in range(2):
        _smooth(values[part], count, window)
        if model.real:
            _smooth(mirror[part], count, window)
    for at in range(0, count, LANES):
        own, weight = load(carrier, at), load(weights, at) + TINY
        # Where the echo is not known, it cannot be taken out, so nothing is kept.
        x = load(samples, beam.start + at) * (power(own) > 0.5)
        if model.real:
            echo = unmirrored(load(values, at), load(mirror, at), weight) * own
            store(samples, beam.start + at, x - 2.0 * real(echo))
        else:
            store(samples, beam.start + at, x - load(values, at) * own / weight)


@routine
def _smooth(row: Singles, count: int, window: int) -> None:
    """Running sums of `window` values, one forwards and one backwards, each by doubling."""
    store(row, count, 0.0)
    apart = 1
    while apart < window:
        for at in range(0, count - apart, LANES):
            store(row, at, load(row, at) + load(row, at + apart))
        apart *= 2
    while apart > 1:
        apart //= 2
        for at in range(count - LANES, apart - 1, -LANES):
            store(row, at, load(row, at) + load(row, at - apart))


@routine
def is_left_over(model: Model, reading: Reading, echoes: NDArray[Any]) -> bool:
    """Whether a reading is what far stronger echoes leave: their wings, harmonics or sums.

    All have their `beats`, and `span` is the window with which each echo was subtracted.
    """
    beats, cell = load(reading.beats, 0), 1 / model.chirp
    for echo in echoes:
        own, doubt = load(echo.beats, 0), 3 * model.rate * math.sqrt(echo.delay_variance)
        if agreement(model, beats, own, cell + doubt) > _BOTH_CHIRPS:
            return True
        if reading.power > _DISTORTION * echo.power:
            continue
        has_wings = 16 * echo.delay > echo.span
        share = _BOTH_CHIRPS if reading.status == VALID else _ONE_CHIRP
        if agreement(model, beats, own, (1.5 if has_wings else 0.75) / echo.span) > share:
            return True
        is_faint = reading.significance < _WING_MARGIN * model.threshold
        if is_faint and has_wings and agreement(model, beats, own, 4 / echo.span) > _ONE_CHIRP:
            return True
        near = cell + 3 * model.rate * math.sqrt(reading.delay_variance)
        for multiple in _HARMONICS:
            if agreement(model, beats, own * multiple, near + abs(multiple) * doubt) > _BOTH_CHIRPS:
                return True
        for other in echoes:
            # The products of two echoes that share their blocks run together.
            apart = model.rate * abs(echo.delay - other.delay)
            blend = apart * (apart * model.block < 0.25)
            for times, sign in _PRODUCTS:
                mixed = own * times + load(other.beats, 0) * sign
                within = near + (1 + times) * doubt + blend * (sign > 0)
                is_weak = reading.power < _DISTORTION * other.power
                if is_weak and agreement(model, beats, mixed, within) > _BOTH_CHIRPS:
                    return True
    return False
