"""Point-to-plane ICP against the map, as an iterated update of the filter."""

import numpy as np

from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.tracking.motion import SIZE, Motion
from fmcw_lidar_ros.tracking.voxel_map import NORMAL, NORMAL_VARIANCE, OFFSET, VARIANCE, VoxelMap

_OBSERVED = 9  # Geometry shows the state's first three parts: position, attitude and spin.
_MAX_ITERATIONS = 12
_CONVERGED = 0.3  # Deviations by which the points still move in the last iteration.
_LEAST_MATCHES = 10
_LEAST_STD, _POINTING = 0.005, 2e-4  # m and rad: no surface is flatter, and no beam truer.
_CAUCHY = 2.385  # The robust weight's scale in deviations, for 95% efficiency.
_SHARED = 5.0  # About this many points share the error of one plane of the map.
# The noise of the normals seems to fix even a motion that slides the points along their planes. So
# a motion is left open unless it is fixed this many times better than that.
_DEGENERACY_RATIO = 10.0
_LEAST_TILT = 1e-3  # Radians: no normal is known better.
_INLIER_DEVIATIONS = 3.0


def register(
    prior: Motion, world: VoxelMap, points: Floats, time: Floats, is_sparse: bool
) -> tuple[Motion, float]:
    """The motion given these still (points, 3), and the share of the matched ones that then fit.

    `time` is in seconds after the scan's middle.
    """
    motion, share, uncertainty = prior, 1.0, prior.covariance[:_OBSERVED, :_OBSERVED]
    floor = _LEAST_STD**2 + _POINTING**2 * np.einsum("ij,ij->i", points, points)
    for iteration in range(_MAX_ITERATIONS):
        relative = motion.deskew(points, time) @ motion.rotation.T
        matches = world.match(relative + motion.position, motion.position, is_sparse)
        rows = np.flatnonzero(np.isfinite(matches[:, VARIANCE]))
        if len(rows) < _LEAST_MATCHES:
            return prior, share
        matches, relative, when = matches[rows], relative[rows], time[rows, None]
        normal, offset = matches[:, NORMAL], matches[:, OFFSET]
        variance = matches[:, VARIANCE] + floor[rows]
        lever = np.cross(relative, normal)
        jacobian = np.hstack([normal, lever, lever @ motion.rotation * when])
        # Until the pose has settled, an offset may be its error and no sign of a wrong match.
        allowed = variance + np.abs(np.einsum("ij,ij->i", jacobian @ uncertainty, jacobian))
        weight = 1 / (_SHARED * (allowed + (offset / _CAUCHY) ** 2))
        tilt = matches[:, NORMAL_VARIANCE] + _LEAST_TILT**2
        by_noise = _moves(weight * tilt, relative, when, motion.rotation)
        root, target = _constraints(jacobian, offset, weight, by_noise)
        design = np.hstack([root, np.zeros((len(root), SIZE - _OBSERVED))])
        before = motion
        motion, _ = prior.update(
            design, target + design @ motion.error_from(prior), np.eye(len(root))
        )
        step = motion.error_from(before)[:_OBSERVED]
        moved, uncertainty = (
            jacobian @ step,
            np.outer(step, step) + motion.covariance[:_OBSERVED, :_OBSERVED],
        )
        share = float(np.mean((offset + moved) ** 2 < _INLIER_DEVIATIONS**2 * variance))
        if iteration and np.mean(moved**2 / variance) < _CONVERGED**2:
            break
    return motion, share


def _moves(weight: Floats, relative: Floats, when: Floats, rotation: Floats) -> Floats:
    """The weighted square of how far a step moves the points, as a quadratic form."""
    moves = np.zeros((_OBSERVED, _OBSERVED))
    moves[:3, :3] = weight.sum() * np.eye(3)
    for start, levers in ((3, relative), (6, relative @ rotation * when)):
        moments = levers.T * weight @ levers
        moves[start : start + 3, start : start + 3] = moments.trace() * np.eye(3) - moments
    return np.asarray(moves + 1e-9 * moves.trace() * np.eye(_OBSERVED))


def _constraints(
    jacobian: Floats, offset: Floats, weight: Floats, by_noise: Floats
) -> tuple[Floats, Floats]:
    """Rows A and values b of unit noise, with A @ step = b, for the directions that are fixed."""
    weighted, scale = jacobian.T * weight, np.linalg.cholesky(by_noise)
    unscale = np.linalg.inv(scale)
    strength, axes = np.linalg.eigh(unscale @ (weighted @ jacobian) @ unscale.T)
    fixed = strength > _DEGENERACY_RATIO
    root, axes = np.sqrt(strength[fixed]), axes[:, fixed].T
    return root[:, None] * axes @ scale.T, -(axes @ unscale @ (weighted @ offset)) / root
