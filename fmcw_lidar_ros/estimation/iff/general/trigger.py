"""Measure how far a beam's trigger is off, from an echo. `plain/trigger.py` has the formula."""

import math

from fmcw_lidar_ros.compiled.jit import outline, stage
from fmcw_lidar_ros.compiled.simd import LANES, lane_index, load, splat, total
from fmcw_lidar_ros.compiled.vector_math import cos_sin, derotate
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general.blocks import dechirp, wrapped
from fmcw_lidar_ros.estimation.iff.general.delays import signed
from fmcw_lidar_ros.estimation.iff.general.spans import measure, noise_of, power_of
from fmcw_lidar_ros.estimation.iff.general.workspace import TRIAL, Record, Work


@stage
def misfits_turns(work: Work, alias: Record) -> bool:
    """Whether an alias clearly lacks energy in the part of a chirp that shows the trigger."""
    low, high = _telling_part(work, signed(work, alias.delay), 1)
    trial = work.matches[TRIAL]
    dechirp(work, alias.delay, alias.doppler, work.block)
    measure(work, trial, 0, work.line_level)
    energy, samples = _energy(work, low, high, 0.0)
    whole = power_of(work, trial) * samples
    return whole - energy > max(c.TRIGGER_LOSS * whole, c.TRIGGER_LEAD * noise_of(trial, 0))


@outline
def measure_trigger(work: Work, alias: Record) -> tuple[float, float]:
    """The samples by which the beam started late, and the alias's delay if so."""
    delay = signed(work, alias.delay)
    low, longest = _telling_part(work, delay, c.TRIGGER_ALIASES)
    count = 0 if low else math.ceil((longest - delay) / work.alias_step - 1e-6)
    doppler = wrapped(alias.doppler + count * work.alias_shift)
    dechirp(work, delay + count * work.alias_step, doppler, work.block)
    step = work.alias_step / max(min(longest - low, _piece(work)), 1.0) / c.TRIGGER_POINTS
    most = int(min(c.MAX_TRIGGER, work.alias_step / 2) / step)
    highest, best, high = 0.0, 0.0, longest
    for fewer in range(count + 1):
        end = longest - fewer * work.alias_step
        if fewer and not 0 < end < _piece(work):
            continue
        for point in range(-most, most + 1):
            energy = _energy(work, low, end, point * step)[0]
            if energy > highest:
                highest, best, high = energy, point * step, end
    early, late = _energy(work, low, high, best - step)[0], _energy(work, low, high, best + step)[0]
    offset = (late - early) / 2 / max(2 * highest - early - late, 1e-30)
    best = min(max(best + step * min(max(offset, -1.0), 1.0), -c.MAX_TRIGGER), c.MAX_TRIGGER)
    return best, delay + 2 * best * (low > 0)


@stage
def _telling_part(work: Work, delay: float, aliases: int) -> tuple[float, float]:
    """From the laser's turn to the echo's and some aliases on; or the rest, if that is shorter."""
    if delay > work.chirp / 2:
        return delay, work.chirp
    return 0.0, min(max(delay, 0.0) + aliases * work.alias_step, work.chirp / 2)


@stage
def _piece(work: Work) -> int:
    return math.ceil(min(c.TRIGGER_ALIASES * work.alias_step, work.lengths[work.line_level]))


@stage
def _energy(work: Work, low: float, high: float, shift: float) -> tuple[float, int]:
    """Of the products in one part of each chirp, at the beat that a late start gives them."""
    energy, samples = 0.0, 0
    for number in range(math.ceil((work.samples - work.first_turn) / work.turn_spacing)):
        turn = work.first_turn + number * work.turn_spacing
        beat = 2 * work.ramp * shift * (1 - 2 * (number & 1))
        last = min(math.ceil(turn + high), work.samples)
        for start in range(max(math.ceil(turn + low), 0), last, _piece(work)):
            length, real, imag = min(_piece(work), last - start), splat(0.0), splat(0.0)
            for at in range(0, length, LANES):
                cos, sin = cos_sin((lane_index() + at) * beat)
                inside, place = lane_index() < length - at, start + at
                x, y = load(work.products, place), load(work.products, work.sample_width + place)
                x, y = derotate(x, y, cos, sin)
                real, imag = real + x * inside, imag + y * inside
            energy += (total(real) ** 2 + total(imag) ** 2) * (1 + work.real) / length
            samples += length
    return energy, samples
