"""Find the alias of a clear echo from its turns alone, which spares scoring all the others.

Two aliases differ between their turns. So one that holds the echo on both sides of its own turns
is right, and one that lacks it on one side has the right one on that side. See docs/algorithm.md,
"Choose the alias".
"""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, outline, stage
from fmcw_lidar_ros.compiled.simd import singles
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.aliases import sign_count, signed_reading
from fmcw_lidar_ros.estimation.iff.general.blocks import dechirp, fold, wrapped
from fmcw_lidar_ros.estimation.iff.general.delays import signed
from fmcw_lidar_ros.estimation.iff.general.spans import climb, excess_of, noise_of, power_of
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work

_EARLIER, _FILLED, _LATER, _UNKNOWN = -1, 0, 1, 2


@outline
def settle_by_turns(work: Work, match: Record) -> bool:
    """Move the chosen match, whose blocks are at hand, to an alias that fills its turns."""
    power = power_of(work, match)
    reach = _reach(work)
    if power * reach * work.turns < c.FILLED_ENERGY * noise_of(match, work.line_level):
        return False
    if work.real and is_spread(work, match):
        return False
    origin = signed(work, match.delay)
    for sign in range(sign_count(work)):
        delay, doppler = signed_reading(work, origin, match.doppler, sign)
        count = int(np.rint((origin - delay) / work.alias_step))
        if work.real and delay + count * work.alias_step < 0:
            count += 1
        direction = 0
        for _ in range(c.TURN_STEPS):
            at = delay + count * work.alias_step
            shift = wrapped(doppler + count * work.alias_shift)
            if abs(wrapped((fold(work, at) - at) / work.period)) > 1e-9 or (work.real and at < 0):
                break
            if sign or count:
                dechirp(work, at, shift, work.block)
            side = _side_of_echo(work, match, at)
            if side == _FILLED:
                return not (sign or count) or _move(work, at, shift)
            if side in (_UNKNOWN, -direction):
                break
            count, direction = count + side, side
    return False


@inline
def _reach(work: Work) -> float:
    """The samples on either side of a turn that are tested."""
    return min(work.alias_step, work.lengths[work.line_level])


@inline
def is_spread(work: Work, match: Record) -> bool:
    """A bend spreads an echo beyond its line, and a wrong alias may then fill its turns too."""
    return excess_of(match, work.line_level) < c.LINE_SHARE * excess_of(match, work.noise_level)


@stage
def has_slow_beat(work: Work, delay: float, doppler: float, reach: float) -> bool:
    """A real beat near zero or half the sample rate is too like its mirror image for the test."""
    rising, falling = (
        doppler + work.offset + work.ramp * delay,
        doppler + work.offset - work.ramp * delay,
    )
    apart = min(abs(wrapped(2 * rising)), abs(wrapped(2 * falling)))
    return work.real and apart * reach < c.MIRROR_CYCLES


@stage
def _move(work: Work, delay: float, doppler: float) -> bool:
    """The wrong alias understated the echo's power, so the turns are tested again."""
    moved = work.matches[w.TRIAL]
    climb(work, moved, delay, doppler, work.search_level)
    if is_spread(work, moved) or _side_of_echo(work, moved, signed(work, moved.delay)) != _FILLED:
        return False
    work.matches[w.CHOSEN] = moved
    return True


@stage
def _side_of_echo(work: Work, match: Record, delay: float) -> int:
    """Where the right alias lies, seen from the delay that the blocks were dechirped with."""
    reach = _reach(work)
    # A mirror image differs only between the laser's turn and the echo's.
    before = min(reach, delay) if work.real else reach
    if has_slow_beat(work, signed(work, match.delay), match.doppler, before):
        return _UNKNOWN
    # A slow echo fills the short turns of its near and fast reading too.
    is_fast = work.real and work.ramp * delay < abs(wrapped(2 * match.doppler)) / 2
    if is_fast and work.ramp * delay**2 < c.SHORT_TURN:
        return _UNKNOWN
    has_before = _holds_echo(work, match, delay - before, before)
    has_after = _holds_echo(work, match, delay, reach)
    if has_before:
        return _FILLED if has_after else _LATER
    return _EARLIER if has_after else _UNKNOWN


@stage
def _holds_echo(work: Work, match: Record, since: float, length: float) -> bool:
    """Whether the blocks hold the echo for some samples, from so long after each of the turns."""
    blocks, width, noise = singles(work.blocks), work.width, noise_of(match, work.line_level)
    power = power_of(work, match)
    start = since + work.first_turn
    start -= work.turn_spacing * (math.floor(start / work.turn_spacing) + 1)
    excess = samples = 0.0
    while start < work.samples:
        x = y = used = 0.0
        end = min(math.floor((start + length) / work.block), work.count)
        for at in range(max(math.ceil(start / work.block), 0), end):
            x, y = x + blocks[at], y + blocks[width + at]
            used += blocks[w.USED * width + at]
        energy = (x * x + y * y) * (1 + work.real) / used - noise if used else 0.0
        # With the wrong sign on one chirp, a real beat still fits every other turn.
        if work.real and energy < c.FILLED_SHARE * power * used:
            return False
        start, samples, excess = start + work.turn_spacing, samples + used, excess + energy
    return excess > max(c.FILLED_SHARE * power * samples, c.FILLED_ENERGY * noise)
