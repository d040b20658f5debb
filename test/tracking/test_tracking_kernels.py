"""Each kernel against brute force."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components

from fmcw_lidar_ros.tracking.bodies import ScanPoints, summarise
from fmcw_lidar_ros.tracking.clusters import find_clusters
from fmcw_lidar_ros.tracking.motion import SPIN, VELOCITY, Motion, cross_matrix
from fmcw_lidar_ros.tracking.range_image import RangeImage, beam_spacing
from fmcw_lidar_ros.tracking.voxel_map import VoxelMap


def test_the_map_gives_the_offset_from_a_plane(rng):
    axes = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    local = np.column_stack([rng.uniform(-5, 5, (4000, 2)), rng.normal(3, 0.002, 4000)])
    world = VoxelMap()
    world.add(local @ axes, np.zeros(3))
    matches = world.match(local[:200] @ axes + 0.03 * axes[2], np.zeros(3), is_sparse=False)
    facing = matches[:, :3] @ axes[2]
    assert np.abs(facing).min() > 0.999
    assert matches[:, 3] * facing == pytest.approx(local[:200, 2] - 2.97, abs=0.003)
    world.clear()
    assert np.isinf(world.match(local @ axes, np.zeros(3), is_sparse=False)[:, 4]).all()


def test_deskewing_follows_a_screw(rng):
    motion, twist = Motion.at(np.eye(3), np.zeros(3)), np.zeros((4, 4))
    motion.mean[SPIN], motion.mean[VELOCITY] = [0.2, -0.1, 1.0], [20, 1, 0]
    twist[:3, :3], twist[:3, 3] = cross_matrix(motion.mean[SPIN]), motion.mean[VELOCITY]
    points, time = rng.uniform(-30, 30, (20, 3)), rng.uniform(-0.05, 0.05, 20)
    exact = [(expm(twist * t) @ [*point, 1])[:3] for point, t in zip(points, time, strict=True)]
    np.testing.assert_allclose(motion.deskew(points, time), exact, atol=2e-3)


def test_a_range_image_tells_nearer_from_farther_only_where_it_looked():
    azimuth, height = np.mgrid[-0.5:0.5:0.01, -0.2:0.2:0.02].reshape(2, -1)
    level = np.sqrt(1 - height**2)
    beams = np.column_stack([level * np.cos(azimuth), level * np.sin(azimuth), height])
    assert beam_spacing(beams) == pytest.approx([0.01, 0.02])
    image = RangeImage(10 * beams, np.array([0.0101, 0.0202]))
    inner = beams[(abs(azimuth) < 0.45) & (abs(height) < 0.15)]
    for distance, verdict in ((9, -1), (10.1, 0), (11, 1)):
        assert (image.compare(distance * inner) == verdict).all()
    assert not image.compare(-5 * inner).any()


def test_clusters_are_the_connected_parts(rng):
    relative = rng.uniform(-40, 40, (30, 3)).repeat(8, axis=0) + rng.uniform(-0.2, 0.2, (240, 3))
    apart = np.linalg.norm(relative[:, None, :2] - relative[:, :2], axis=2)
    alone = ~((apart > 0.6) & (apart < 3)).any(axis=1)
    parts = connected_components(apart[alone][:, alone] < 0.6)[1]
    labels = find_clusters(relative[alone], np.full(alone.sum(), 0.5), 0.005)
    assert ((labels[:, None] == labels) == (parts[:, None] == parts)).all()


def test_bodies_hold_the_moments_of_their_points(rng):
    relative, label = rng.normal([20, 5, 0], 1, (60, 3)), np.arange(60) % 3
    beams = relative / np.linalg.norm(relative, axis=1, keepdims=True)
    scan = ScanPoints(
        np.ones(3), np.zeros(3), relative, beams @ [1, 2, 0], np.full(60, 0.01), np.zeros(60)
    )
    bodies = summarise(scan, label)
    np.testing.assert_allclose(bodies.centre[1], relative[1::3].mean(axis=0) + 1)
    np.testing.assert_allclose(bodies.extent[1], np.cov(relative[1::3].T, bias=True))
    np.testing.assert_allclose(bodies.across[1] @ [1, 2, 0], bodies.moment[1], atol=1e-6)
