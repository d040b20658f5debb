"""The 3D scene: the cloud, rings of range, the path, the objects, the chosen beam, the camera."""

import math
from typing import Any

import numpy as np
import viser
from matplotlib.colors import to_rgb
from numpy.typing import NDArray

from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.view.colours import ARROW, BOX, ECHO_COLOURS, FAINT, NIGHT, round_up
from fmcw_lidar_ros.view.points import Points, known_axes
from fmcw_lidar_ros.view.tracks import Tracks, arrow

CAMERAS = ("Behind", "Above")

# Beams spread with range, but viser has one size for a cloud. So each octave of range is a cloud.
_OCTAVES = np.arange(-1, 5)
_DOT_ANGLE, _USUAL_BEAMS = 0.0036, 4096  # Radians that a dot spans, in a scan of so many beams.
_MAX_POINTS = 200_000  # Past this a browser lags, and dots overlap anyway.
_RINGS, _RING_STEPS = 5, 96
_DOT_SCALES = 0.3, 4.0  # The least and the greatest, for scans of many or few beams.
_CROSS_ANGLE = 0.015  # Radians that an arm of an echo's cross spans.
_FIELD_OF_VIEW = math.radians(45)  # From top to bottom, in a window that is wide enough.
_WIDE_ENOUGH = 1.1  # Width over height.
_REFIT = 4.0  # The stage is laid out anew once the usual range has changed by this factor.
_LEAST_SIZE = 0.01  # Metres. A range of 0 has no octave.


class Stage:
    """Lengths are in metres, in the sensor's frame. The first scans set the stage's size."""

    def __init__(self, server: viser.ViserServer) -> None:
        self._server, scene = server, server.scene
        self._middle = self._far = 1.0  # The median range, and that of nearly all points.
        self._centre, self._is_laid_out = np.array([1.0, 0, 0]), False
        server.initial_camera.fov = _FIELD_OF_VIEW
        scene.configure_default_lights(False, False)
        scene.configure_environment_map(None)
        scene.set_background_image(np.full((2, 2, 3), _bytes(NIGHT), np.uint8), "png")
        self._clouds = [
            scene.add_point_cloud(
                f"/cloud/{number}",
                np.zeros((1, 3), np.float32),
                np.zeros((1, 3), np.uint8),
                visible=False,
                point_shape="circle",
                point_shading="flat",
                precision="float32",
            )
            for number in range(len(_OCTAVES))
        ]
        self._rings = self._add_lines("/rings", _bytes(FAINT), 1.0)
        self._beam = self._add_lines("/beam", _bytes(ECHO_COLOURS[0]), 1.5)
        self._arrow = self._add_lines("/velocity", _bytes(ARROW), 5.0)
        self._tracks = [
            self._add_lines(f"/tracks/{name}", _bytes(colour), 2.0)
            for name, colour in zip(Tracks._fields, (ARROW, BOX, BOX), strict=True)
        ]

    @property
    def ring_step(self) -> float:
        """Metres between the circles of range."""
        return round_up(self._far / _RINGS)

    def draw(self, scan: Scan, points: Points, colours: NDArray[np.uint8], size: float) -> None:
        """`colours` are (points, 3), and `size` is a factor on the dots' diameters."""
        if len(points.beam):
            self._lay_out(points)
        octave, diameters = self._octaves(points), self.dot_diameters(scan, points, size)
        every = math.ceil(len(points.beam) / _MAX_POINTS) or 1
        for cloud, level in zip(self._clouds, _OCTAVES, strict=True):
            rows = np.flatnonzero(octave == level)[::every]
            cloud.visible = bool(len(rows))
            if not len(rows):  # viser's page takes an empty cloud for an error.
                continue
            cloud.points, cloud.colors = points.position[rows].astype(np.float32), colours[rows]
            cloud.point_size = float(diameters[rows[0]])
        self._draw_velocity(points)

    def dot_diameters(self, scan: Scan, points: Points, size: float) -> Floats:
        """(points,). A dot grows with its distance from a camera that stands behind the sensor."""
        angle = _DOT_ANGLE * np.clip((_USUAL_BEAMS / len(scan.received)) ** 0.5, *_DOT_SCALES)
        return np.asarray(size * angle * self._middle * (0.5 + 0.7 * 2.0 ** self._octaves(points)))

    def draw_tracks(self, tracks: Tracks) -> None:
        for handle, lines in zip(self._tracks, tracks, strict=True):
            handle.visible = bool(len(lines))
            if len(lines):
                handle.points = lines.astype(np.float32)

    def mark(self, scan: Scan, points: Points, beam: int) -> None:
        """A ray to the beam's farthest echo and a cross at each, or a ray right through."""
        ends = points.position[points.beam == beam]
        reach = max(points.values["range"][points.beam == beam], default=self._far)
        lines = [np.array([np.zeros(3), reach * scan.directions[:, beam]])]
        for end in ends:
            arms = _CROSS_ANGLE * max(float(np.linalg.norm(end)), self._middle) * np.eye(3)
            lines += [np.array([end - arm, end + arm]) for arm in arms]
        self._beam.points = np.array(lines, np.float32)

    def look(self, name: str, cameras: list[Any]) -> None:
        """Move viser's cameras to the place that has this name in `CAMERAS`."""
        target = self._middle * self._centre
        eye = self._middle * (np.array([0, 0, 0.2]) - 0.45 * self._centre)
        if name == "Above":
            target = 0.45 * self._far * self._centre
            eye = target + self._far * np.array([-0.01, 0, 1.3])
        elif np.linalg.norm(self._centre[:2]) < 0.5:  # The beams go all round.
            eye = self._far * np.array([-1.0, -0.4, 0.8])
        for camera in cameras:
            camera.position, camera.look_at = eye, target
            camera.near, camera.far = self._middle / 100, self._far * 100

    def _octaves(self, points: Points) -> Floats:
        octave = np.log2(np.maximum(points.values["range"], _LEAST_SIZE) / self._middle).round()
        return np.asarray(octave.clip(_OCTAVES[0], _OCTAVES[-1]))

    def _lay_out(self, points: Points) -> None:
        distance = np.maximum(points.values["range"], _LEAST_SIZE)
        middle, far = np.percentile(distance, [50, 95])
        still_fits = 1 / _REFIT < middle / self._middle < _REFIT
        if self._is_laid_out and (still_fits or not points.shows_scene):
            return
        self._middle, self._far = float(middle), float(far)
        self._centre = (points.position / distance[:, np.newaxis]).mean(axis=0)
        self._draw_rings()
        if not self._is_laid_out:  # Later, the camera is the user's.
            clients = self._server.get_clients().values()
            self.look(CAMERAS[0], [client.camera for client in clients])
        self.look(CAMERAS[0], [self._server.initial_camera])
        self._is_laid_out = True

    def _draw_rings(self) -> None:
        radii = self.ring_step * np.arange(1, _RINGS + 1)
        turn = np.linspace(0, 2 * np.pi, _RING_STEPS + 1)
        circle = np.column_stack([np.cos(turn), np.sin(turn), np.zeros_like(turn)])
        steps = np.stack([circle[:-1], circle[1:]], axis=1)
        self._rings.points = np.concatenate([r * steps for r in radii]).astype(np.float32)

    def _draw_velocity(self, points: Points) -> None:
        velocity: Floats = np.zeros(3)
        if points.ego:
            velocity = points.ego.velocity * known_axes(points.ego)
        self._arrow.points = arrow(np.zeros(3), velocity).astype(np.float32)
        self._arrow.visible = bool(velocity.any())

    def _add_lines(self, name: str, colour: Any, pixels: float) -> viser.LineSegmentsHandle:
        nothing = np.zeros((1, 2, 3), np.float32)
        return self._server.scene.add_line_segments(
            name, nothing, colour, thickness=pixels, thickness_units="screen"
        )


def field_of_view(aspect: float) -> float:
    """The vertical angle in radians at which a window of this width over height shows the scene."""
    return 2 * math.atan(math.tan(_FIELD_OF_VIEW / 2) * max(1.0, _WIDE_ENOUGH / aspect))


def _bytes(colour: str) -> tuple[int, ...]:
    return tuple(round(255 * part) for part in to_rgb(colour))
