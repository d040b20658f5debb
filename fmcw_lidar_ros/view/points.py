"""A scan's points, with all that they can be coloured by."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.formats.scan_packet import Shot
from fmcw_lidar_ros.perception.ego_velocity import EgoVelocity, fit_ego_velocity
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.sensor.ambiguity import separates_velocity
from fmcw_lidar_ros.sensor.sweeps import Floats

VAGUE = 1.0
"""A speed with a larger deviation, in m/s, is shown as unknown."""
_CLICK_ANGLE = 0.02  # Radians from a point within which a click means it.
_STRONG_QUANTILE = 0.75


class Points(NamedTuple):
    position: Floats
    beam: NDArray[np.intp]
    values: dict[str, Floats]
    """By the names of `QUANTITIES`; NaN where not known."""
    ego: EgoVelocity | None
    """None if the beams do not measure velocity."""


def measures_velocity(shot: Shot) -> bool:
    return separates_velocity(shot.scan.description.sensor) and not shot.settings.distance_only


def to_points(shot: Shot, previous: EgoVelocity | None = None) -> Points:
    scan, echoes = shot.scan, shot.scan.echoes
    rows = np.flatnonzero(echoes.valid)
    beam, distance = rows % len(scan.received), echoes.range[rows]
    ego, (velocity, own_speed) = None, np.full((2, len(rows)), np.nan)
    if measures_velocity(shot):
        ego, velocity = fit_ego_velocity(scan, previous), echoes.velocity[rows]
        own_speed = np.where(ego.own_speed_std[rows] < VAGUE, ego.own_speed[rows], np.nan)
    values = {"velocity": velocity, "own speed": own_speed, "range": distance}
    values["SNR"] = echoes.snr_db[rows]
    return Points((scan.directions[:, beam] * distance).T, beam, values, ego)


def beam_ahead(scan: Scan) -> int:
    """Of the stronger echoes the one most nearly forward, so that the scope first shows a beat."""
    valid, snr = scan.returns.valid, scan.returns.snr_db
    is_strong = valid & (snr >= np.quantile(snr[valid], _STRONG_QUANTILE)) if valid.any() else valid
    return int(np.argmax(scan.directions[0] + 2 * is_strong))


def clicked_beam(scan: Scan, points: Points, eye: ArrayLike, sight: ArrayLike) -> int:
    """That of the point under the click. In a gap, a beam without a point may be nearer."""
    position, beam = points.position, points.beam
    angle = _angles(position, eye, sight)
    if angle.min(initial=np.inf) > _CLICK_ANGLE:
        # Such a beam has no place, so it is taken to end as far out as the nearest point.
        reach = points.values["range"][angle.argmin()] if len(beam) else 1.0
        blank = np.flatnonzero(~scan.in_any_echo(scan.echoes.valid))
        angle = np.append(angle, _angles(reach * scan.directions[:, blank].T, eye, sight))
        beam = np.append(beam, blank)
    return int(beam[angle.argmin()])


def _angles(position: Floats, eye: ArrayLike, sight: ArrayLike) -> Floats:
    toward, along = position - np.asarray(eye), np.asarray(sight, float)
    return np.asarray(np.arctan2(np.linalg.norm(np.cross(toward, along), axis=1), toward @ along))
