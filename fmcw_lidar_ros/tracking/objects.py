"""Follow moving bodies from scan to scan, in the map's frame.

A body's centroid measures its position, and its points' Doppler its velocity along the beam. How
Doppler varies across the body gives the velocity across the beam too, but only if the body does not
turn. So each track has two Kalman filters: one for straight motion, which trusts this, and one for
turns, which does not. The first is reported, and starts anew from the second when they disagree.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.tracking.bodies import (
    INSIDE,
    MARGIN,
    SPEED_STD,
    Bodies,
    ScanPoints,
    claim,
    summarise,
)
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

_STRAIGHT, _TURNING = 0, 1
_TRACK = np.dtype(
    [
        ("mean", "f8", (2, 6)),
        ("covariance", "f8", (2, 6, 6)),
        ("extent", "f8", (3, 3)),  # The covariance of its points.
        ("start", "f8", 3),  # Where it was first seen, and the step between the beams there.
        ("unseen", "f8"),  # Seconds.
        ("hits", "i8"),
        ("evidence", "i8"),  # Points that Doppler has shown to move.
        ("is_joined", "?"),  # Whether points that seem still lay between its moving ones.
        ("id", "i8"),  # 0 until it is confirmed.
    ]
)
_MAX_TRACKS = 256
_MEMORY = 1.0  # Seconds for which a hidden body keeps its id.
_ACCELERATION = np.array([[0.5, 0.5, 0.1], [4.0, 4.0, 0.3]])  # m/s^2, of each filter.
_FIRST_STD = np.array([100.0, 100.0, 100.0, 10.0, 10.0, 0.1])  # Bodies move on the ground.
_WANDER = 0.5  # Of its points' deviation: how a centroid shifts as other parts come into view.
_WANDER_TIME = 2.0  # Seconds that such a shift takes.
_EXTENT_GAIN = 0.3  # A body that is partly hidden keeps its outline for some scans.
_GATE = 16.0  # Chi-square at 0.1% for three degrees of freedom. Within it, a cluster fits a track.
_DISAGREE, _MOVES = 9.2, 18.4  # Likewise at 1% and 0.01% for two: of the filters, and of a speed.
_GATE_DISTANCE, _GATE_SPEED = 0.25, 0.3  # m and m/s, added to the deviations in a gate.
_LEAST_EVIDENCE, _LEAST_HITS = 6, 4  # Doppler points, or else scans, that confirm a track.
# The parts of a faster or larger body may lie farther apart: by seconds, and by its deviations.
_PARTS_TIME, _PARTS_SIZE = 0.1, 2.0
_JOINED = 1.2  # All points of a body over its moving ones, beyond which a gap counts as filled.
_TOUCHING = 9.0  # The chi-square up to which two tracks touch. Two halves of a bar have 6.
_ALIKE = 1.0  # m/s within which they move as one.
_EYE = np.eye(3)


class ObjectTracker:
    """Lists the bodies that move faster than `least_speed`, in m/s."""

    def __init__(self, least_speed: float) -> None:
        self._tracks, self._last_id, self._least_speed = np.zeros(0, _TRACK), 0, least_speed

    def forget(self) -> None:
        self._tracks = self._tracks[:0]

    def add(
        self,
        scan: ScanPoints,
        by_doppler: NDArray[np.bool_],
        in_free_space: NDArray[np.bool_],
        spacing: float,
        seconds: float,
    ) -> tuple[NDArray[Any], NDArray[np.int64]]:
        """The `OBJECT`s of a scan, and each point's id: 0 for none, -1 for an unconfirmed one.

        The (points,) flags mark those that move along the beam, and those in space that was free.
        Beams are `spacing` radians apart in azimuth, and the last scan was `seconds` ago.
        """
        self._predict(seconds)
        rows, owner = np.flatnonzero(by_doppler | in_free_space), np.full(len(scan.time), -1)
        if not len(rows):
            return np.zeros(0, OBJECT), owner + 1
        moving = scan.take(rows)
        cluster = find_clusters(moving.relative, moving.speed, spacing)
        track = self._assign(summarise(moving, cluster), scan.sensor, spacing)
        seen, owner[rows] = np.unique(track[cluster], return_inverse=True)
        tracks = self._tracks[seen]
        evidence = np.bincount(owner[rows], by_doppler[rows]).astype(int)
        tracks["evidence"] += evidence
        bodies = summarise(moving, owner[rows])
        outline = _outline(bodies, tracks, evidence > 0)
        feet = claim(scan, outline, tracks["mean"][:, _STRAIGHT, 3:], owner)
        shown, rows = np.bincount(owner[rows]), np.flatnonzero(owner >= 0)
        tracks["is_joined"] = np.bincount(owner[rows]) > _JOINED * shown + _LEAST_EVIDENCE
        members = scan.take(rows)
        _update(tracks, summarise(members, owner[rows]), scan.sensor, spacing)
        moves = self._confirm(tracks, evidence > 0)
        self._tracks[seen] = tracks
        ids = np.append(np.where(moves, tracks["id"], -1), 0)[np.maximum(owner, feet)]
        return _describe(tracks, members, owner[rows])[moves], ids

    def _predict(self, seconds: float) -> None:
        tracks = self._tracks
        tracks["unseen"] += seconds
        lifetime = np.minimum(_MEMORY, (tracks["hits"] + 0.5) * seconds)
        tracks = tracks[tracks["unseen"] < lifetime]
        tracks = tracks[np.argsort(-tracks["hits"], kind="stable")[:_MAX_TRACKS]]
        self._tracks = tracks = tracks[~_duplicates(tracks)]
        step = np.eye(6) + seconds * np.eye(6, k=3)
        push = np.vstack([seconds**2 / 2 * _EYE, seconds * _EYE]) * _ACCELERATION[:, None]
        tracks["mean"] = tracks["mean"] @ step.T
        tracks["covariance"] = step @ tracks["covariance"] @ step.T + push @ push.swapaxes(1, 2)

    def _assign(self, clusters: Bodies, sensor: Floats, spacing: float) -> NDArray[np.intp]:
        """Each cluster's track, which may be a new one. The parts of a body share a track."""
        tracks, choice = self._tracks, np.full(len(clusters.time), -1)
        if len(tracks):
            mean, covariance = tracks["mean"][:, _TURNING], tracks["covariance"][:, _TURNING]
            apart = (
                clusters.centre[:, None] - mean[:, :3] - clusters.time[:, None, None] * mean[:, 3:]
            )
            blur = _GATE_DISTANCE**2 + (spacing * _length(mean[:, :3] - sensor) / 2) ** 2
            spread = covariance[:, :3, :3] + tracks["extent"] + blur[:, None, None] * _EYE
            cost = _level_chi_square(apart, spread + clusters.extent[:, None])
            uncertainty = np.einsum(
                "ci,tij,cj->ct", clusters.beam, covariance[:, 3:, 3:], clusters.beam
            )
            miss = clusters.speed[:, None] - clusters.beam @ mean[:, 3:].T
            cost += miss**2 / (uncertainty + _GATE_SPEED**2)
            # An unconfirmed track takes nothing from a confirmed one, whose part it may be.
            ranked = np.where(cost < _GATE, cost + _GATE * (tracks["id"] == 0), np.inf)
            choice = _best(ranked)
            strays = _strays(clusters, choice, spacing * _length(clusters.centre - sensor))
            strays = strays[~tracks["is_joined"][choice[strays]]]
            ranked[strays, choice[strays]] = np.inf
            choice = _best(ranked)
        new = np.flatnonzero(choice < 0)
        born = np.zeros(len(new), _TRACK)
        born["mean"][..., :3] = clusters.centre[new, None]
        born["covariance"] = np.diag(_FIRST_STD**2)
        born["mean"][..., 3:5] = (clusters.beam * clusters.speed[:, None])[new, None, :2]
        steps = spacing * _length(clusters.centre[new] - sensor)
        born["start"] = np.column_stack([clusters.centre[new, :2], steps])
        choice[new] = len(tracks) + np.arange(len(new))
        self._tracks = np.concatenate([tracks, born])
        return choice

    def _confirm(self, tracks: NDArray[Any], by_doppler: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which of them surely move now. Those get an id if they have none."""
        mean, covariance = tracks["mean"][:, _STRAIGHT], tracks["covariance"][:, _STRAIGHT]
        travels = _level_chi_square(mean[:, 3:], covariance[:, 3:, 3:]) > _MOVES
        travels &= (_length(mean[:, 3:5]) > self._least_speed) & (tracks["hits"] >= _LEAST_HITS)
        # A thin post that earlier beams missed seems to move too, but never leaves its place.
        way = mean[:, :2] - tracks["start"][:, :2]
        blur = (tracks["start"][:, 2] / 2) ** 2 + (MARGIN / 2) ** 2
        outline = tracks["extent"] + blur[:, None, None] * _EYE
        travels &= (_level_chi_square(way, outline) > INSIDE) | (tracks["id"] > 0)
        shifts = by_doppler & (tracks["evidence"] >= _LEAST_EVIDENCE) & (tracks["hits"] > 1)
        new = np.flatnonzero((travels | shifts) & (tracks["id"] == 0))
        tracks["id"][new] = self._last_id + 1 + np.arange(len(new))
        self._last_id += len(new)
        return np.asarray(travels | shifts)


def _best(cost: Floats) -> NDArray[np.intp]:
    """The cheapest column of each row, or -1 if all are infinite."""
    return np.where(np.isfinite(cost.min(axis=1)), cost.argmin(axis=1), -1)


def _strays(clusters: Bodies, track: NDArray[np.intp], beam_step: Floats) -> NDArray[np.intp]:
    """Those too far from the largest cluster of their track, as when two walkers part."""
    by_size = np.argsort(-clusters.weight)
    _, first, same = np.unique(track[by_size], return_index=True, return_inverse=True)
    largest = by_size[first][same][np.argsort(by_size)]
    blur = (MARGIN + _PARTS_TIME * np.abs(clusters.speed)) ** 2 + beam_step**2
    blur += _PARTS_SIZE**2 * (clusters.extent[largest, 0, 0] + clusters.extent[largest, 1, 1])
    spread = clusters.extent + clusters.extent[largest] + blur[:, None, None] * _EYE
    apart = _level_chi_square(clusters.centre - clusters.centre[largest], spread)
    return np.flatnonzero((apart > _GATE) & (track >= 0))


def _duplicates(tracks: NDArray[Any]) -> NDArray[np.bool_]:
    """Which tracks touch an earlier one and move as it does, and so are parts of the same body."""
    mean, extent = tracks["mean"][:, _STRAIGHT], tracks["extent"] + (MARGIN / 2) ** 2 * _EYE
    mean = np.hstack([tracks["mean"][:, _TURNING, :3], mean[:, 3:]])
    apart = mean[:, None] - mean
    touches = _level_chi_square(apart, extent[:, None] + extent) < _TOUCHING
    return np.asarray(np.tril(touches & (_length(apart[..., 3:]) < _ALIKE), -1).any(axis=1))


def _outline(bodies: Bodies, tracks: NDArray[Any], by_doppler: NDArray[np.bool_]) -> Bodies:
    """Doppler keeps what stands beside a body out of it, so its last outline may be added."""
    half = by_doppler[:, None] * (tracks["mean"][:, _TURNING, :3] - bodies.centre) / 2
    extent = bodies.extent + by_doppler[:, None, None] * tracks["extent"] / 2
    extent += half[:, :, None] * half[:, None]
    return bodies._replace(centre=bodies.centre + half, extent=extent)


def _update(tracks: NDArray[Any], bodies: Bodies, sensor: Floats, spacing: float) -> None:
    """Both filters of each track, in information form."""
    gain = np.maximum(_EXTENT_GAIN, 1 / (1 + tracks["hits"]))[:, None, None]
    extent = tracks["extent"] = tracks["extent"] + gain * (bodies.extent - tracks["extent"])
    beam_step = spacing * _length(bodies.centre - sensor)
    noise = _WANDER**2 * extent + (beam_step**2 / 12 + MARGIN**2 / 25)[:, None, None] * _EYE
    design = np.eye(3, 6) + bodies.time[:, None, None] * np.eye(3, 6, 3)
    weighted = design.swapaxes(1, 2) @ np.linalg.inv(noise)
    information, moment = weighted @ design, (weighted @ bodies.centre[..., None])[..., 0]
    along = bodies.beam / (1 / bodies.weight + SPEED_STD**2)[:, None]
    information[:, 3:, 3:] += along[:, :, None] * bodies.beam[:, None]
    moment[:, 3:] += along * bodies.speed[:, None]
    prior = np.linalg.inv(tracks["covariance"])
    information = prior + information[:, None]
    moment = (prior @ tracks["mean"][..., None])[..., 0] + moment[:, None]
    information[:, _STRAIGHT, 3:, 3:] += bodies.across
    moment[:, _STRAIGHT, 3:] += bodies.moment
    covariance = np.linalg.inv(information)
    mean = (covariance @ moment[..., None])[..., 0]
    apart = (mean[:, _STRAIGHT] - mean[:, _TURNING])[:, 3:]
    uncertainty = covariance.sum(axis=1)[:, 3:, 3:] + (_WANDER / _WANDER_TIME) ** 2 * extent
    turns = _level_chi_square(apart, uncertainty) > _DISAGREE
    mean[turns, _STRAIGHT] = mean[turns, _TURNING]
    covariance[turns, _STRAIGHT] = covariance[turns, _TURNING]
    tracks["mean"], tracks["covariance"] = mean, (covariance + covariance.swapaxes(2, 3)) / 2
    tracks["hits"] += 1
    tracks["unseen"] = 0.0


def _describe(tracks: NDArray[Any], points: ScanPoints, label: NDArray[np.intp]) -> NDArray[Any]:
    """Each body's box at the middle of the scan, turned along its velocity."""
    objects, velocity = np.zeros(len(tracks), OBJECT), tracks["mean"][:, _STRAIGHT, 3:]
    yaw = np.arctan2(velocity[:, 1], velocity[:, 0])
    x, y, z = (points.relative - velocity[label] * points.time[:, None]).T
    level = (x + 1j * y) * np.exp(-1j * yaw)[label]
    order, count = np.argsort(label, kind="stable"), np.bincount(label)
    local, first = np.column_stack([level.real, level.imag, z])[order], count.cumsum() - count
    low, high = np.minimum.reduceat(local, first), np.maximum.reduceat(local, first)
    middle, size = (low + high) / 2, np.maximum(high - low, MARGIN)
    centre = (middle[:, 0] + 1j * middle[:, 1]) * np.exp(1j * yaw)
    position = np.column_stack([centre.real, centre.imag, middle[:, 2]]) + points.sensor
    values = tracks["id"], count, *position.T, *velocity.T, *size.T, yaw
    for name, value in zip(OBJECT.names or (), values, strict=False):
        objects[name] = value
    covariance = tracks["covariance"][:, _STRAIGHT].copy()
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
