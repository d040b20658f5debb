"""Choose the beam for the scope: at the start, and by a click on a point or on a gap."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.view.points import Points

_STRONG_QUANTILE = 0.75


def beam_ahead(scan: Scan) -> int:
    """Of the stronger echoes the one most nearly forward, so that the scope first shows a beat."""
    valid, snr = scan.returns.valid, scan.returns.snr_db
    is_strong = valid & (snr >= np.quantile(snr[valid], _STRONG_QUANTILE)) if valid.any() else valid
    return int(np.argmax(scan.directions[0] + 2 * is_strong))


def clicked_beam(
    scan: Scan, points: Points, dot_diameters: Floats, eye: Floats, sight: Floats
) -> int:
    """The beam of the dot under a click, or else that of the nearest point or gap.

    `dot_diameters` (points,) are in metres. The click is a ray from `eye` along `sight`.
    """
    toward = points.position - eye
    angle = _angles(toward, sight)
    is_hit = angle * np.linalg.norm(toward, axis=1) < dot_diameters / 2
    if is_hit.any():
        return int(points.beam[np.where(is_hit, angle, np.inf).argmin()])
    gaps, gap_beam = _place_gaps(scan, points)
    angle = np.append(angle, _angles(gaps - eye, sight))
    return int(np.append(points.beam, gap_beam)[angle.argmin()])


def _place_gaps(scan: Scan, points: Points) -> tuple[Floats, NDArray[np.intp]]:
    """Where the beams without a point would have had one: positions (places, 3), and their beams.

    A gap lies on the surface of one of its two nearest neighbours, or on a plane through both.
    On a plane, the inverse of the range is linear in the direction, hence the harmonic mean.
    """
    beam = np.flatnonzero(~scan.in_any_echo(scan.echoes.valid))
    directions = scan.directions.T
    if not len(points.beam):
        return directions[beam], beam
    _, nearest = KDTree(directions[points.beam]).query(directions[beam], 2)
    first, second = points.values["range"].take(nearest, mode="clip").T
    between = 2 * first * second / np.maximum(first + second, np.finfo(float).tiny)
    places = [directions[beam] * each[:, np.newaxis] for each in (first, second, between)]
    return np.concatenate(places), np.tile(beam, len(places))


def _angles(toward: Floats, sight: Floats) -> Floats:
    return np.asarray(np.arctan2(np.linalg.norm(np.cross(toward, sight), axis=1), toward @ sight))
