"""Measure how far a beam's trigger is off. See docs/algorithm.md, "A trigger that is off".

A beam that starts s samples late keeps its steady beats. Between the laser's turn and the echo's,
the beat sweeps at twice the chirp rate r, so there the dechirped beam is a tone of +-2 r s. That
sweep is the same for all aliases.

If it is the longer part of a chirp, the search has matched it instead, at the delay d - 2 s. Then
the rest of the chirp holds that same tone.
"""

import math

import numpy as np

from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.plain.beam import Beam, Samples
from fmcw_lidar_ros.estimation.iff.plain.spans import excess_of, measure, noise_of

Pieces = list[tuple[Samples, int]]


def misfits_turns(beam: Beam, delay: float, doppler: float) -> bool:
    """Whether an alias clearly lacks energy in the part of a chirp that shows the trigger."""
    s, match = beam.scales, measure(beam, delay, doppler)
    pieces = _pieces(beam, *_telling_part(beam, beam.signed(delay), 1))
    power = excess_of(match, s.line_level) / (match.freedom * (1 + s.real))
    whole = power * sum(len(piece) for piece, _ in pieces)
    energy = _energy(beam, _dechirped(beam, delay, doppler), pieces, 0.0)
    return whole - energy > max(c.TRIGGER_LOSS * whole, c.TRIGGER_LEAD * noise_of(match, 0))


def measure_trigger(beam: Beam, delay: float, doppler: float) -> tuple[float, float]:
    """The samples by which the beam started late, and the alias's delay if so."""
    s, delay = beam.scales, beam.signed(delay)
    # The right alias may be a later one, so dechirp with that, and try each as the sweep's end.
    low, longest = _telling_part(beam, delay, c.TRIGGER_ALIASES)
    count = 0 if low else math.ceil((longest - delay) / s.alias_step - 1e-6)
    products = _dechirped(beam, delay + count * s.alias_step, doppler + count * s.alias_shift)
    ends = [end for end in longest - s.alias_step * np.arange(1, count + 1) if end < _piece(beam)]
    parts = [_pieces(beam, low, end) for end in (longest, *ends)]

    step = s.alias_step / max(min(longest - low, _piece(beam)), 1.0) / c.TRIGGER_POINTS
    most = int(min(c.MAX_TRIGGER, s.alias_step / 2) / step)
    shifts = step * np.arange(-most - 1, most + 2)
    energies = np.array([[_energy(beam, products, part, x) for x in shifts] for part in parts])
    part, at = divmod(int(energies[:, 1:-1].argmax()), 2 * most + 1)
    early, highest, late = energies[part, at : at + 3]
    offset = np.clip((late - early) / 2 / max(2 * highest - early - late, 1e-30), -1, 1)
    shift = float(np.clip(shifts[at + 1] + step * offset, -c.MAX_TRIGGER, c.MAX_TRIGGER))
    return shift, delay + 2 * shift * (low > 0)


def _telling_part(beam: Beam, delay: float, aliases: int) -> tuple[float, float]:
    """From the laser's turn to the echo's and some aliases on; or the rest, if that is shorter."""
    s = beam.scales
    if delay > s.chirp / 2:
        return delay, s.chirp
    return 0.0, min(max(delay, 0.0) + aliases * s.alias_step, s.chirp / 2)


def _piece(beam: Beam) -> int:
    return math.ceil(min(c.TRIGGER_ALIASES * beam.scales.alias_step, beam.line()))


def _pieces(beam: Beam, low: float, high: float) -> Pieces:
    """That part of each chirp, as runs of samples that stay coherent, with the chirp's sign."""
    s, length, pieces = beam.scales, _piece(beam), []
    for number, turn in enumerate(np.arange(s.first_turn, s.samples, s.turn_spacing)):
        part = np.arange(max(math.ceil(turn + low), 0), min(math.ceil(turn + high), s.samples))
        pieces += [(part[at : at + length], (-1) ** number) for at in range(0, len(part), length)]
    return pieces


def _dechirped(beam: Beam, delay: float, doppler: float) -> Samples:
    phase, used = beam.phase(beam.fold(delay), doppler)
    return np.asarray(beam.residual * used * np.exp(-2j * np.pi * phase))


def _energy(beam: Beam, products: Samples, pieces: Pieces, shift: float) -> float:
    beat = 2 * beam.scales.ramp * shift
    sums = ((products[at] @ np.exp(-2j * np.pi * sign * beat * at), len(at)) for at, sign in pieces)
    return float((1 + beam.scales.real) * sum(abs(each) ** 2 / length for each, length in sums))
