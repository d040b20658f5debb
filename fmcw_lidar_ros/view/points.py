"""A scan's points, with all that they can be coloured by."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.scan_packet import ScanPacket
from fmcw_lidar_ros.perception.ego_velocity import EgoVelocity, fit_ego_velocity
from fmcw_lidar_ros.sensor.ambiguity import separates_velocity
from fmcw_lidar_ros.sensor.sweeps import Floats

MAX_SPEED_STD = 1.0
"""A speed with a larger standard deviation, in m/s, is shown as unknown."""
_LEAST_SCENE_POINTS = 30  # Fewer may be the false alarms of a dark view.


class Points(NamedTuple):
    position: Floats
    """(points, 3) in metres, in the sensor's frame."""
    beam: NDArray[np.intp]
    values: dict[str, Floats]
    """(points,) for each name in `QUANTITIES`; NaN where not known."""
    ego: EgoVelocity | None
    """None if the beams do not measure velocity."""
    shows_scene: bool
    """Whether there are enough points to set the camera and the colours by."""


def measures_velocity(packet: ScanPacket) -> bool:
    """False if every target is taken to be still."""
    return separates_velocity(packet.scan.description.sensor) and not packet.settings.distance_only


def to_points(packet: ScanPacket, previous: EgoVelocity | None = None) -> Points:
    """The valid echoes. `previous` is the ego velocity of the scan before, if there was one."""
    scan, echoes = packet.scan, packet.scan.echoes
    rows = np.flatnonzero(echoes.valid)
    beam, distance = rows % len(scan.received), echoes.range[rows]
    ego, (velocity, own_speed) = None, np.full((2, len(rows)), np.nan)
    if measures_velocity(packet):
        ego, velocity = fit_ego_velocity(scan, previous), echoes.velocity[rows]
        own_speed = np.where(ego.own_speed_std[rows] < MAX_SPEED_STD, ego.own_speed[rows], np.nan)
    values = {"velocity": velocity, "own speed": own_speed, "range": distance}
    values["SNR"] = echoes.snr_db[rows]
    shows_scene = len(rows) >= min(_LEAST_SCENE_POINTS, len(scan.received))
    return Points((scan.directions[:, beam] * distance).T, beam, values, ego, shows_scene)


def known_axes(ego: EgoVelocity) -> NDArray[np.bool_]:
    """(3,): along which of x, y and z the sensor's velocity is known well enough to show."""
    return np.diag(ego.covariance) < MAX_SPEED_STD**2
