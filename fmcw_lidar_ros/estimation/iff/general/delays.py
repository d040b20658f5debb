"""Where a delay lies: in the range gate, in a period, and beside another."""

from fmcw_lidar_ros.compiled.jit import inline, stage
from fmcw_lidar_ros.estimation.iff.general.blocks import fold, wrapped
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work


@inline
def gate_start(work: Work) -> float:
    """A target at the window is measured a little behind it half the time."""
    return work.near - work.guard * (work.near <= max(work.first, 0.0))


@stage
def in_gate(work: Work, delay: float) -> bool:
    return gate_start(work) <= fold(work, delay) <= work.far


@inline
def is_wide(work: Work) -> bool:
    """Whether the range gate holds so many aliases that it was not set to choose among them."""
    return work.far - work.near > 2 * work.alias_step


@inline
def signed(work: Work, delay: float) -> float:
    """On a triangle, beats grow with the delay only up to half a period either way."""
    return delay - work.period * (work.turns > 0 and delay > work.period / 2)


@inline
def is_mirrored(work: Work, delay: float) -> bool:
    """To one photodiode, an echo that is almost a period late looks like a near one."""
    return work.real and signed(work, delay) < -work.guard + min(work.first, 0.0)


@inline
def cells_apart(work: Work, one: Record, other: Record) -> float:
    delay = work.period * wrapped((one.delay - other.delay) / work.period)
    return max(abs(delay) * work.rate, abs(wrapped(one.doppler - other.doppler))) * work.chirp


@stage
def has_same_beats(work: Work, known: Record, delay: float, doppler: float) -> bool:
    """Whether two echoes are aliases of each other on straight ramps."""
    for falling in range(1 if work.still else 2):
        ramp = work.ramp * (1 - 2 * falling)
        one = ramp * signed(work, known.delay) + known.doppler + work.offset
        other = ramp * signed(work, delay) + doppler + work.offset
        apart = min(abs(wrapped(one - other)), abs(wrapped(one + other)) if work.real else 1.0)
        if apart * work.chirp > 1:
            return False
    return True
