"""Tables of the laser's phase, at every time that a beam or its echo can refer to."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.simd import Singles, aligned, padded
from fmcw_lidar_ros.estimation.fringes.laser_phase import integrate_sweep
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.phases import wrap
from fmcw_lidar_ros.sensor.sensor import Sensor, sweep_of
from fmcw_lidar_ros.sensor.sweeps import Floats


class Laser(NamedTuple):
    """A fraction e of a sample before sample n, the phase is phase - e (frequency - e curvature).

    A measured sweep has a table for each beam, `stride` apart. Otherwise `stride` is 0.
    """

    phase: Singles
    frequency: Singles
    curvature: Singles
    stretch: Singles
    """A number for each run of samples in which the phase is known, and 0 between them."""
    counted: Singles
    """The same, but -1 for a sample of the beam that is left out. An echo counts where this equals
    the `stretch` of a delay ago."""
    joined: Singles
    """At each block's first sample, 1 if an echo's phase goes on from the block before."""
    origin: int
    """The index of sample 0."""
    stride: int
    is_whole: bool
    """Every sample of the beam counts, at every delay."""


def nominal_laser(sensor: Sensor, model: Model, kept: Floats) -> Laser:
    origin, size = _extent(model)
    sample, sweep = np.arange(size, dtype=np.float64) - origin, sweep_of(sensor)
    now, halfway, before = (
        sweep.phase((sample - back) / sensor.sample_rate + sensor.trigger_delay)
        for back in (0, 0.5, 1)
    )
    curvature = 2 * (now - 2 * halfway + before)
    stretch = _ramp_numbers(model, sample) if model.ramps == 1 else np.ones(size)
    counted, joined = _continuity(model, stretch[np.newaxis], origin, kept)
    tables = wrap(now), now - before + curvature, curvature, stretch, counted, joined
    is_whole = bool(kept.all() and model.ramps != 1)
    return Laser._make([*(aligned(size, table) for table in tables), origin, 0, is_whole])


def measured_laser(
    model: Model, frequency: Floats, stretch: NDArray[np.int16], delay: float, kept: Floats
) -> Laser:
    """From the (beams, samples) sweeps that a reference of this delay shows.

    Nothing is known outside a beam.
    """
    origin, size = _extent(model)
    phase, slope, curvature, around = np.zeros((4, len(frequency), size), np.float32)
    for beam, measured in enumerate(zip(frequency, stretch, strict=True)):
        cycles, slope[beam] = integrate_sweep(*measured, delay, origin, size)
        phase[beam] = wrap(cycles)
    curvature[:, 1:] = np.diff(slope) / 2
    around[:, origin : origin + model.samples] = stretch
    tables = phase, slope, curvature, around, *_continuity(model, around, origin, kept)
    return Laser._make([*(table.ravel() for table in tables), origin, size, False])


def _extent(model: Model) -> tuple[int, int]:
    margin = model.guard + model.max_trigger + 3
    origin = padded(math.ceil(max(model.last, 0) + margin))
    return origin, origin + padded(model.blocks * model.block + math.ceil(margin - model.first))


def _ramp_numbers(model: Model, sample: Floats) -> Floats:
    """A real laser's flyback is never as described, so an echo counts only within one ramp."""
    number, since = np.divmod(sample - model.first_turn + 1e-6, model.period)
    return np.where(since < model.rise + 1e-6, number - number[0] + 1, 0)


def _continuity(
    model: Model, stretch: NDArray[np.floating], origin: int, kept: Floats
) -> tuple[Singles, Singles]:
    """The tables `counted` and `joined`. A block keeps only its last run of samples."""
    beam = slice(origin, origin + model.samples)
    known = np.zeros((len(stretch), model.blocks * model.block), np.float32)
    blanks = np.cumsum(np.diff(kept, prepend=1) < 0, dtype=np.float32)
    known[:, : model.samples] = (stretch[:, beam] + blanks) * ((stretch[:, beam] > 0) & (kept > 0))
    blocks = known.reshape(len(stretch), model.blocks, -1)
    runs = blocks.max(axis=2)
    is_counted = (blocks == np.maximum(runs, 1)[..., np.newaxis]).reshape(len(stretch), -1)
    counted, joined = np.full(stretch.shape, -1, np.float32), np.zeros(stretch.shape, np.float32)
    np.copyto(counted[:, beam], stretch[:, beam], where=is_counted[:, : model.samples])
    starts = slice(origin + model.block, origin + known.shape[1], model.block)
    joined[:, starts] = (runs[:, 1:] == runs[:, :-1]) & (runs[:, 1:] > 0)
    return counted, joined
