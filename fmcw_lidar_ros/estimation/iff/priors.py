"""What is believed of an echo before its samples are seen, as log odds: p in equation (9)."""

import math

from fmcw_lidar_ros.compiled.jit import inline
from fmcw_lidar_ros.compiled.vector_math import log
from fmcw_lidar_ros.estimation.iff.model import Model

INSIDE, BEFORE, BEYOND = range(3)  # The range gate.

TRIGGER_ODDS = 4.0  # Against a trigger that is off, unless it is known to jitter.
_SEARCH_ODDS = 2.0  # Against a trigger that is the best of several tried.
# An echo that is a chirp late turns with the laser, so any flaw of a turn could move it by the
# trigger. A trigger that does jitter is learned, so it is taken to be this much steadier there.
_TRADING = 20.0
_USUAL_TRIGGER = 6.0  # Samples. Larger errors grow rare as in Student's t of 3 degrees.
# The range gate is the user's word. An alias outside it starts at these log odds against it.
_BEYOND_GATE, _BEFORE_GATE = 7.0, 5.0
# Cycles a sample, from which on a Doppler shift grows less likely: 8 m/s in the paper.
_SLOW = 0.05
# One photodiode cannot sign a beat, so range and Doppler shift can trade places. The reading whose
# Doppler shift is the smaller gains this power of their ratio, up to the second figure.
_TRADE_POWER, _TRADE_ODDS = 6.0, 10.0
# Against an echo in the far half of the reach, which a near one mirrors; at the very end, exactly
# so if the trigger is late.
_MIRROR_ODDS = 5.0
# Against a real beat that its Doppler shift takes past half the sample rate, where the gate has no
# aliases and its echoes are under so many samples late. Only the phase across a turn could show
# that, and any flaw of the turn mimics it.
_BRIEF_TURN, _FOLD_ODDS = 8.0, 5.0


@inline
def log_prior(model: Model, delay: float, doppler: float) -> float:
    """Slow before fast, near before far, and inside the gate before outside."""
    speed, distance = abs(doppler - model.offset), abs(delay)
    step = model.alias_step or model.chirp
    fast = 1 + speed / _SLOW
    odds = fast * math.sqrt(fast * (1 + distance / step))
    cost = _BEFORE_GATE * (delay < model.near - model.guard)
    if delay > model.far + model.guard:
        odds *= 1 + (delay - model.far) / step
        cost += _BEYOND_GATE
    elif model.real and model.ramps != 1 and delay > model.period / 2:
        cost += _MIRROR_ODDS + TRIGGER_ODDS * (delay > model.period - model.max_trigger / 2)
    elif model.wraps and delay > model.period - _BRIEF_TURN:  # The alias of a trigger that is late.
        cost += _MIRROR_ODDS + TRIGGER_ODDS
    if model.real and model.moving:
        lag = min(distance, abs(model.period - delay))
        ratio = log((speed + 1e-9) / (model.rate * lag + 1e-9))
        cost += min(max(_TRADE_POWER * ratio, 0.0), _TRADE_ODDS)
        if model.far - model.guard < model.alias_step < _BRIEF_TURN:
            cost += min(max(speed + model.rate * lag - 0.5, 0.0) / _SLOW, 1.0) * _FOLD_ODDS
    return -cost - log(odds)


@inline
def trigger_odds(model: Model) -> float:
    return 0.0 if model.jitter else TRIGGER_ODDS


@inline
def trigger_prior(model: Model, delay: float, proposed: float, fitted: float) -> float:
    """Besides `trigger_odds`. The fit weighs only how far it moves from what was proposed."""
    if model.jitter:
        return -2 * log(1 + (proposed / model.jitter) ** 2 / 3)
    usual = _USUAL_TRIGGER / (1 + _TRADING * min(abs(delay) / model.chirp, 1.0) ** 4)
    return -_SEARCH_ODDS * (proposed != 0) - 2 * log(1 + (fitted / usual) ** 2)


@inline
def zone_of(model: Model, delay: float) -> int:
    if delay < model.near and model.near > max(model.first, 0):
        return BEFORE
    return BEYOND if delay > model.far and model.far < model.last else INSIDE
