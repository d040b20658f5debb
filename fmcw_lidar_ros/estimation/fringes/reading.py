"""Read the phase steps of a reference, and judge which of them can be trusted."""

import numpy as np

from fmcw_lidar_ros.compiled.jit import routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    absolute,
    load,
    smaller,
    splat,
    store,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import angle, cos_sin, wrap
from fmcw_lidar_ros.estimation.fringes import constants as c
from fmcw_lidar_ros.estimation.fringes.rows import (
    BACKING,
    ERROR,
    NOMINAL_BEAT,
    NOMINAL_STEPS,
    PHASE,
    POWER,
    READABLE,
    SINES,
    STEADY,
    STEPS,
    TRUSTED,
    Indices,
    before,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

# Points whose spread across is under a thousandth of that along lie on a line, but for rounding.
_FLATTEST = 1e-6


@routine
def find_centre(in_phase: Singles, quadrature: Singles, count: int) -> tuple[float, float]:
    """Of the circle that I and Q lie on, which is not their mean if fringes are few."""
    x = y = xx = xy = yy = xp = yp = splat(0.0)
    for at in range(0, count, LANES):  # Zeros follow the samples.
        x, y = x + load(in_phase, at), y + load(quadrature, at)
    mean_x, mean_y = total(x) / count, total(y) / count
    for at in range(0, count, LANES):
        x = (load(in_phase, at) - mean_x) * before(count, at)
        y = (load(quadrature, at) - mean_y) * before(count, at)
        power = x * x + y * y
        xx, xy, yy, xp, yp = xx + x * x, xy + x * y, yy + y * y, xp + x * power, yp + y * power
    a, b, d = np.float64(total(xx)), np.float64(total(xy)), np.float64(total(yy))
    determinant = a * d - b * b
    scale = 0.5 / determinant if determinant > _FLATTEST * (a + d) * (a + d) else 0.0
    u, v = scale * total(xp), scale * total(yp)
    return mean_x + d * u - b * v, mean_y + a * v - b * u


@routine
def to_polar(
    in_phase: Singles, quadrature: Singles, centre: tuple[float, float], count: int, rows: Singles
) -> None:
    phase, power = rows[PHASE], rows[POWER]
    for at in range(0, count, LANES):
        x, y = load(in_phase, at) - centre[0], load(quadrature, at) - centre[1]
        store(phase, at, angle(x, y))
        store(power, at, x * x + y * y)


@routine
def read_iq_steps(nominal: Singles, offset: float, count: int, rows: Singles) -> None:
    """Each step is taken within half a cycle of the nominal one."""
    phase, sines, steps, errors = rows[PHASE], rows[SINES], rows[STEPS], rows[ERROR]
    nominal_steps, backing, side = nominal[NOMINAL_STEPS], nominal[BACKING], c.VOTING_STEPS // 2
    for at in range(0, count, LANES):
        store(sines, side + at, cos_sin(load(phase, at + 1) - load(phase, at) - offset)[1])
    for at in range(side):
        sines[side - 1 - at] = sines[side + at]
        sines[side + count + at] = sines[side + count - 1 - at]
    for at in range(0, count, LANES):
        # A late or early turn would put a fast beat more than half a cycle from the nominal one.
        vote = splat(0.0)
        for neighbour in range(c.VOTING_STEPS):
            vote += load(sines, at + neighbour)
        reverse = vote * load(backing, at) < -c.CLEAR_VOTE * c.VOTING_STEPS
        expected = load(nominal_steps, at) * (1 - 2 * reverse)
        error = wrap(load(phase, at + 1) - load(phase, at) - offset - expected)
        store(errors, at, error)
        store(steps, at, expected + error)


@routine
def read_real_steps(edges: Indices, rows: Singles, unwrapped: Floats) -> None:
    """Each step is taken within half a cycle of the mean beat of its block."""
    phase, steps, errors = rows[PHASE], rows[STEPS], rows[ERROR]
    for block in range(len(edges) - 1):
        start, stop = edges[block], edges[block + 1]
        x = y = splat(0.0)
        for at in range(start, stop, LANES):
            cos, sin = cos_sin(load(phase, at + 1) - load(phase, at))
            x, y = x + cos * before(stop, at), y + sin * before(stop, at)
        expected = absolute(angle(splat(total(x)), splat(total(y))))
        for at in range(start, stop, LANES):
            error = wrap(load(phase, at + 1) - load(phase, at) - expected)
            store(errors, at, error)
            store(steps, at, expected + error)
    accumulate(steps[: len(unwrapped)], 0.0, unwrapped)


@routine
def accumulate(steps: Singles, so_far: float, sums: Floats) -> float:
    """Running sums. Four at a time, each waits for only one addition."""
    whole = len(steps) & -4
    for first in range(0, whole, 4):
        at = np.uintp(first)
        one = np.float64(steps[at])
        two = one + steps[at + np.uintp(1)]
        three = two + steps[at + np.uintp(2)]
        four = three + steps[at + np.uintp(3)]
        sums[at], sums[at + np.uintp(1)] = so_far + one, so_far + two
        sums[at + np.uintp(2)], so_far = so_far + three, so_far + four
        sums[at + np.uintp(3)] = so_far
    for step in range(whole, len(steps)):
        so_far += steps[step]
        sums[step] = so_far
    return so_far


@routine
def judge(edges: Indices, rows: Singles) -> None:
    """Steady blocks have the even power of fringes. A dip in it, or a jump, is not trusted."""
    power, errors, readable = rows[POWER], rows[ERROR], rows[READABLE]
    steady_row, trusted = rows[STEADY], rows[TRUSTED]
    for block in range(len(edges) - 1):
        start, stop = edges[block], edges[block + 1]
        counts = sums = squares = splat(0.0)
        for at in range(start, stop, LANES):
            mask = load(readable, at) * before(stop, at)
            counted = load(power, at) * mask
            counts, sums, squares = counts + mask, sums + counted, squares + counted * counted
        count, summed = max(total(counts), 1.0), total(sums)
        even = 1.0 if total(squares) * count < (1 + c.MOST_FLICKER) * summed * summed else 0.0
        for at in range(start, stop, LANES):
            steady = load(readable, at) * even
            faded = smaller(load(power, at), load(power, at + 1)) < c.FADE * summed / count
            store(steady_row, at, steady)
            store(trusted, at, steady * (1 - faded) * (absolute(load(errors, at)) < c.JUMP))


@routine
def steady_sums(
    steps: Singles, nominal: Singles, steady: Singles, start: int, stop: int
) -> tuple[float, float, float]:
    """The steady steps' sum, their nominal sum, and how many they are."""
    measured = expected = count = splat(0.0)
    for at in range(start, stop, LANES):
        mask = load(steady, at) * before(stop, at)
        measured, expected = measured + load(steps, at) * mask, expected + load(nominal, at) * mask
        count += mask
    return total(measured), total(expected), total(count)


@routine
def distrust_stalls(edges: Indices, nominal: Singles, rows: Singles) -> None:
    steps, beat, steady = rows[STEPS], nominal[NOMINAL_BEAT], rows[STEADY]
    measured, expected, _ = steady_sums(steps, beat, steady, edges[0], edges[-1])
    least = c.STALL * measured / max(expected, 1.0)
    for block in range(len(edges) - 1):
        measured, expected, _ = steady_sums(steps, beat, steady, edges[block], edges[block + 1])
        if measured < least * expected:
            for step in range(edges[block], edges[block + 1]):
                rows[TRUSTED, step] = 0


@routine
def reaches_nyquist(edges: Indices, half: int, rows: Singles, unwrapped: Floats) -> bool:
    """Whether the beat averages nearly half the sample rate over some readable, regular steps."""
    span, fast = 2 * half, 0
    early, late = unwrapped[:-span], unwrapped[span:]
    for at in range(len(late)):
        fast += late[at] - early[at] > c.NYQUIST_BEAT * span
    if not fast:
        return False
    errors, run = rows[ERROR], 0
    for block in range(len(edges) - 1):
        start, stop = edges[block], edges[block + 1]
        # Noise is that fast now and then, but then its block's steps are scattered.
        regular = splat(0.0)
        for at in range(start, stop, LANES):
            regular += (cos_sin(load(errors, at))[0] - c.REGULAR) * before(stop, at)
        is_regular = total(regular) > 0
        for step in range(start, stop):
            run = run + 1 if is_regular and rows[READABLE, step] > 0 else 0
            if run > span and unwrapped[step] - unwrapped[step - span] > c.NYQUIST_BEAT * span:
                return True
    return False
