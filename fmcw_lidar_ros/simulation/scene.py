"""A world to look at, and the vehicle that carries the sensor through it."""

import dataclasses
from typing import NamedTuple

from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.simulation.motion import Route

SHAPES = ("box", "sphere", "cylinder")

Triple = tuple[float, float, float]


class Part(NamedTuple):
    """A shape that fills an upright box."""

    shape: str
    size: Triple
    position: Triple
    """The middle of its base, in the body's frame."""
    yaw: float
    reflectivity: float


class Body(NamedTuple):
    """Parts that move as one."""

    parts: tuple[Part, ...]
    route: Route


@dataclasses.dataclass(frozen=True)
class Scene:
    bodies: tuple[Body, ...]
    vehicle: Route
    mount: Triple
    """The sensor's position on the vehicle."""
    ground_reflectivity: float
    """Of the plane z = 0. At 0 there is no ground."""
    repeat: float
    """The bodies recur along x with this period, and are seen that far. At 0 they do not."""
    scan: ScanPattern
    """The pattern that suits the scene."""
