"""The still world near the sensor, as the mean and covariance of the points in each voxel.

Voxels of several sizes cover each place, because beams spread with range. A point is matched to
the one whose plane is best known there. The table has a fixed size, and old voxels give way.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, lean_kernel, routine
from fmcw_lidar_ros.sensor.sweeps import Floats

NORMAL, OFFSET, VARIANCE, NORMAL_VARIANCE = slice(0, 3), 3, 4, 5
"""The columns that `VoxelMap.match` gives."""

_SIZES = (0.5, 1.5, 4.5, 13.5)  # Metres.
_FINEST_ANGLE = 0.012  # Radians. A voxel that looks smaller is met by too few beams.
_SHIFT = 0.381966  # Of a voxel, for each size: no wall or floor then lies on a face of all sizes.
_SLOTS, _PROBES = 1 << 16, 4
_LIFE = 30  # Scans for which a voxel outlasts its last point.
_LEAST_POINTS = 6  # Twice what defines a plane, so that its thickness means something.
# A plane is this many times wider than thick, and its deviation across is this share of the voxel.
_FLATNESS, _LEAST_WIDTH = 6.0, 0.06
_WIDEST_POST = 0.15  # Its deviation over the size: half that of points that fill the voxel.
_COARSER = 2.0  # A larger voxel holds more rings, so it may have this much more variance and win.
_POST_INFLATION = 4.0  # On its variance, since the side that shows changes as the sensor passes.
_POST_TILT = 0.05  # Radians of error in its normal, so that posts fix the heading but no tilt.
_LEAST_HEIGHT = 0.3  # Metres of the sensor over a plane.
# The columns of a voxel. Its points count from _ORIGIN, which is the first of them.
_COUNT, _ORIGIN, _SUM, _PRODUCTS, _NORMAL, _THICKNESS, _WIDTH, _COLUMNS = 0, 1, 4, 7, 13, 16, 17, 18
_KEY, _SEEN = 0, 1
_STALE = -1.0  # As a thickness: the plane is yet to be fitted.

Vector = tuple[float, float, float]
Match = tuple[Vector, float, float]
"""A normal, the variance of an offset along it, and the variance of its direction."""
Keys = NDArray[np.int64]


class VoxelMap:
    """Lengths are in metres, in the map's frame."""

    def __init__(self) -> None:
        self._voxels, self._keys = np.zeros((_SLOTS, _COLUMNS)), np.zeros((_SLOTS, 2), np.int64)
        self._now = _LIFE + 1

    def clear(self) -> None:
        """Forget all voxels, by letting them expire."""
        self._now += _LIFE + 1

    def add(self, points: Floats, sensor: Floats) -> None:
        """One scan's (points, 3), as seen from the position `sensor`."""
        self._now += 1
        _add(self._voxels, self._keys, self._now, np.ascontiguousarray(points), sensor)

    def match(self, points: Floats, sensor: Floats, is_sparse: bool) -> Floats:
        """(points, 6): a normal, the offset along it, and the variances of offset and normal.

        The variance is infinite where nothing matches. A radar's cloud `is_sparse` and shows no
        planes, so every voxel then counts as a post.
        """
        matches = np.zeros((len(points), 6))
        points = np.ascontiguousarray(points)
        posts = np.full(len(points), -1)
        _match(self._voxels, self._keys, self._now, points, sensor, is_sparse, matches, posts)
        # The points on a post share its error, so together they count as one.
        _, post, count = np.unique(posts[posts >= 0], return_inverse=True, return_counts=True)
        matches[posts >= 0, VARIANCE] *= count[post]
        return matches


@lean_kernel
def _add(voxels: Floats, keys: Keys, now: int, points: Floats, sensor: Floats) -> None:
    for n in range(len(points)):
        point = points[n, 0], points[n, 1], points[n, 2]
        for level in range(_finest_level(point, sensor), len(_SIZES)):
            key = _key(point, level)
            slot = _find_slot(keys, now, key)
            if slot < 0:
                continue
            voxel = voxels[slot]
            if keys[slot, _KEY] != key or now - keys[slot, _SEEN] > _LIFE:
                for column in range(_COLUMNS):
                    voxel[column] = 0.0
                voxel[_ORIGIN], voxel[_ORIGIN + 1], voxel[_ORIGIN + 2] = point
            keys[slot, _KEY], keys[slot, _SEEN] = key, now
            x, y, z = _minus(point, voxel, _ORIGIN)
            voxel[_COUNT] += 1
            for column, term in enumerate((x, y, z, x * x, y * y, z * z, x * y, x * z, y * z)):
                voxel[_SUM + column] += term
            voxel[_THICKNESS] = _STALE


@lean_kernel
def _match(
    voxels: Floats,
    keys: Keys,
    now: int,
    points: Floats,
    sensor: Floats,
    is_sparse: bool,
    matches: Floats,
    posts: Keys,
) -> None:
    for n in range(len(points)):
        point, match = (points[n, 0], points[n, 1], points[n, 2]), matches[n]
        beam, match[VARIANCE] = _minus(point, sensor, 0), np.inf
        for level in range(_finest_level(point, sensor), len(_SIZES)):
            key = _key(point, level)
            slot = _find_slot(keys, now, key)
            if slot < 0 or keys[slot, _KEY] != key or now - keys[slot, _SEEN] > _LIFE:
                continue
            voxel, size = voxels[slot], _SIZES[level]
            count, (x, y, z) = voxel[_COUNT], _minus(point, voxel, _ORIGIN)
            mean = voxel[_SUM] / count, voxel[_SUM + 1] / count, voxel[_SUM + 2] / count
            offset = x - mean[0], y - mean[1], z - mean[2]
            if count < _LEAST_POINTS and not is_sparse:
                continue
            normal, variance, tilt = _as_plane(voxel, size, beam, offset)
            is_post = is_sparse or variance == np.inf
            if is_post:
                normal, variance, tilt = _as_post(voxel, size, beam, is_sparse)
            if variance < _COARSER * match[VARIANCE]:
                posts[n] = slot if is_post else -1
                match[0], match[1], match[2] = normal
                match[OFFSET] = _dot(normal, offset)
                match[VARIANCE], match[NORMAL_VARIANCE] = variance, tilt


@inline
def _as_plane(voxel: Floats, size: float, beam: Vector, offset: Vector) -> Match:
    if voxel[_THICKNESS] == _STALE:
        _fit_plane(voxel)
    count, thickness, width = voxel[_COUNT], voxel[_THICKNESS], voxel[_WIDTH]
    normal = voxel[_NORMAL], voxel[_NORMAL + 1], voxel[_NORMAL + 2]
    is_flat = width > max(_FLATNESS**2 * thickness, (_LEAST_WIDTH * size) ** 2)
    # One ring of beams is flat on any surface, in a plane through the sensor.
    if not is_flat or abs(_dot(normal, beam) - _dot(normal, offset)) < _LEAST_HEIGHT:
        return normal, np.inf, 0.0
    # As for any regression: the scatter, and the error of the mean and of the slope.
    variance = thickness * (count + 1 + _dot(offset, offset) / width) / (count - _LEAST_POINTS + 1)
    return normal, variance, thickness / (width * count)


@inline
def _as_post(voxel: Floats, size: float, beam: Vector, is_sparse: bool) -> Match:
    """A post, a tree or a radar's scatterer gives a bearing: it is matched across the beam."""
    x, y, _ = normal = _unit((-beam[1], beam[0], 0.0))
    xx, yy, zz, xy, _, _ = _covariance(voxel)
    across = xx * x * x + 2 * xy * x * y + yy * y * y
    is_post = xx + yy < 2 * (_WIDEST_POST * size) ** 2 and zz > (_LEAST_WIDTH * size) ** 2
    variance = across + size**2 / 12 / voxel[_COUNT]
    return normal, _POST_INFLATION * variance if is_post or is_sparse else np.inf, _POST_TILT**2


@routine
def _fit_plane(voxel: Floats) -> None:
    """The two least eigenvalues and the normal, in closed form (Smith, CACM 4(4), 1961)."""
    xx, yy, zz, xy, xz, yz = _covariance(voxel)
    mean = (xx + yy + zz) / 3
    rows = (xx - mean, xy, xz), (xy, yy - mean, yz), (xz, yz, zz - mean)
    scale = math.sqrt(
        (_dot(rows[0], rows[0]) + _dot(rows[1], rows[1]) + _dot(rows[2], rows[2])) / 6
    )
    cosine = _dot(rows[0], _cross(rows[1], rows[2])) / (2 * scale**3)
    angle = math.acos(min(1.0, max(-1.0, cosine))) / 3
    least = mean + 2 * scale * math.cos(angle + 2 * math.pi / 3)
    voxel[_THICKNESS] = max(least, 0.0)
    voxel[_WIDTH] = mean + 2 * scale * math.cos(angle - 2 * math.pi / 3)
    rows = (xx - least, xy, xz), (xy, yy - least, yz), (xz, yz, zz - least)
    normal = _cross(rows[0], rows[1])
    for other in (_cross(rows[0], rows[2]), _cross(rows[1], rows[2])):
        if _dot(other, other) > _dot(normal, normal):
            normal = other
    voxel[_NORMAL], voxel[_NORMAL + 1], voxel[_NORMAL + 2] = _unit(normal)


@inline
def _covariance(voxel: Floats) -> tuple[float, float, float, float, float, float]:
    """xx, yy, zz, xy, xz and yz."""
    share, sums = 1 / voxel[_COUNT], voxel[_PRODUCTS:_NORMAL]
    x, y, z = voxel[_SUM] * share, voxel[_SUM + 1] * share, voxel[_SUM + 2] * share
    return (
        sums[0] * share - x * x,
        sums[1] * share - y * y,
        sums[2] * share - z * z,
        sums[3] * share - x * y,
        sums[4] * share - x * z,
        sums[5] * share - y * z,
    )


@inline
def _finest_level(point: Vector, sensor: Floats) -> int:
    beam, level = _minus(point, sensor, 0), 0
    while level < len(_SIZES) - 1 and _SIZES[level] ** 2 < _FINEST_ANGLE**2 * _dot(beam, beam):
        level += 1
    return level


@inline
def _key(point: Vector, level: int) -> int:
    key, scale, shift = level, 1 / _SIZES[level], _SHIFT * (level + 1)
    for value in point:
        key = key << 20 | math.floor(value * scale + shift) & 0xFFFFF
    return key


@inline
def _find_slot(keys: Keys, now: int, key: int) -> int:
    """The slot that has this key, or else a free one, or else -1."""
    first, free = (key ^ key >> 29) * 0x2545F4914F6CDD1D >> 40, -1  # Multiplicative hashing.
    for probe in range(_PROBES):
        slot = (first + probe) & (_SLOTS - 1)
        if keys[slot, _KEY] == key:
            return slot
        if free < 0 and now - keys[slot, _SEEN] > _LIFE:
            free = slot
    return free


@inline
def _minus(point: Vector, row: Floats, start: int) -> Vector:
    return point[0] - row[start], point[1] - row[start + 1], point[2] - row[start + 2]


@inline
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _unit(a: Vector) -> Vector:
    length = math.sqrt(_dot(a, a)) + 1e-300
    return a[0] / length, a[1] / length, a[2] / length
