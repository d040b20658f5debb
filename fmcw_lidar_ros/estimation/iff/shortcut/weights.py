"""Generalised least-squares weights for the phase steps between blocks of a beam.

The noise's covariance depends on the delay and the SNR, so the weights are tabulated over both.
They are solved for segments of several blocks, which keeps the systems small.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solveh_banded

from fmcw_lidar_ros.compiled.simd import Singles, aligned, padded
from fmcw_lidar_ros.estimation.iff.shortcut.geometry import Geometry, sent_phase
from fmcw_lidar_ros.sensor.sensor import Sensor, kept_samples
from fmcw_lidar_ros.sensor.sweeps import Floats

# The last level is a floor on the noise: without one, the weights would trust the model too far.
LEVELS_DB = (-10.0, 0.0, 10.0, 20.0, 30.0)
# The variance of a sample's phase, times its SNR.
SHOT_VARIANCE = 1 / (8 * np.pi**2)

_MAX_WEIGHTS = 1 << 23


class Weights(NamedTuple):
    table: Singles
    """By level, node, delay or Doppler, and step. Each row is an unbiased estimator."""
    deviations: Singles
    """By level and node: of delay and Doppler from phase noise, then from shot noise at 0 dB."""
    phase_noise: Singles
    """By node: the deviation that phase noise gives one step."""
    used: Singles
    """1 for each step that blanking leaves."""
    steps: int
    nodes: int
    start: float
    spacing: float


def make_weights(sensor: Sensor, geometry: Geometry) -> Weights:
    block, blocks = geometry.block, geometry.samples // geometry.block
    kept = np.asarray(kept_samples(sensor, blocks * block).reshape(blocks, block).all(axis=1))
    edges = _segment_edges(kept, geometry.segment // block)
    width = geometry.last - geometry.first
    affordable = max(16, _MAX_WEIGHTS // (2 * len(LEVELS_DB) * blocks))
    spacing = max(min(geometry.segment / 2, width / 16), width / affordable)
    # A node lies on zero delay, where the phase noise vanishes.
    start = (math.floor(geometry.first / spacing) - 1) * spacing
    nodes = math.ceil((geometry.last - start) / spacing) + 2

    shape = (len(LEVELS_DB), nodes, 2, padded(blocks - 1))
    table = aligned(math.prod(shape))
    deviations, phase_noise = np.zeros((*shape[:2], 4)), np.zeros(nodes)
    for node in range(nodes):
        delay = start + node * spacing
        rows, variances = _solve(sensor, geometry, edges * block, kept[edges[:-1]], delay)
        table.reshape(shape)[:, node, : rows.shape[1], : blocks - 1] = _per_block(rows, edges)
        deviations.reshape(-1, nodes, 2, 2)[:, node, :, : rows.shape[1]] = np.sqrt(variances)
        phase_noise[node] = _step_covariance(geometry, block * np.arange(3), delay)[0, 0]
    return Weights(
        table,
        aligned(deviations.size, deviations),
        aligned(nodes, np.sqrt(phase_noise)),
        aligned(padded(blocks - 1), kept[1:] & kept[:-1]),
        blocks - 1,
        nodes,
        start,
        spacing,
    )


def _segment_edges(kept: NDArray[np.bool_], length: int) -> NDArray[np.intp]:
    """Where segments meet, in blocks. The ends of a kept run tell the most, so they are short."""
    ends = np.flatnonzero(np.diff(kept, prepend=~kept[0], append=~kept[-1]))
    edges = np.concatenate([np.arange(0, len(kept), length), ends - 1, ends, ends + 1])
    return np.unique(edges.clip(0, len(kept)))


def _step_covariance(geometry: Geometry, edges: NDArray[np.intp], delay: float) -> Floats:
    """The bands of the covariance that phase noise gives the steps between segments' means."""
    # The autocorrelation is a triangle; summed twice, it gives the covariance of any two sums.
    triangle = geometry.diffusion * np.maximum(abs(delay) - np.arange(edges[-1]), 0)
    triangle[0] /= 2
    summed = np.append(0.0, triangle.cumsum().cumsum())
    count = len(edges) - 1
    reach = np.max(np.searchsorted(edges, edges + abs(delay)) - np.arange(count + 1)) + 3
    other = np.arange(count) + np.arange(-1, min(reach, count - 1) + 1)[:, np.newaxis]
    other = other.clip(0, count - 1)
    low, high, other_low, other_high = edges[:-1], edges[1:], edges[other], edges[other + 1]
    means = (
        summed[np.abs(other_high - low)]
        - summed[np.abs(other_high - high)]
        - summed[np.abs(other_low - low)]
        + summed[np.abs(other_low - high)]
    ) / ((high - low) * (other_high - other_low))
    return np.asarray(means[1:-1, 1:] + means[1:-1, :-1] - means[2:, :-1] - means[:-2, 1:])


def _solve(
    sensor: Sensor,
    geometry: Geometry,
    edges: NDArray[np.intp],
    kept: NDArray[np.bool_],
    delay: float,
) -> tuple[Floats, Floats]:
    """By level: the best linear estimator's rows, and their variances from each kind of noise."""
    lengths, used = np.diff(edges), kept[1:] & kept[:-1]
    slope = np.diff(sent_phase(sensor, edges - 0.5 - delay)) / lengths
    jacobian = np.stack([np.diff(slope), (lengths[1:] + lengths[:-1]) / 2], axis=1)
    jacobian = jacobian[:, : 1 if geometry.distance_only else 2]
    phase_noise, shot = _step_covariance(geometry, edges, delay), SHOT_VARIANCE / lengths
    levels = 10 ** (-np.array(LEVELS_DB) / 10)
    weighted = []
    for level in levels:
        bands = phase_noise.copy()
        bands[0] += level * (shot[1:] + shot[:-1])
        bands[1] -= level * shot[1:]
        bands[0] *= np.where(used, 1.0, 1e12)  # The phase may jump across a blanked stretch.
        weighted.append(solveh_banded(bands, jacobian, lower=True, check_finite=False).T)
    information = np.array(weighted) @ jacobian
    covariance = np.linalg.inv(
        information + (1e-12 * information + 1e-30) * np.eye(len(jacobian.T))
    )
    rows = covariance @ weighted * used
    from_shot = np.diff(rows, prepend=0, append=0) ** 2 @ shot
    from_laser = np.diagonal(covariance, axis1=1, axis2=2) - levels[:, np.newaxis] * from_shot
    return rows, np.stack([np.maximum(from_laser, 0), from_shot], axis=1)


def _per_block(rows: Floats, edges: NDArray[np.intp]) -> Floats:
    """The same estimators, as weights on the steps between blocks."""
    lengths = np.diff(edges)
    on_blocks = np.repeat(np.diff(rows, prepend=0, append=0) / lengths, lengths, axis=-1)
    return on_blocks.cumsum(axis=-1)[..., :-1]
