"""Find the echo in a beam that one echo dominates."""

import math

from fmcw_lidar_ros.compiled.jit import inline
from fmcw_lidar_ros.compiled.simd import LANES, lane_index, load, splat, total
from fmcw_lidar_ros.estimation.iff.shortcut.conditioning import LEAST_SHARE, Conditioned
from fmcw_lidar_ros.estimation.iff.shortcut.correlation import correlate, take_peak
from fmcw_lidar_ros.estimation.iff.shortcut.dechirp import block_count, dechirp
from fmcw_lidar_ros.estimation.iff.shortcut.guess import NO_GUESS, Guess, distinct
from fmcw_lidar_ros.estimation.iff.shortcut.plan import Plan
from fmcw_lidar_ros.estimation.iff.shortcut.workspace import Workspace

# A strong echo holds this share of the beam's power, so no second one can be as strong.
_STRONG_SHARE = 0.62
_LEAST_PEAK = 0.6 * _STRONG_SHARE  # Blocks and a grid may cost the correlation the rest.
_LEAD, _MAX_RIVALS = 6.0, 6  # The best alias must beat so many others by odds of 400 to 1.
# A block with less of the mean power has faded. Noise takes one there with odds of
# exp(-SNR x (1 - sqrt(_FADE))**2).
_FADE, _FADE_ODDS = 0.3, 0.2
# Aliases whose correlation comes this near the best are dechirped too.
_NEAR_PEAK = 0.94
_STEADY = 0.9  # Of an echo's share in the blocks: so much of the power must be steady too.
_LEAST_PRIORITY = 1e-3  # Above 0, so that the general path gets even the least steady beam.
_HINT_ENERGY = 8.0  # Over the noise. One of a hundred delays passes it in one empty beam of 30.


@inline
def steady_share(beam: Conditioned) -> float:
    """One echo with a share s of the power lowers the ripple by s squared."""
    return max(math.sqrt(max(1 - beam.ripple, 0.0)), _LEAST_PRIORITY)


@inline
def find_strong(plan: Plan, work: Workspace, beam: Conditioned) -> tuple[float, Guess]:
    """How much of the beam looks like one echo, and that echo if it is clear."""
    geometry, laser = plan.geometry, plan.laser
    share = steady_share(beam)
    if not (share > LEAST_SHARE or plan.gives_hints):
        return share, NO_GUESS
    correlate(geometry, plan.template, work)
    peak, delay, doppler = take_peak(geometry, plan.template, work)
    hint = Guess(delay if peak**2 * geometry.samples > _HINT_ENERGY else math.nan, 0.0, 0.0, 0.0)
    if not (share > LEAST_SHARE and peak * geometry.samples / beam.used > _LEAST_PEAK):
        return share, hint
    delay, doppler, energy = dechirp(geometry, laser, work, delay, doppler)
    second, rivals = 0.0, 0
    while rivals < _MAX_RIVALS:
        height, other_delay, other_doppler = take_peak(geometry, plan.template, work)
        if not height > _NEAR_PEAK * peak:
            break
        if distinct(geometry, other_delay - delay):
            rivals += 1
            other = dechirp(geometry, laser, work, other_delay, other_doppler)
            second = max(second, min(energy, other[2]))
            if other[2] > energy:
                delay, doppler, energy = other
    if rivals:
        delay, doppler, energy = dechirp(geometry, laser, work, delay, doppler)

    blocks, whole = block_count(geometry), beam.used * beam.power
    snr = share / max(1 - share, 1e-9)
    least = max(blocks + _STRONG_SHARE * (whole - blocks), plan.threshold * whole)
    if energy < least or (energy - second) * snr < _LEAD or _fades(plan, work, energy, snr):
        return share, hint
    if share * whole < _STEADY * (energy - blocks):  # Narrow noise, or deep speckle.
        return share, hint
    return share, Guess(delay, doppler, snr, math.sqrt(share * beam.power))


@inline
def _fades(plan: Plan, work: Workspace, energy: float, snr: float) -> bool:
    """Whether more blocks are faint than noise, blanking and the turning points explain."""
    geometry = plan.geometry
    blocks = block_count(geometry)
    faint, limit = splat(0.0), _FADE * energy * geometry.block / blocks
    for at in range(0, blocks, LANES):
        x, y = load(work.sum_real, at), load(work.sum_imag, at)
        faint += (x * x + y * y < limit) * (lane_index() + at < blocks - 0.5)
    unexplained = total(faint) - plan.faint_blocks
    return unexplained > 0 and unexplained > _FADE * blocks * math.exp(
        -_FADE_ODDS * geometry.block * snr
    )
