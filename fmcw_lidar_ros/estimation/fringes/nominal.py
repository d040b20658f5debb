"""The fringes that the reference would show if the laser followed its nominal sweep."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fmcw_lidar_ros.estimation.phases import wrap
from fmcw_lidar_ros.sensor.sensor import Sensor, exact_beam_length, sample_times, sweep_of
from fmcw_lidar_ros.sensor.sweeps import Floats

# A ramp this many times steeper than the typical one is a flyback. An instant one gives 3 or more.
_FLYBACK_RATIO = 2.5
# I and Q can follow a flyback whose beat, in cycles a sample, stays well below a half.
_READABLE_FLYBACK = 0.3
# Samples on either side of a flyback, for a trigger's jitter.
_FLYBACK_MARGIN = 2
# A turn is looked for within this share of a chirp of its nominal place.
TURN_REACH = 0.1
# A block holds enough fringes to tell them from noise, yet the power changes little within it.
_BLOCK_FRINGES, _BLOCKS_PER_CHIRP, _LEAST_BLOCK = 16, 8, 32


class NominalFringes(NamedTuple):
    """Phases are in cycles. Step n leads from sample n to sample n + 1."""

    steps: Floats
    """Of the sweep alone."""
    offset: float
    """What a frequency offset adds to every step, aliased."""
    beat: NDArray[np.float32]
    """Both together, aliased."""
    typical: float
    """The size of `beat` in most of the beam."""
    flyback: NDArray[np.bool_]
    """The steps that cannot be read."""
    turns: NDArray[np.intp]
    """The steps at which `beat` has changed sign, some of them just outside the beam."""
    starts_rising: bool
    """`beat` is positive before the first turn."""
    turn_widths: NDArray[np.intp]
    """The steps from each turn to a fringe away."""
    chirp: float
    """Samples in a chirp, or in the beam if that is shorter."""
    block: int
    """About how many steps are judged together."""
    blocks: NDArray[np.intp]
    """The first step of each block."""


def typical_beat(sensor: Sensor) -> float:
    """The sweep's beat in cycles a sample. The upper quartile leaves out flybacks and rests."""
    rate = np.abs(sweep_of(sensor).chirp_rate(sample_times(sensor)))
    return float(np.quantile(rate, 0.75)) * sensor.reference_delay / sensor.sample_rate


def nominal_frequency(sensor: Sensor, count: int) -> Floats:
    """What the interferometer would show of the nominal sweep at each sample, Hz."""
    time, half = sample_times(sensor, count), sensor.reference_delay / 2
    return (sweep_of(sensor).phase(time + half) - sweep_of(sensor).phase(time - half)) / (2 * half)


@functools.lru_cache(maxsize=8)
def nominal_fringes(sensor: Sensor, with_offset: bool) -> NominalFringes:
    count, sweep = math.floor(exact_beam_length(sensor)), sweep_of(sensor)
    chirp = min(sensor.chirp_duration * sensor.sample_rate, count)
    margin = math.ceil(TURN_REACH * chirp)
    inside = slice(margin, margin + count - 1)
    time = np.arange(-margin, count + margin) / sensor.sample_rate + sensor.trigger_delay
    steps = np.diff(sweep.phase(time) - sweep.phase(time - sensor.reference_delay))
    flyback = np.abs(steps) > _FLYBACK_RATIO * typical_beat(sensor)
    if not sensor.real_valued and sensor.modulation != "sawtooth":
        flyback &= np.abs(steps) > _READABLE_FLYBACK
    flyback = ndimage.maximum_filter1d(flyback, 2 * _FLYBACK_MARGIN + 1)

    offset = math.remainder(sensor.frequency_offset / sensor.sample_rate, 1) if with_offset else 0.0
    beat = wrap(steps + offset)
    typical = max(float(np.quantile(np.abs(beat[inside]), 0.75)), 1 / count)
    rising = _rising(beat, flyback, min(1 / typical, chirp / _BLOCKS_PER_CHIRP))
    turns = np.flatnonzero(rising[1:] != rising[:-1]) + 1
    fringes = np.cumsum(np.abs(beat))
    widths = np.searchsorted(fringes, fringes[turns] + 1) - turns
    block = max(_LEAST_BLOCK, min(_BLOCK_FRINGES / typical, chirp / _BLOCKS_PER_CHIRP))
    blocks = np.linspace(0, count - 1, max(int(count / block), 1), endpoint=False)
    return NominalFringes(
        steps=steps[inside],
        offset=offset,
        beat=beat[inside].astype(np.float32),
        typical=typical,
        flyback=flyback[inside],
        turns=turns - margin,
        starts_rising=bool(rising[0]),
        turn_widths=np.maximum(widths, 1),
        chirp=chirp,
        block=int(block),
        blocks=blocks.astype(np.intp),
    )


def _rising(beat: Floats, flyback: NDArray[np.bool_], fringe: float) -> NDArray[np.bool_]:
    """Where the beat is positive, over a fringe so that a table's noise makes no turns."""
    before = np.maximum.accumulate(np.where(flyback, flyback.argmin(), np.arange(len(beat))))
    smooth = ndimage.uniform_filter1d(beat[before], int(fringe) | 1, mode="nearest")
    return np.asarray(smooth >= 0)
