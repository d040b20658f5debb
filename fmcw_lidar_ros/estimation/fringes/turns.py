"""Where a real reference, which shows only the size of its beat, changes direction."""

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.fringes.nominal import TURN_REACH, NominalFringes

# This near a turn, a flyback or an end, the Hilbert transform mixes the beat with its mirror.
_GUARD_FRINGES = 1.0
# A beat has clearly fallen to zero if it averages less than this share of the typical one.
_STANDSTILL = 0.4


def find_turns(nominal: NominalFringes, phase: NDArray[np.float32]) -> NDArray[np.intp]:
    """The step of each turn in each beam, given the unwrapped analytic phase after each step."""
    turns, last = nominal.turns, phase.shape[1] - 1
    if not len(turns):
        return np.zeros((len(phase), 0), dtype=np.intp)
    apart = np.diff(turns, prepend=-np.inf, append=np.inf)
    reach = np.minimum(np.minimum(apart[:-1], apart[1:]) / 3, TURN_REACH * nominal.chirp)
    shifts = np.arange(-int(reach.max()), int(reach.max()) + 1)
    places, width = turns[:, np.newaxis] + shifts, nominal.turn_widths[:, np.newaxis]
    allowed = (np.abs(shifts) <= reach[:, np.newaxis]) & (places >= 0) & (places <= last)
    start, stop = np.clip(places - width, 0, last - 1), np.clip(places + width, 1, last)
    beat = (phase[:, stop] - phase[:, start]) / np.maximum(stop - start, 1).astype(np.float32)
    beat[:, ~allowed] = np.inf
    shift = shifts[beat.argmin(axis=2)]
    typical = np.minimum(phase[:, -1:] / last, nominal.typical)
    # Within half a fringe the phase is too distorted to improve on the nominal place.
    clear = (beat.min(axis=2) < _STANDSTILL * typical) & (2 * np.abs(shift) > width.T)
    return np.asarray(turns + np.where(clear, shift, 0))


def directions(nominal: NominalFringes, turns: NDArray[np.intp]) -> NDArray[np.float32]:
    """The sign of the beat at every step."""
    count = len(nominal.steps)
    lengths = np.diff(np.clip(turns, 0, count), axis=1, prepend=0, append=count)
    first = 1 if nominal.starts_rising else -1
    signs = np.resize(np.array([first, -first], np.float32), lengths.shape[1])
    return np.repeat(np.tile(signs, len(turns)), np.ravel(lengths).astype(int)).reshape(-1, count)


def near_breaks(
    nominal: NominalFringes, turns: NDArray[np.intp], phase: NDArray[np.float32]
) -> NDArray[np.bool_]:
    """The steps within the guard of a turn, a flyback or an end of the beam."""
    breaks = np.tile(nominal.flyback, (len(phase), 1))
    breaks[:, [0, -1]] = True
    np.put_along_axis(breaks, np.clip(turns, 0, phase.shape[1] - 1), True, axis=1)
    behind = np.maximum.accumulate(np.where(breaks, phase, -np.inf), axis=1)
    ahead = np.minimum.accumulate(np.where(breaks, phase, np.inf)[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(np.minimum(phase - behind, ahead - phase) < _GUARD_FRINGES)
