"""IFF in plain NumPy, beam by beam. It is the reference that the kernels are tested against.

docs/algorithm.md gives the reason for each step. What only saves the kernels time is left out here,
and so is all that a background adds.
"""

from fmcw_lidar_ros.estimation.iff.plain.beam import Beam, Result
from fmcw_lidar_ros.estimation.iff.plain.cleaning import clean
from fmcw_lidar_ros.estimation.iff.plain.extraction import choose_echo, subtract_closer, take_echo
from fmcw_lidar_ros.estimation.iff.plain.fit import fit_echoes
from fmcw_lidar_ros.estimation.iff.plain.matches import search
from fmcw_lidar_ros.estimation.iff.plain.settling import settle_echoes


def estimate_beam(beam: Beam) -> list[Result]:
    """Every echo in a beam, inside the range gate or not, strongest first."""
    may_hold_more = clean(beam)
    while may_hold_more:
        matches = search(beam)  # And refine each.
        if chosen := choose_echo(beam, matches):  # At its best alias.
            match, is_ambiguous = chosen
            may_hold_more = take_echo(beam, match, is_ambiguous, matches)  # Subtract it.
        else:  # The matches may be phase noise that the subtraction of a known echo has left.
            may_hold_more = subtract_closer(beam, matches)
    settle_echoes(beam)
    return fit_echoes(beam)
