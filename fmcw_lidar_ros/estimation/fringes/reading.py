"""Read the phase steps of a reference, and judge which of them can be trusted."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fmcw_lidar_ros.estimation.fringes.analytic import centred_pair, hilbert_pair
from fmcw_lidar_ros.estimation.fringes.nominal import NominalFringes
from fmcw_lidar_ros.estimation.fringes.turns import directions, find_turns, near_breaks
from fmcw_lidar_ros.estimation.phases import wrap

Singles = NDArray[np.float32]
Mask = NDArray[np.bool_]

# The power's variance over its squared mean is 1 for noise, and this for fringes 6 dB above it.
_MOST_FLICKER = 0.36
# A cycle may slip where the power dips to this share of its mean, or a step errs by this much.
_FADE, _JUMP = 0.03, 0.4
# A real beat below this share of the expected one may have changed direction unseen.
_STALL = 0.25
# A real beat has reached half the sample rate if it averages this over a share of a chirp.
_NYQUIST_BEAT, _NYQUIST_SHARE, _LEAST_NYQUIST_STEPS = 0.475, 0.01, 12
# The mean cosine of the steps' errors is 0.53 for white noise, and above this for fringes.
_REGULAR = np.float32(0.8)
# Neighbouring steps vote on the direction of an I/Q beat, against the nominal one.
_VOTING_STEPS, _CLEAR_VOTE = 5, 0.1
# A faster beat that seems reversed may only have bent past half the sample rate.
_FASTEST_VOTE = 0.4
_TURN = np.float32(2 * np.pi)


class Reading(NamedTuple):
    """In cycles, without any frequency offset. Step n leads from sample n to sample n + 1."""

    phase: Singles
    """Where each step starts, but for whole cycles and with the offset."""
    steps: Singles
    steady: Mask
    """The step lies among fringes, not in noise."""
    trusted: Mask
    turning: Mask
    """The step is not trusted, but its run adds up to the right sum within a fringe."""
    aliased: Mask
    """One for each beam."""


def read_iq(nominal: NominalFringes, values: Singles) -> Reading:
    phase, power = _polar(*centred_pair(values))
    steps = np.diff(phase) - np.float32(nominal.offset)
    expected = nominal.steps.astype(np.float32)
    # A late or early turn would put a fast beat more than half a cycle from the nominal one.
    vote = ndimage.uniform_filter1d(np.sin(_TURN * steps), _VOTING_STEPS)
    backing = np.sin(_TURN * expected) * (np.abs(expected) < _FASTEST_VOTE)
    expected = np.where(vote * backing < -_CLEAR_VOTE, -expected, expected)
    error = wrap(steps - expected)
    steady, faded = _judge_power(nominal, power, np.broadcast_to(~nominal.flyback, steps.shape))
    trusted = steady & ~faded & (np.abs(error) < _JUMP)
    nowhere = np.zeros_like(trusted)
    return Reading(phase[:, :-1], expected + error, steady, trusted, nowhere, nowhere[:, 0])


def read_real(nominal: NominalFringes, values: Singles) -> Reading:
    phase, power = _polar(*hilbert_pair(values[:, 0], nominal.typical))
    steps = np.diff(phase)
    angle = _TURN * steps
    beat = np.arctan2(block_sums(nominal, np.sin(angle)), block_sums(nominal, np.cos(angle)))
    expected = _spread(nominal, np.abs(beat) / _TURN)
    error = wrap(steps - expected)
    steps = expected + error

    unwrapped = np.cumsum(steps, axis=1)
    turns = find_turns(nominal, unwrapped)
    guarded = near_breaks(nominal, turns, unwrapped)
    steady, faded = _judge_power(nominal, power, ~guarded)
    sign = directions(nominal, turns)
    trusted = steady & ~faded & (np.abs(error) < _JUMP) & ~_stalled(nominal, steps, steady)
    return Reading(
        phase=sign * phase[:, :-1],
        steps=sign * steps - np.float32(nominal.offset),
        steady=steady,
        trusted=trusted,
        turning=guarded & ~nominal.flyback,
        aliased=_reaches_nyquist(nominal, unwrapped, error, guarded),
    )


def block_sums(nominal: NominalFringes, values: NDArray[Any]) -> Singles:
    return np.add.reduceat(values, nominal.blocks, axis=-1, dtype=np.float32)


def _spread(nominal: NominalFringes, per_block: NDArray[Any]) -> NDArray[Any]:
    return np.repeat(per_block, np.diff(nominal.blocks, append=len(nominal.steps)), axis=1)


def _polar(in_phase: Singles, quadrature: Singles) -> tuple[Singles, Singles]:
    phase = np.asarray(np.arctan2(quadrature, in_phase) / _TURN, np.float32)
    return phase, np.square(in_phase) + np.square(quadrature)


def _judge_power(nominal: NominalFringes, power: Singles, readable: Mask) -> tuple[Mask, Mask]:
    """The steps whose block has the even power of fringes, and those that touch a dip in it."""
    counted = power[:, :-1] * readable
    count, total = np.maximum(block_sums(nominal, readable), 1), block_sums(nominal, counted)
    even = block_sums(nominal, np.square(counted)) * count < (1 + _MOST_FLICKER) * np.square(total)
    faded = np.minimum(power[:, :-1], power[:, 1:]) < _spread(nominal, _FADE * total / count)
    return _spread(nominal, even) & readable, faded


def _stalled(nominal: NominalFringes, steps: Singles, steady: Mask) -> Mask:
    measured = block_sums(nominal, steps * steady)
    expected = block_sums(nominal, np.abs(nominal.beat) * steady)
    scale = measured.sum(axis=1, keepdims=True) / np.maximum(expected.sum(axis=1, keepdims=True), 1)
    return _spread(nominal, measured < _STALL * scale * expected)


def _reaches_nyquist(
    nominal: NominalFringes, unwrapped: Singles, error: Singles, guarded: Mask
) -> Mask:
    half = max(int(_NYQUIST_SHARE * nominal.chirp), _LEAST_NYQUIST_STEPS) // 2
    fast = unwrapped[:, 2 * half :] - unwrapped[:, : -2 * half] > _NYQUIST_BEAT * 2 * half
    if not fast.any():
        return fast[:, 0]
    # Noise is that fast now and then, but then its block's steps are scattered.
    regular = block_sums(nominal, np.cos(_TURN * error) - _REGULAR) > 0
    clear = ndimage.minimum_filter1d(_spread(nominal, regular) & ~guarded, 2 * half + 1)
    return np.asarray((fast & clear[:, half:-half]).any(axis=1))
