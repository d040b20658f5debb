"""What the kernels remember: of each beam in progress, and of each of its readings."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.records import records
from fmcw_lidar_ros.compiled.simd import LANES, Planes, Singles, aligned, padded, planes
from fmcw_lidar_ros.estimation.iff.model import Model

MAX_READINGS = 40  # Of one echo. That bounds a beam's time; rivals that are left count against it.
MAX_FOUND = 12  # Echoes in a beam: the most that are reported, and four outside the gate.
DOUBTFUL = (
    2.5  # The `doubt` from which other models of the noise are tried: one flawless beam in 60.
)
_MIRRORED = (
    0.5  # Over the root of the chirp rate: a turn that short bends the phase by a quarter cycle.
)
LEAST_NOISE = (
    1 / 8
)  # The share of a beam that a likelihood takes for noise, as no receiver is flawless.
_SLOT_SAMPLES = 1 << 18  # In all slots together, unless that leaves fewer than two.

# How far a beam's search has come.
FREE, NEIGHBOURS, GATE, REACH = range(4)


@dataclasses.dataclass
class Beam:
    row: int
    """Its place among the beams of the call."""
    slot: int
    start: int
    """The index of its first sample in the slots' arrays."""
    table: int
    """The same in the laser's tables."""
    late: float
    """The fraction of a sample by which it is known to start late."""
    seam: int
    """Where its end joins its start, if it was rotated; or 0."""
    stage: int
    scale: float
    """The RMS amplitude that its samples were divided by."""
    peak: float
    """About the size of its samples as they are now, so that their squares do not overflow."""
    ripple: float
    """The variance of its power over the squared mean: 0 for a lone echo in I/Q, 1 for noise."""
    blanked: float
    wild: float
    """The share of its samples that were left out, and that of the wildest among them."""
    proposed: int
    dechirped: int
    weighed: int
    """Counts of its readings."""
    separation: float
    """From the highest peak of its spectrum to a second one, or 0."""
    has_two_lines: bool
    """That is taken for a second surface."""
    pairings: int
    """So many of its first readings then pair up their beats, and have their aliases tried."""
    splits: int
    """How often `lines` has replaced its readings."""
    is_crowded: bool
    """Its best reading is one line among many."""
    has_baseline: bool
    may_be_drift: bool
    """See `slow_part`."""
    is_rough: bool
    """An echo of it loses its phase within a block."""
    best: int
    tried_triggers: int
    found: int
    """Its echoes so far."""
    status: int
    """What it reads if it has no echo."""


@dataclasses.dataclass
class Reading:
    """One explanation of a beam. Powers are shares of the beam's."""

    delay: float
    doppler: float
    """With the sensor's frequency offset."""
    trigger: float
    """How late the beam starts."""
    steady_delay: float
    """The delay that would fit best without that."""
    first_delay: float
    first_doppler: float
    first_trigger: float
    """As they were proposed, before the fit."""
    has_rivals: bool
    tried_trigger: bool
    tried_slopes: bool
    """Whether those have been proposed."""
    span: float
    """The samples over which its proposer knew the phase."""
    has_moved: bool
    """The fit took it so far that its block sums are no longer right."""
    score: float
    """Its log-likelihood ratio over noise."""
    significance: float
    """The same over noise of any colour."""
    weaker_chirp: float
    """By how many deviations the echo shows on the chirp that holds less of it."""
    prior: float
    deficit: float
    """The most that any run of its blocks lacks of half the evidence that is due there."""
    misfit: float
    """How much rougher its blocks are than the likelihood allows; at least 1."""
    power: float
    steady_power: float
    """The part of `power` that a steady amplitude explains."""
    is_uneven: bool
    """The size of its amplitude changes, or is too faint to show that it does not."""
    is_faint: bool
    """The latter."""
    noise: float
    delay_variance: float
    doppler_variance: float
    beat_variance: float
    """What each chirp's beat has besides: from speckle, or from its mirror image."""
    phase: float
    """In cycles at the middle of the beam, less that of the sweep until it is concluded."""
    spread: float
    """The square of the frequency at which its size changes."""
    has_partner: bool
    """A second surface that was fitted with it explains that."""
    doubt: float
    """By how many deviations its phase is noisier than stated."""
    freedom: float
    """The informative steps of its fit."""
    has_beats: bool
    beats: Singles
    """At 16 even times, once they are needed."""
    odds: float
    """Its log posterior, but for a constant."""
    leader: int
    partner: int
    together: float
    alone: float
    """See `pairs`: the best reading with its beats; its best pair, and the odds of both and it."""
    swapped: float
    """The log odds that it and its partner have each other's beat on one ramp."""
    status: int


class Slots(NamedTuple):
    """The beams in progress. Each waits in its slot until its readings have been weighed."""

    beams: NDArray[Any]
    samples: Planes
    """Cleaned, and scaled to a mean power of 1."""
    kept: Singles
    """0 for each sample that is blanked or wild, and else 1."""
    readings: NDArray[Any]
    """(slots, MAX_READINGS)"""
    evidence: Singles
    """(slots, MAX_READINGS, blocks + 1): the log-likelihood ratio of the blocks before each."""
    rows: Singles
    """(slots, MAX_READINGS, steps x rows): the residuals of each doubtful fit; see `phases`."""
    echoes: NDArray[Any]
    """(slots, MAX_FOUND): readings that have been subtracted, with powers in the samples' units."""


def beam_stride(model: Model) -> int:
    """A beam's blocks, and the zeros that a window may read past them."""
    return padded(model.blocks * model.block) + LANES


def make_slots(model: Model, rows: int) -> Slots:
    count, stride = int(np.clip(_SLOT_SAMPLES // model.samples, 2, LANES)), beam_stride(model)
    beams = records(Beam, count)
    beams["slot"], beams["start"] = np.arange(count), np.arange(count) * stride
    beams["blanked"] = 1
    return Slots(
        beams,
        planes(count * stride),
        aligned(count * stride),
        records(Reading, count * MAX_READINGS).reshape(count, -1),
        np.zeros((count, MAX_READINGS, padded(model.blocks + 1)), np.float32),
        np.zeros((count, MAX_READINGS, (model.segments - 1) * rows), np.float32),
        records(Reading, count * MAX_FOUND).reshape(count, -1),
    )


@inline
def wrapped(cycles: float) -> float:
    return float(cycles - np.rint(cycles))


@inline
def lag_of(model: Model, delay: float) -> float:
    """A delay less its nearest whole periods: an echo that is almost a period late is early."""
    return float(delay - model.period * np.rint(delay / model.period))


@inline
def within_reach(model: Model, delay: float) -> float:
    """The delay, moved by whole periods if that brings it among those of the model."""
    start = model.first - model.guard
    return delay - model.wraps * model.period * np.floor((delay - start) / model.period)


@inline
def is_possible(model: Model, delay: float, trigger: float) -> bool:
    """A trigger off by over half an alias would mimic others, so only the nearest has it."""
    most = model.max_trigger
    if delay > model.alias_step and model.ramps == 2:
        most = min(most, 0.6 * model.alias_step)
    # One photodiode cannot tell the last delays from their mirror images, the first.
    last = (
        model.last - _MIRRORED / math.sqrt(model.rate)
        if model.real and model.wraps
        else model.last + model.guard
    )
    return (model.first - model.guard <= delay <= last) and abs(trigger) <= most


@inline
def was_proposed(
    model: Model, reading: Reading, delay: float, doppler: float, trigger: float
) -> bool:
    """Whether a reading started within half a cell of this."""
    apart = (abs(reading.first_delay - delay) + abs(reading.first_trigger - trigger)) * model.rate
    return (apart + abs(wrapped(reading.first_doppler - doppler))) * model.chirp < 0.5


@routine
def propose(
    model: Model,
    beam: Beam,
    readings: NDArray[Any],
    delay: float,
    doppler: float,
    trigger: float,
    span: float,
) -> None:
    """Add a reading to a beam's, if it is possible and new, and there is room."""
    delay, doppler = within_reach(model, delay), doppler if model.moving else model.offset
    if beam.proposed == MAX_READINGS or not is_possible(model, delay, trigger):
        return
    for reading in readings[: beam.proposed]:
        if was_proposed(model, reading, delay, doppler, trigger):
            return
    reading = readings[beam.proposed]
    reading.delay = reading.first_delay = delay
    reading.doppler = reading.first_doppler = doppler
    reading.trigger = reading.first_trigger = trigger
    reading.span, reading.partner, reading.swapped = span, -1, -math.inf
    # Later proposals are held against it before it is weighed, and must not see an earlier beam's.
    reading.delay_variance = reading.doppler_variance = reading.odds = 0.0
    reading.steady_power = 1.0
    reading.has_beats = reading.has_rivals = reading.has_partner = False
    reading.tried_trigger = reading.tried_slopes = False
    beam.proposed += 1


@inline
def forget_readings(beam: Beam) -> None:
    beam.proposed = beam.dechirped = beam.weighed = 0


@inline
def is_steady(model: Model, beam: Beam) -> bool:
    """Whether a beam's power has under half the ripple of noise."""
    return beam.ripple < 0.5 * (1 + model.real)
