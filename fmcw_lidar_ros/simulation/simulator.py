"""A lidar on a vehicle in a scene: what each beam meets, and the samples that it brings back."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.directions import unit_vectors
from fmcw_lidar_ros.sensor.frame import Description, Frame, pattern_frame
from fmcw_lidar_ros.sensor.mount import rotation
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.echo import tabulate_echoes
from fmcw_lidar_ros.simulation.laser import true_laser
from fmcw_lidar_ros.simulation.link import mean_snr
from fmcw_lidar_ros.simulation.motion import Route, Steered
from fmcw_lidar_ros.simulation.ray_caster import Hits, RayCaster
from fmcw_lidar_ros.simulation.receiver import receive
from fmcw_lidar_ros.simulation.scene import Scene, Triple
from fmcw_lidar_ros.simulation.settings import SimulatorSettings
from fmcw_lidar_ros.simulation.true_objects import find_objects
from fmcw_lidar_ros.simulation.vehicle import Poses, find_poses, read_imu

_SAMPLES_PER_FRAME = 1 << 18  # A megabyte of 16-bit I/Q.
_SCENE_NOISE, _RECEIVER_NOISE = range(2)  # Independent random streams.
_HORIZON = 4  # In units of the sensor's reach. Echoes from between 1 and this alias.


@dataclasses.dataclass(frozen=True)
class Truth:
    """One scan. Arrays are (beams, echoes), with the beam's axis first; NaN where it is empty."""

    number: int
    range: Floats
    velocity: Floats
    own_speed: Floats
    """The part of `velocity` that is the surface's own."""
    snr_db: Floats
    """With speckle in it; -inf where there is no echo."""
    ego_velocity: Floats
    """Of the sensor in its own frame, at the middle of the scan."""
    part: Floats | None = None
    """(beams,): the part of the scene that each beam's axis meets, or -1."""


class Simulator:
    """Scan n starts n scan periods into the scene. Its noise depends only on n and the seed."""

    def __init__(
        self,
        scene: Scene,
        description: Description,
        settings: SimulatorSettings,
        mount_rpy_deg: Triple = (0.0, 0.0, 0.0),
    ) -> None:
        self.description, self.mount = description, scene.mount
        self._scene, self._settings = scene, settings
        self._caster = RayCaster(scene)
        self._to_vehicle = rotation(mount_rpy_deg)
        pattern = description.scan
        self._axes = unit_vectors(pattern.azimuth, pattern.elevation) @ self._to_vehicle.T
        self.vehicle: Route | Steered = scene.vehicle
        if not settings.follow_path:
            self.steer(0, 0.0, 0.0, 0.0)

    def steer(self, number: int, forward: float, left: float, yaw_rate: float) -> None:
        """Leave the route at the start of scan `number`, and hold these m/s and rad/s."""
        time = number / self.description.scan.rate
        start = self.vehicle.states(np.array([time]))[0]
        self.vehicle = Steered(time, start, forward, left, yaw_rate)

    def look(self, number: int) -> Truth:
        """What each beam of scan `number` meets."""
        sensor, pattern, link = self.description.sensor, self.description.scan, self._settings.link
        rng = np.random.default_rng([self._settings.seed, number, _SCENE_NOISE])
        time = number / pattern.rate + pattern.time
        poses = self.poses(time)
        arm = poses.turn(np.array(self.mount))
        origin, axes = poses.position + arm, poses.turn(self._axes)
        own_velocity = poses.velocity + np.cross(poses.spin, arm)

        rays = [axes, _rim(axes, link.beam_width_deg, rng)] if link.beam_width_deg else [axes]
        hits = Hits(*np.stack([self._caster.cast(time, origin, ray) for ray in rays], axis=-1))
        approach = np.column_stack([(ray * own_velocity).sum(axis=1) for ray in rays])
        snr = mean_snr(sensor, link, hits.distance, hits.brightness)
        if link.beam_width_deg:
            on_edge = hits.surface[:, :1] != hits.surface[:, 1:]
            share = np.where(on_edge, rng.uniform(0, 0.5, on_edge.shape), 0.0)
            snr *= np.hstack([1 - share, share])
        if link.speckle:
            snr *= rng.exponential(size=snr.shape)
        met = (hits.distance < _HORIZON * sensor.max_range) & (snr > 0)
        blank = np.where(met, 1.0, np.nan)
        middle = np.abs(pattern.time - pattern.duration / 2).argmin()
        return Truth(
            number,
            range=hits.distance * blank,
            velocity=(hits.speed - approach) * blank,
            own_speed=hits.speed * blank,
            snr_db=10 * np.log10(snr, where=met, out=np.full(snr.shape, -np.inf)),
            ego_velocity=own_velocity[middle] @ poses.rotation[middle] @ self._to_vehicle,
            part=hits.surface[:, 0],
        )

    def poses(self, time: Floats) -> Poses:
        """The vehicle's poses at these seconds of the scene."""
        return find_poses(self.vehicle, self._settings.sway, time)

    def imu(self, time: float) -> Floats:
        """(2, 3): the angular velocity and the specific force, with a MEMS sensor's errors."""
        return read_imu(self.vehicle, self._settings.sway, time, self._settings.seed)

    def objects(self, truth: Truth, seen: NDArray[np.bool_] | bool = True) -> NDArray[Any]:
        """The moving bodies that the `seen` beams meet, at the middle of the scan."""
        assert truth.part is not None
        pattern, met = self.description.scan, np.isfinite(truth.range[:, 0]) & seen
        start = truth.number / pattern.rate
        poses = self.poses(start + pattern.time[met])
        place = poses.position + poses.turn(self.mount + self._axes[met] * truth.range[met, :1])
        return find_objects(self._scene, start + pattern.duration / 2, truth.part[met], place)

    def frames(self, truth: Truth, stamp_ns: int) -> Iterator[Frame]:
        """The scan's samples, about a megabyte at a time."""
        sensor, beams = self.description.sensor, self.description.scan.beams
        rng = np.random.default_rng([self._settings.seed, truth.number, _RECEIVER_NOISE])
        count = math.ceil(beams / max(1, _SAMPLES_PER_FRAME // sensor.samples_per_beam))
        laser = true_laser(
            sensor, self._settings.receiver, truth.number / self.description.scan.rate
        )
        velocity = truth.velocity + self._settings.receiver.doppler_bias
        echoes = tabulate_echoes(laser, truth.range, velocity, truth.snr_db)
        size, longer = divmod(beams, count)
        edges = (part * size + min(part, longer) for part in range(count + 1))
        for rows in itertools.starmap(slice, itertools.pairwise(edges)):
            channels = receive(laser, echoes[rows], self._settings.receiver, rng)
            yield pattern_frame(self.description, truth.number, stamp_ns, rows, *channels)


def _rim(axes: Floats, width_deg: float, rng: np.random.Generator) -> Floats:
    """A ray on the rim of each beam."""
    aside = np.cross(axes, rng.standard_normal(axes.shape))
    aside /= np.linalg.norm(aside, axis=1, keepdims=True)
    half = math.radians(width_deg) / 2
    return np.asarray(math.cos(half) * axes + math.sin(half) * aside)
