"""IFF in plain NumPy, one beam at a time. The kernels are tested against it.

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
        matches = search(beam)
        if chosen := choose_echo(beam, matches):
            may_hold_more = take_echo(beam, *chosen, matches)
        else:
            may_hold_more = subtract_closer(beam, matches)
    settle_echoes(beam)
    return fit_echoes(beam)
