"""Tell an echo from past the reach by its phase noise.

It has the waveform of an echo one period nearer. But in a near echo each step of the laser's
phase comes back a delay later with the opposite sign, which puts nulls into the spectrum of the
steps. A late echo has none. The spectra are compared by Whittle's likelihood.
"""

import math

import numpy as np

from fmcw_lidar_ros.compiled.fft import LEAST_LONG, Fft, long_spectrum
from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Planes,
    Singles,
    absolute,
    choose,
    imag,
    lane,
    lane_index,
    larger,
    load,
    real,
    smaller,
    splat,
    store,
    times_conjugate,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import angle, cos_sin, logarithm, sum_blocks
from fmcw_lidar_ros.estimation.iff.decide import DOUBT
from fmcw_lidar_ros.estimation.iff.fit import spline
from fmcw_lidar_ros.estimation.iff.laser import Laser
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.state import DOUBTFUL, Beam, Reading

_SUM_SNR = 6.0  # From this on, the phase of a sum has the noise of a linear measurement.
_SHORTEST_SUM = 4
_LONGEST_DELAY = 0.2  # Of a beam. With longer ones the nulls lie too close to show.
_STEADY = 0.94  # Of an echo's power. Speckle that is quick enough to matter leaves less steady.
# The fit takes up the first harmonic of a beam. A bend or an acceleration fills the next few, and
# these are the odds against one that happens to look like a late echo there.
_FITTED, _SMOOTH, _SMOOTH_ODDS = 1.5, 6.0, 3.0
_HOLE = 8.0  # A reading that lacks so much evidence somewhere has a flaw there, such as ringing.
_JUMP_DEVIATIONS = 3.5  # A larger step is a jump, whose spectrum is as flat as a late echo's.
_BROADER_ODDS, _BROADEST = 1.0, 25.0  # Against a line that is broader than stated; and its limit.
_TOO_ROUGH = 2.0  # With so much more phase noise than a late echo has, it has another cause.
_BENT = 3.5  # The same for the first few harmonics, which chance gives once in 5,000 beams.
_CHANCE = 1.1  # The laser's steps may have this much more power than stated, by chance.
_CORNERS = (5.0, 15.0, 45.0)  # Harmonics of a beam below which the laser may have 1/f noise.
_MAY_BE_LATE = 1.2  # A log-likelihood ratio that costs one near echo in 1,000 its point.
_LATE_SNR = 6.0  # Over the SNR, it adds to the first: noise lets a near echo pass for a late one.
_SEEN, _NEAR, _NOISE, _LATE = range(0, 2 * LEAST_LONG, LEAST_LONG // 2)  # Spectra in a row.


@inline
def may_be_late(model: Model, laser: Laser, beam: Beam, reading: Reading) -> bool:
    """Whether the test could tell. At a short delay, a late echo would have spoiled the fit too."""
    segments = abs(reading.delay) / (model.segment * model.block)
    return (
        (model.wraps and not model.real and model.diffusion > 0)
        and (laser.is_whole and not (beam.blanked or beam.has_two_lines or beam.found))
        and reading.delay < _LONGEST_DELAY * model.samples
        and reading.steady_power > _STEADY * reading.power
        and reading.power * model.block > _SUM_SNR * reading.noise
        and reading.deficit < _HOLE
        and reading.doubt > 1.2 - 1.4 * segments
    )


@routine
def is_late(
    model: Model,
    fft: Fft,
    reading: Reading,
    values: Planes,
    sums: Planes,
    buffer: Planes,
    spectra: Singles,
) -> bool:
    """Whether a late echo is likely enough, against every model of a near one, to cost a point.

    `values` is the beam without the reading's phase, and is overwritten. `fft` has 256 points.
    """
    length, snr = _SHORTEST_SUM, reading.power / reading.noise
    while length * LEAST_LONG < model.samples or length * snr < _SUM_SNR:
        length *= 2
    steps = model.samples // length - 1
    lag, walk = abs(reading.delay) / length, 2 * model.diffusion * length
    white = (1 + 0.5 / (length * snr)) / (4 * math.pi**2 * length * snr)
    with_jumps = squares = splat(0.0)
    for part in range(2):
        sum_blocks(values[part], steps + 1, length, sums[part], 0)
    for at in range(0, LEAST_LONG, LANES):
        store(buffer, at, 0.0)
    for at in range(0, steps, LANES):
        turn = times_conjugate(load(sums, at + 1), load(sums, at))
        step = angle(real(turn), imag(turn))
        step = choose(lane_index() + at < steps, step, 0.0)
        store(buffer, at, step)
        with_jumps += step * step
    jump = _JUMP_DEVIATIONS * math.sqrt(max(walk + white, 1.5 * total(with_jumps) / steps))
    for at in range(0, steps, LANES):
        step = real(load(buffer, at))
        step *= absolute(step) < jump
        store(buffer, at, step)
        squares += step * step
    # A receiver's flaws, such as clipping, may add white noise that the beam's power does not show.
    # The laser's line may be broader than stated, by as much as explains the steps' power.
    shot, own_steps = white, walk * (2 / 3 - spline(splat(lag)))
    broader = smaller(larger((total(squares) / steps - shot) / own_steps, 1.0), _BROADEST)
    white = max(white, total(squares) / steps - 2 / 3 * walk * _CHANCE)
    long_spectrum(fft, buffer, spectra, 0)
    excess = slow = splat(0.0)
    for at in range(0, LEAST_LONG // 2, LANES):
        frequency = (lane_index() + at) / LEAST_LONG
        seen, cos = load(spectra, at) / steps, cos_sin(frequency)[0]
        late = near = walk * (2 / 3 + cos / 3)
        for apart in range(int(lag) - 1, int(lag) + 3):
            pairs = walk * (1 - abs(apart) / steps)
            near -= spline(absolute(splat(apart - lag))) * pairs * cos_sin(frequency * apart)[0]
        noise, harmonic = white * (1.0 - (1 - 1 / steps) * cos), frequency * steps
        over_late = (harmonic > _FITTED) * seen / (late + noise)
        excess, slow = excess + over_late, slow + (harmonic < _SMOOTH) * over_late
        store(spectra, _SEEN + at, seen)
        store(spectra, _NEAR + at, larger(near, 0.0))
        store(spectra, _NOISE + at, noise)
        store(spectra, _LATE + at, late + noise)
    is_bent = total(slow) * steps / LEAST_LONG > _BENT * (_SMOOTH - _FITTED)
    if is_bent or total(excess) > _TOO_ROUGH * LEAST_LONG / 2:
        return False
    least = _MAY_BE_LATE + _LATE_SNR / snr
    if reading.delay + model.period < model.last and reading.doubt > DOUBTFUL:
        least = math.log(DOUBT)
    for near_echo in (
        (_FITTED, 1.0, 1.0, 0.0, 0.0),
        (_FITTED, 1.0, 1.0, _CORNERS[0], 0.0),
        (_FITTED, 1.0, 1.0, _CORNERS[1], 0.0),
        (_FITTED, 1.0, 1.0, _CORNERS[2], 0.0),
        (_FITTED, np.float64(lane(broader, 0)), shot / white, 0.0, _BROADER_ODDS),
        (_SMOOTH, 1.0, 1.0, 0.0, _SMOOTH_ODDS),
    ):
        if not _late_over_near(spectra, steps, *near_echo) >= least:
            return False
    return True


@inline
def _late_over_near(
    spectra: Singles,
    steps: int,
    first: float,
    line: float,
    noise: float,
    corner: float,
    odds: float,
) -> float:
    """Whittle's log-likelihood ratio from the harmonic `first` on, plus `odds`.

    The near echo's `line` and `noise` are so many times the stated, with 1/f noise below `corner`.
    """
    ratio, share = splat(0.0), steps / LEAST_LONG  # Of an independent frequency, in each bin.
    for at in range(0, LEAST_LONG // 2, LANES):
        harmonic, seen = (lane_index() + at) * share, load(spectra, _SEEN + at)
        near = load(spectra, _NEAR + at) * (line + corner / (harmonic + _FITTED))
        near, late = near + load(spectra, _NOISE + at) * noise, load(spectra, _LATE + at)
        ratio += (harmonic > first) * (logarithm(near / late) + seen / near - seen / late)
    return float(share * total(ratio) + odds)
