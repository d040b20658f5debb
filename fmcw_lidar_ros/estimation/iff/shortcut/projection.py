"""Take a background's waveforms out of a beam, as `Background.remove` does."""

from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.compiled.jit import routine
from fmcw_lidar_ros.compiled.simd import LANES, Singles, aligned, load, padded, splat, store, total
from fmcw_lidar_ros.estimation.background import LEAST_AREA, ROUNDING, Background


class Waveforms(NamedTuple):
    rows: Singles
    """Real parts, then imaginary, of each."""
    number: int
    greatest_ratio: float


def make_waveforms(background: Background | None, samples: int) -> Waveforms:
    if not background:
        return Waveforms(aligned(0), 0, 0.0)
    rows = np.zeros((len(background.waveforms), 2, padded(samples)))
    rows[:, 0, :samples], rows[:, 1, :samples] = (
        background.waveforms.real,
        background.waveforms.imag,
    )
    return Waveforms(aligned(rows.size, rows), len(rows), background.greatest_ratio)


@routine
def project_out(
    waveforms: Waveforms, real: Singles, imag: Singles, kept: Singles, factors: Singles, count: int
) -> bool:
    """False if I and Q lie on a line, which this would hide."""
    rows, width, first_x, first_y = waveforms.rows, len(kept), real[count >> 1], imag[count >> 1]
    used = sum_x = sum_y = xx = yy = xy = splat(0.0)
    for at in range(0, count, LANES):
        keep = load(kept, at)
        x, y = (load(real, at) - first_x) * keep, (load(imag, at) - first_y) * keep
        used, sum_x, sum_y, xx, yy, xy = (
            used + keep,
            sum_x + x,
            sum_y + y,
            xx + x * x,
            yy + y * y,
            xy + x * y,
        )
    number, all_x, all_y = (
        np.float64(total(used)),
        np.float64(total(sum_x)),
        np.float64(total(sum_y)),
    )
    across, up = total(xx) - all_x**2 / number, total(yy) - all_y**2 / number
    if (
        not across * up - (total(xy) - all_x * all_y / number) ** 2
        > LEAST_AREA * (across + up) ** 2
    ):
        return False
    inside = 0.0
    for index in range(waveforms.number):
        a = b = splat(0.0)
        for at in range(0, count, LANES):
            x, y = load(real, at) - first_x, load(imag, at) - first_y
            u, v = load(rows, 2 * index * width + at), load(rows, (2 * index + 1) * width + at)
            a, b = a + (x * u + y * v), b + (y * u - x * v)
        factors[2 * index], factors[2 * index + 1] = total(a), total(b)
        inside += np.float64(total(a)) ** 2 + np.float64(total(b)) ** 2
    if inside > waveforms.greatest_ratio * max(across + up - inside, ROUNDING * inside):
        return True
    for index in range(waveforms.number):
        a, b = splat(factors[2 * index]), splat(factors[2 * index + 1])
        for at in range(0, count, LANES):
            u, v = load(rows, 2 * index * width + at), load(rows, (2 * index + 1) * width + at)
            store(real, at, load(real, at) - a * u + b * v)
            store(imag, at, load(imag, at) - a * v - b * u)
    return True
