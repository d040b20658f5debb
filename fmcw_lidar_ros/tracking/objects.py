"""Follow moving bodies from scan to scan, in the map's frame.

A body's centroid measures its position, and its points' Doppler its velocity along the beam. How
Doppler varies across the body gives the velocity across the beam too, but only if the body does not
turn. So each track has two Kalman filters: a steady one that trusts this, and an agile one that does
not. The steady one is reported, and starts anew from the agile one when they disagree.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import lean_kernel
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.tracking.clusters import find_clusters

OBJECT = np.dtype(
    [
        ("id", "u4"),
        ("points", "u4"),
        *((name, "f8") for name in ("x", "y", "z", "vx", "vy", "vz")),
        *((name, "f4") for name in ("length", "width", "height", "yaw")),
        ("covariance", "f4", (36,)),
    ]
)
"""A box around the points seen, and the (6, 6) covariance of its position and velocity."""

_STEADY, _AGILE = 0, 1
_TRACK = np.dtype(
    [
        ("mean", "f8", (2, 6)),
        ("covariance", "f8", (2, 6, 6)),
        ("extent", "f8", (3, 3)),  # The covariance of its points.
        ("start", "f8", 3),  # Where it was first seen, and the step between the beams there.
        ("unseen", "f8"),  # Seconds.
        ("hits", "i8"),
        ("evidence", "i8"),  # Points that Doppler has shown to move.
        ("id", "i8"),  # 0 until it is confirmed.
    ]
)
_MAX_TRACKS = 256
_MEMORY = 1.0  # Seconds for which a hidden body keeps its id.
_ACCELERATION = np.array([[0.5, 0.5, 0.1], [4.0, 4.0, 0.3]])  # m/s^2, of each filter.
_FIRST_STD = np.array([100.0, 100.0, 100.0, 10.0, 10.0, 0.1])  # Bodies move on the ground.
_SPEED_STD = 0.02  # m/s by which the mean Doppler of a body misses its velocity.
_WANDER = 0.5  # Of its points' deviation: how a centroid shifts as other parts come into view.
_EXTENT_GAIN = 0.3  # A body that is partly hidden keeps its outline for some scans.
_GATE, _DISAGREE, _MOVES = 16.0, 9.2, 18.4  # Chi-squares: at 0.1% of three, 1% and 0.01% of two.
_GATE_DISTANCE, _GATE_SPEED = 0.25, 0.3  # m and m/s, added to the deviations in a gate.
_LEAST_EVIDENCE, _LEAST_HITS = 6, 4  # Doppler points, or else scans, that confirm a track.
_INSIDE, _SKIN = 6.0, 0.15  # The chi-square of a rectangle's corner, and metres around a body.
_FEET, _HEAD = 0.5, 1.0  # Metres below and above its moving points that belong to a body.
_EYE = np.eye(3)


class Sighting(NamedTuple):
    """A scan's points in the map's axes."""

    sensor: Floats
    arms: Floats
    """(points, 3) from `sensor`."""
    beams: Floats
    """(points, 3) unit vectors."""
    speed: Floats
    """Each point's own radial speed."""
    std: Floats
    time: Floats

    def take(self, rows: NDArray[np.intp]) -> "Sighting":
        return Sighting(self.sensor, *(column.take(rows, axis=0) for column in self[1:]))


class _Bodies(NamedTuple):
    """Sums and means over the points of each label."""

    count: Floats
    centre: Floats
    extent: Floats
    time: Floats
    beam: Floats
    speed: Floats
    weight: Floats
    across: Floats
    """With `moment`, the normal equations of the velocity from how Doppler varies."""
    moment: Floats
    heights: Floats


class ObjectTracker:
    def __init__(self, least_speed: float) -> None:
        self._tracks, self._last_id, self._least_speed = np.zeros(0, _TRACK), 0, least_speed

    def forget(self) -> None:
        self._tracks = self._tracks[:0]

    def add(
        self,
        scan: Sighting,
        by_doppler: NDArray[np.bool_],
        intrudes: NDArray[np.bool_],
        spacing: float,
        seconds: float,
    ) -> tuple[NDArray[Any], NDArray[np.int64]]:
        """The `OBJECT`s of a scan, and each point's id: 0 for none, -1 for an unconfirmed one.

        The flags mark the points that move along the beam, and those in space that was free.
        """
        self._predict(seconds)
        rows, owner = np.flatnonzero(by_doppler | intrudes), np.full(len(scan.time), -1)
        if not len(rows):
            return np.zeros(0, OBJECT), owner + 1
        moving = scan.take(rows)
        cluster = find_clusters(moving.arms, moving.speed, spacing)
        track = self._assign(_summarise(moving, cluster), scan.sensor, spacing)
        seen, owner[rows] = np.unique(track[cluster], return_inverse=True)
        tracks = self._tracks[seen]
        evidence = np.bincount(owner[rows], by_doppler[rows]).astype(int)
        tracks["evidence"] += evidence
        feet = _complete(scan, _summarise(moving, owner[rows]), tracks, owner)
        rows = np.flatnonzero(owner >= 0)
        members = scan.take(rows)
        _update(tracks, _summarise(members, owner[rows]), scan.sensor, spacing)
        moves = self._confirm(tracks, evidence > 0)
        self._tracks[seen] = tracks
        ids = np.append(np.where(moves, tracks["id"], -1), 0)[np.maximum(owner, feet)]
        return _describe(tracks, members, owner[rows])[moves], ids

    def _predict(self, seconds: float) -> None:
        tracks = self._tracks
        tracks["unseen"] += seconds
        patience = np.minimum(_MEMORY, (tracks["hits"] + 0.5) * seconds)
        tracks = tracks[tracks["unseen"] < patience]
        self._tracks = tracks = tracks[np.argsort(-tracks["hits"], kind="stable")[:_MAX_TRACKS]]
        step = np.eye(6) + seconds * np.eye(6, k=3)
        push = np.vstack([seconds**2 / 2 * _EYE, seconds * _EYE]) * _ACCELERATION[:, None]
        tracks["mean"] = tracks["mean"] @ step.T
        tracks["covariance"] = step @ tracks["covariance"] @ step.T + push @ push.swapaxes(1, 2)

    def _assign(self, clusters: _Bodies, sensor: Floats, spacing: float) -> NDArray[np.intp]:
        """Each cluster's track, which may be a new one. The parts of a body share a track."""
        tracks, choice = self._tracks, np.full(len(clusters.count), -1)
        if len(tracks):
            mean, covariance = tracks["mean"][:, _AGILE], tracks["covariance"][:, _AGILE]
            apart = clusters.centre[:, None] - mean[:, :3] - clusters.time[:, None, None] * mean[:, 3:]
            blur = _GATE_DISTANCE**2 + (spacing * _length(mean[:, :3] - sensor) / 2) ** 2
            spread = covariance[:, :3, :3] + tracks["extent"] + blur[:, None, None] * _EYE
            cost = _level_chi_square(apart, spread + clusters.extent[:, None])
            doubt = np.einsum("ci,tij,cj->ct", clusters.beam, covariance[:, 3:, 3:], clusters.beam)
            miss = clusters.speed[:, None] - clusters.beam @ mean[:, 3:].T
            cost += miss**2 / (doubt + _GATE_SPEED**2)
            # An unconfirmed track takes nothing from a confirmed one, whose part it may be.
            ranked = np.where(cost < _GATE, cost + _GATE * (tracks["id"] == 0), np.inf)
            choice = np.where(np.isfinite(ranked.min(axis=1)), ranked.argmin(axis=1), -1)
        new = np.flatnonzero(choice < 0)
        born = np.zeros(len(new), _TRACK)
        born["mean"][..., :3], born["covariance"] = clusters.centre[new, None], np.diag(_FIRST_STD**2)
        born["mean"][..., 3:5] = (clusters.beam * clusters.speed[:, None])[new, None, :2]
        steps = spacing * _length(clusters.centre[new] - sensor)
        born["start"] = np.column_stack([clusters.centre[new, :2], steps])
        choice[new] = len(tracks) + np.arange(len(new))
        self._tracks = np.concatenate([tracks, born])
        return choice

    def _confirm(self, tracks: NDArray[Any], by_doppler: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which of them surely move now. Those get an id if they have none."""
        mean, covariance = tracks["mean"][:, _STEADY], tracks["covariance"][:, _STEADY]
        travels = _level_chi_square(mean[:, 3:], covariance[:, 3:, 3:]) > _MOVES
        travels &= (_length(mean[:, 3:5]) > self._least_speed) & (tracks["hits"] >= _LEAST_HITS)
        # A thin post that earlier beams missed seems to move too, but never leaves its place.
        way = mean[:, :2] - tracks["start"][:, :2]
        outline = tracks["extent"] + ((tracks["start"][:, 2] / 2) ** 2 + _SKIN**2)[:, None, None] * _EYE
        travels &= (_level_chi_square(way, outline) > _INSIDE) | (tracks["id"] > 0)
        shifts = by_doppler & (tracks["evidence"] >= _LEAST_EVIDENCE) & (tracks["hits"] > 1)
        new = np.flatnonzero((travels | shifts) & (tracks["id"] == 0))
        tracks["id"][new] = self._last_id + 1 + np.arange(len(new))
        self._last_id += len(new)
        return np.asarray(travels | shifts)


def _summarise(points: Sighting, label: NDArray[np.intp]) -> _Bodies:
    order = np.argsort(label, kind="stable")
    points, label = points.take(order), label[order]
    first = np.flatnonzero(np.diff(label, prepend=-1))
    count, weight = np.bincount(label).astype(float), points.std**-2
    total = np.add.reduceat(weight, first)
    place = np.add.reduceat(np.column_stack([points.arms, points.time]), first) / count[:, None]
    doppler = np.column_stack([points.beams, points.speed])
    mean = np.add.reduceat(doppler * weight[:, None], first) / total[:, None]
    offset, doppler = points.arms - place[label, :3], (doppler - mean[label]) / points.std[:, None]
    extent = np.add.reduceat(offset[:, :, None] * offset[:, None], first) / count[:, None, None]
    normal = np.add.reduceat(doppler[:, :, None] * doppler[:, None], first)
    # Limbs and wheels scatter more than the noise, so that the slope of Doppler then tells less.
    slope = np.linalg.solve(normal[:, :3, :3] + 1e-6 * _EYE, normal[:, :3, 3:])
    left = normal[:, 3, 3] - (normal[:, 3:, :3] @ slope)[:, 0, 0]
    normal /= np.maximum(1.0, left / np.maximum(count - 3, 1))[:, None, None]
    heights = [each.reduceat(points.arms[:, 2], first) for each in (np.minimum, np.maximum)]
    return _Bodies(
        *(count, place[:, :3] + points.sensor, extent, place[:, 3], mean[:, :3], mean[:, 3], total),
        *(normal[:, :3, :3], normal[:, :3, 3], np.column_stack(heights)),
    )


def _complete(
    scan: Sighting, bodies: _Bodies, tracks: NDArray[Any], owner: NDArray[np.intp]
) -> NDArray[np.intp]:
    """Give `owner` the points within a body that fit its motion, though they seem still.

    Those beneath its moving points may be feet or ground, so their owners are returned apart.
    """
    inverse = np.linalg.inv(bodies.extent[:, :2, :2] + _SKIN**2 * np.eye(2)).reshape(-1, 4)
    centre, velocity = bodies.centre - scan.sensor, tracks["mean"][:, _STEADY, 3:]
    offset = bodies.speed - (bodies.beam * velocity).sum(axis=1)
    shapes = np.column_stack([centre[:, :2], inverse, bodies.heights, velocity, offset])
    feet = np.full(len(owner), -1)
    _claim(scan.arms, scan.beams, scan.speed, scan.std, shapes, owner, feet)
    return feet


@lean_kernel
def _claim(
    arms: Floats,
    beams: Floats,
    speed: Floats,
    std: Floats,
    shapes: Floats,
    owner: NDArray[np.intp],
    feet: NDArray[np.intp],
) -> None:
    for body in range(len(shapes)):
        x, y, xx, xy, _, yy, bottom, top, vx, vy, vz, offset = shapes[body]
        for n in range(len(arms)):
            dx, dy = arms[n, 0] - x, arms[n, 1] - y
            if xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy > _INSIDE or owner[n] >= 0:
                continue
            radial = offset + vx * beams[n, 0] + vy * beams[n, 1] + vz * beams[n, 2]
            if abs(speed[n] - radial) < 4 * std[n] + _SPEED_STD:
                if bottom - _SKIN / 3 < arms[n, 2] < top + _HEAD:
                    owner[n] = body
                elif bottom - _FEET < arms[n, 2] < top:
                    feet[n] = body


def _update(tracks: NDArray[Any], bodies: _Bodies, sensor: Floats, spacing: float) -> None:
    """Both filters of each track, in information form."""
    gain = np.maximum(_EXTENT_GAIN, 1 / (1 + tracks["hits"]))[:, None, None]
    extent = tracks["extent"] = tracks["extent"] + gain * (bodies.extent - tracks["extent"])
    beam_step = spacing * _length(bodies.centre - sensor)
    noise = _WANDER**2 * extent + (beam_step**2 / 12 + _SKIN**2 / 25)[:, None, None] * _EYE
    design = np.eye(3, 6) + bodies.time[:, None, None] * np.eye(3, 6, 3)
    weighted = design.swapaxes(1, 2) @ np.linalg.inv(noise)
    information, moment = weighted @ design, (weighted @ bodies.centre[..., None])[..., 0]
    along = bodies.beam / (1 / bodies.weight + _SPEED_STD**2)[:, None]
    information[:, 3:, 3:] += along[:, :, None] * bodies.beam[:, None]
    moment[:, 3:] += along * bodies.speed[:, None]
    prior = np.linalg.inv(tracks["covariance"])
    information = prior + information[:, None]
    moment = (prior @ tracks["mean"][..., None])[..., 0] + moment[:, None]
    information[:, _STEADY, 3:, 3:] += bodies.across
    moment[:, _STEADY, 3:] += bodies.moment
    covariance = np.linalg.inv(information)
    mean = (covariance @ moment[..., None])[..., 0]
    apart = (mean[:, _STEADY] - mean[:, _AGILE])[:, 3:]
    turns = _level_chi_square(apart, covariance.sum(axis=1)[:, 3:, 3:]) > _DISAGREE
    mean[turns, _STEADY], covariance[turns, _STEADY] = mean[turns, _AGILE], covariance[turns, _AGILE]
    tracks["mean"], tracks["covariance"] = mean, (covariance + covariance.swapaxes(2, 3)) / 2
    tracks["hits"] += 1
    tracks["unseen"] = 0.0


def _describe(tracks: NDArray[Any], points: Sighting, label: NDArray[np.intp]) -> NDArray[Any]:
    """Each body's box at the middle of the scan, turned along its velocity."""
    objects, velocity = np.zeros(len(tracks), OBJECT), tracks["mean"][:, _STEADY, 3:]
    yaw = np.arctan2(velocity[:, 1], velocity[:, 0])
    x, y, z = (points.arms - velocity[label] * points.time[:, None]).T
    level = (x + 1j * y) * np.exp(-1j * yaw)[label]
    order, count = np.argsort(label, kind="stable"), np.bincount(label)
    local, first = np.column_stack([level.real, level.imag, z])[order], count.cumsum() - count
    low, high = np.minimum.reduceat(local, first), np.maximum.reduceat(local, first)
    middle, size = (low + high) / 2, np.maximum(high - low, _SKIN)
    centre = (middle[:, 0] + 1j * middle[:, 1]) * np.exp(1j * yaw)
    position = np.column_stack([centre.real, centre.imag, middle[:, 2]]) + points.sensor
    values = tracks["id"], count, *position.T, *velocity.T, *size.T, yaw
    for name, value in zip(OBJECT.names or (), values, strict=False):
        objects[name] = value
    covariance = tracks["covariance"][:, _STEADY].copy()
    covariance[:, :3, :3] += tracks["extent"]  # The far side of a body is hidden.
    objects["covariance"] = covariance.reshape(-1, 36)
    return objects


def _level_chi_square(vector: Floats, covariance: Floats) -> Floats:
    """In x and y alone, over any leading axes."""
    x, y = vector[..., 0], vector[..., 1]
    xx, xy, yy = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    return np.asarray((yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy))


def _length(vectors: Floats) -> Floats:
    return np.asarray(np.sqrt((vectors * vectors).sum(axis=-1)))
