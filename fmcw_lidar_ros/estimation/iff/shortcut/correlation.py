"""The global search for a strong echo.

With the laser's own phase step removed, the product of neighbouring samples is one known template,
shifted by the delay and turned by the Doppler shift. Correlating with it finds both.
The angle of such a product is the paper's instantaneous frequency (section V-B):

    peak(d) = sum of x(n) conj(x(n - 1)) exp(-2 pi j (a(n) - a(n - d))),  f = angle(peak) / (2 pi)
"""

import math
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    absolute,
    address,
    aligned,
    lagged,
    lane_index,
    larger,
    load,
    padded,
    root,
    splat,
    store,
)
from fmcw_lidar_ros.compiled.vector_math import angle, derotate, find_highest
from fmcw_lidar_ros.estimation.iff.shortcut.geometry import POINTS_PER_CYCLE, Geometry, sent_phase
from fmcw_lidar_ros.estimation.iff.shortcut.workspace import PIECE, Workspace, sum_products
from fmcw_lidar_ros.sensor.sensor import Sensor, kept_samples

# A parabola through three points of a cosine leans to the middle one by about this much.
_COSINE_BEND = (2 * np.pi / POINTS_PER_CYCLE) ** 2 / 9
_LEAST_DELAYS = 24  # In a period, however narrow the sweep.


class Template(NamedTuple):
    sent_real: Singles
    sent_imag: Singles
    """The laser's own phase step."""
    table: Singles
    """By vector of delays, block, real or imaginary part, and delay."""
    blocks: int
    delays: int
    start: float
    step: float


def make_template(sensor: Sensor, geometry: Geometry) -> Template:
    count, block = geometry.samples, geometry.lag_block
    sent = np.exp(2j * np.pi * np.diff(sent_phase(sensor, np.arange(-1.0, count))))
    step = min(1 / (POINTS_PER_CYCLE * geometry.sharp_rate), geometry.period / _LEAST_DELAYS)
    start = geometry.first - step
    delays = math.ceil((geometry.last - start) / step - 1e-6) + 2
    blocks = 2 * math.ceil(count / block / 2)

    kept = np.zeros(blocks * block)
    kept[1:count] = kept_samples(sensor, count)[1:]
    # A block's template is the mean over up to four parts of it.
    part = max(1, block // 4)
    weight = kept.reshape(blocks, -1, part).mean(axis=2)
    edges = np.arange(0, blocks * block + 1, part) - 1.0
    table = np.zeros((padded(delays) // LANES, blocks, 2, LANES), np.float32)
    for index in range(delays):
        steps = np.diff(sent_phase(sensor, edges - (start + index * step))) / part
        row = (np.exp(2j * np.pi * steps).reshape(weight.shape) * weight).sum(axis=1)
        row /= np.linalg.norm(row) * math.sqrt(count * block)
        table[index // LANES, :, :, index % LANES] = np.stack([row.real, row.imag], axis=1)
    size = padded(count)
    return Template(
        aligned(size, sent.real),
        aligned(size, sent.imag),
        aligned(table.size, table),
        blocks,
        delays,
        start,
        step,
    )


@inline
def correlate(geometry: Geometry, template: Template, work: Workspace) -> None:
    """Fill `work.peaks` with the height of each delay's peak, about 1 for a lone strong echo."""
    _lag_products(geometry, template, work)
    table, real, imag, size = template.table, work.sum_real, work.sum_imag, template.delays
    row = 0
    for at in range(0, size, LANES):
        # Eight sums, so that none waits for the one before.
        a = b = c = d = e = f = g = h = splat(0.0)
        for block in range(np.uint64(0), np.uint64(template.blocks), np.uint64(2)):
            x, y, u, v = real[block], imag[block], load(table, row), load(table, row + LANES)
            a, b, c, d = a + u * x, b + v * y, c + v * x, d + u * y
            x, y = real[block + np.uint64(1)], imag[block + np.uint64(1)]
            u, v = load(table, row + 2 * LANES), load(table, row + 3 * LANES)
            e, f, g, h = e + u * x, f + v * y, g + v * x, h + u * y
            row += 4 * LANES
        x, y = (a + e) - (b + f), (c + g) + (d + h)
        store(work.scores, at, x if geometry.distance_only else root(x * x + y * y))
        store(work.dopplers, at, angle(x, y))
    for at in range(0, size, LANES):
        before, middle, after = (
            load(work.scores, at),
            load(work.scores, at + 1),
            load(work.scores, at + 2),
        )
        lean = 0.5 * (after - before)
        offset = lean / larger(2 * middle - before - after, 1e-20)
        index = lane_index() + (at + 1)
        # Where a sweep repeats, the grid's two ends are one echo; the near end is kept.
        inside = index + offset < (geometry.last - template.start) / template.step - 0.05
        inside *= index < size - 1.5
        is_peak = inside * (absolute(offset) < 0.5001) * (middle > before) * (1 - (after > middle))
        store(work.peaks, at, is_peak * (middle + 0.5 * lean * (is_peak * offset)))


@inline
def take_peak(geometry: Geometry, template: Template, work: Workspace) -> tuple[float, ...]:
    """Remove the highest peak, and return its height, delay and Doppler shift."""
    index, height = take_highest(work.peaks, template.delays)
    before, middle, after = work.scores[index], work.scores[index + 1], work.scores[index + 2]
    offset = 0.5 * (after - before) / max(2 * middle - before - after, 1e-20)
    offset += _COSINE_BEND * offset * (1 - 4 * offset**2)
    delay = template.start + (index + 1 + offset) * template.step
    return height, delay, 0.0 if geometry.distance_only else np.float64(work.dopplers[index + 1])


@inline
def take_highest(values: Singles, count: int) -> tuple[int, float]:
    """Zero the highest of some values that zeros follow, and return its index and height."""
    height, place = find_highest(address(values), count)
    values[int(place)] = 0
    return int(place), height


@inline
def _lag_products(geometry: Geometry, template: Template, work: Workspace) -> None:
    last_x = last_y = splat(0.0)
    piece = max(PIECE, geometry.lag_block)
    for first in range(0, geometry.samples, piece):
        count = min(piece, geometry.samples - first)
        for at in range(0, count, LANES):
            x, y = load(work.real, first + at), load(work.imag, first + at)
            real, imag = derotate(x, y, lagged(last_x, x), lagged(last_y, y))
            cos, sin = load(template.sent_real, first + at), load(template.sent_imag, first + at)
            real, imag = derotate(real, imag, cos, sin)
            store(work.product_real, at, real)
            store(work.product_imag, at, imag)
            last_x, last_y = x, y
        sum_products(work, first, count, geometry.lag_block)
