"""Test an FFT's reading by its gap. See docs/algorithm.md, "A trigger that is off".

On ramps of rate r and -r, an echo of delay d has the beat f - r d until the laser starts to rise,
and f + r d from d samples later. Its aliases have the same two beats, but another gap between them.
A trigger that is off moves the gap, and leaves its length. The energy beside a gap from a to b is

    E(a, b) = sum over turns of  |sum of x(n) exp(-2 pi j (f -+ r d) n) for n < a|^2 / samples
                               + |sum of x(n) exp(-2 pi j (f +- r d) n) for n >= b|^2 / samples
"""

import math
from collections.abc import Iterator

import numpy as np

from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.plain.beam import Beam, Match
from fmcw_lidar_ros.estimation.iff.plain.spans import noise_of
from fmcw_lidar_ros.estimation.phases import wrap

Reading = tuple[float, float]


def judge_by_gap(
    beam: Beam,
    match: Match,
    share: float,
    readings: list[Reading],
    contenders: list[float],
    is_firm: bool,
) -> tuple[Reading | None, bool]:
    """The reading of an FFT if the gap is clearly its own; else whether it leaves a doubt.

    `readings` are the signs of the match's beats, and `contenders` the best delays so far. The
    first has this `share` of the energy.
    """
    s = beam.scales
    counts = [math.floor(delay / s.alias_step) for delay, _ in readings]
    near = [
        (delay - count * s.alias_step, float(wrap(doppler - count * s.alias_shift)))
        for (delay, doppler), count in zip(readings, counts, strict=True)
    ]
    delay, doppler = min(near, key=lambda reading: abs(reading[1]))
    beats = doppler + s.offset + np.array([s.ramp, -s.ramp]) * delay
    is_slow = s.real and np.abs(wrap(2 * beats)).min() * beam.line() < c.MIRROR_CYCLES
    if is_slow or not beam.in_gate(delay) or abs(doppler) + s.ramp * delay >= 0.5:
        return None, False

    gap, most = _Gap(beam, *beats), int(c.MAX_TRIGGER_ERROR * s.chirp)
    power = s.turns * share * match.energy / (match.freedom * (1 + s.real))
    shift = max(range(-most, most + 1), key=lambda shift: gap.energy(delay, shift))
    if any(energy <= c.FILLED_SHARE * power * length for energy, length in gap.sides(delay, shift)):
        return None, False
    own = gap.energy(delay, shift)
    shifts = range(-most - math.ceil(min(s.alias_step, s.chirp)), most + 1)
    lead = own - max(gap.energy(delay + s.alias_step, shift) for shift in shifts)
    others = [other for other in contenders if abs(other - delay) * s.rate * s.chirp > 1]
    ahead = own - max((gap.energy(x, -round(beam.trigger)) for x in others), default=-math.inf)

    noise, blur = noise_of(match, s.line_level), power * math.sqrt(c.TONE_PHASE / s.ramp)
    clear = c.GAP_SHARE * power * s.alias_step
    if lead < max(clear, c.GAP_DOUBT * noise):
        return None, False
    is_ahead = ahead > (clear if is_firm else blur)
    if is_ahead and min(lead, ahead) > c.GAP_LEAD * noise:
        return (delay, doppler), False
    # An echo that is almost a period late has its gap just before the turn, as a late trigger does.
    if contenders[0] < -s.guard:
        return None, ahead > -blur
    return None, is_ahead and ahead > c.GAP_DOUBT * noise


class _Gap:
    """The two sums of E, for each length that a beat may have."""

    def __init__(self, beam: Beam, rising: float, falling: float) -> None:
        s, most = beam.scales, int(c.MAX_TRIGGER_ERROR * beam.scales.chirp)
        before, after = 2 * most, int(min(2 * most + 2 * s.alias_step, s.chirp - most))
        self._windows, self._overlap = (before, after), math.sqrt(c.TONE_PHASE / s.ramp)
        self._rows = np.zeros(before + most + 1), np.zeros(after + most + 1)
        offsets = np.arange(-before, most), np.arange(after - 1, -most - 1, -1)
        for number, turn in enumerate(np.arange(s.first_turn, s.samples + before, s.turn_spacing)):
            beats = (rising, falling) if number % 2 else (falling, rising)
            for row, beat, offset in zip(self._rows, beats, offsets, strict=True):
                at = round(turn) + offset
                inside, at = (at >= 0) & (at < s.samples), at % s.samples
                sums = np.cumsum(inside * beam.residual[at] * np.exp(-2j * np.pi * beat * at))
                used = np.cumsum(inside * beam.kept[at]).clip(1)
                row[1:] += (1 + s.real) * np.abs(sums) ** 2 / used

    def energy(self, delay: float, shift: int) -> float:
        return sum(energy for energy, _ in self.sides(delay, shift))

    def sides(self, delay: float, shift: int) -> Iterator[tuple[float, int]]:
        """Each beat's energy and length, for an echo whose turns come so many samples late."""
        # The beat leaves its tone gradually, so the gap looks shorter at either end.
        middle, half = shift + delay / 2, max(abs(delay) / 2 - self._overlap, 0.0)
        for row, window, side in zip(self._rows, self._windows, (1, -1), strict=True):
            length = min(max(round(window + side * middle - half), 0), len(row) - 1)
            yield float(row[length]), length
