"""What the kernel is given: plans, which all threads share, and the memory of one thread."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.fft import LEAST_LONG, Fft, fft_room, make_fft
from fmcw_lidar_ros.compiled.simd import LANES, Planes, Singles, aligned, planes
from fmcw_lidar_ros.estimation.iff.dechirp import Dechirped, make_dechirped
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.neighbours import Neighbours, make_neighbours, neighbours_room
from fmcw_lidar_ros.estimation.iff.ramps import Ramps, make_ramps, ramps_room
from fmcw_lidar_ros.estimation.iff.tracks import Tracks, make_tracks, tracks_room, work_per_sample
from fmcw_lidar_ros.sensor.sensor import Sensor, sample_times, sweep_of

_BROAD_CELLS = 1.0  # Either way, in half of a chirp. The line then loses about 2 dB.
_AFFORDABLE_WORK = 5000  # Additions a sample, which take 40 times as long as spectra of ramps.


class Proposers(NamedTuple):
    neighbours: Neighbours
    ramps: Ramps
    tracks: Tracks
    trigger: Fft


def make_proposers(sensor: Sensor, model: Model, unbent: Sensor | None = None) -> Proposers:
    """Spectra of ramps find an echo on a bent sweep too, but as a broader and so lower line."""
    curved = dataclasses.replace(model, straight=False) if unbent else model
    if unbent and _needs_tracks(sensor, unbent, model):
        model = curved
    ramps = make_ramps(unbent or sensor, model)
    tracks = make_tracks(sensor, model, is_needed=not ramps.in_gate)
    return Proposers(make_neighbours(sensor, curved), ramps, tracks, make_fft(LEAST_LONG))


def _needs_tracks(sensor: Sensor, unbent: Sensor, model: Model) -> bool:
    """Whether the bend spreads a typical echo over several cells, and tracks are affordable."""
    time = sample_times(sensor)
    bend = (sweep_of(sensor).frequency(time) - sweep_of(unbent).frequency(time)) / model.sample_rate
    rate_error = np.median(np.abs(np.diff(bend)))
    cells = rate_error * min(model.far, model.chirp / 4) * model.chirp
    return bool(cells > _BROAD_CELLS and work_per_sample(sensor, model) < _AFFORDABLE_WORK)


class Scratch(NamedTuple):
    """Nothing in it outlasts one step of one beam."""

    dechirped: Dechirped
    spare: Planes
    kept: Planes
    buffer: Planes
    spectra: Singles
    peaks: NDArray[np.float64]
    picks: NDArray[np.float64]
    odds: NDArray[np.float64]


def make_scratch(model: Model, proposers: Proposers) -> Scratch:
    neighbours, ramps, tracks, _ = proposers
    dechirped = make_dechirped(
        model, neighbours_room(model, neighbours) + LANES * tracks.window + model.samples // 4
    )
    bins = len(ramps.fft.twiddles) * LANES, 2 * tracks.window
    return Scratch(
        dechirped,
        planes(len(dechirped.weights)),
        planes(model.samples + LANES),
        max(map(fft_room, bins), key=np.size),
        aligned(max(ramps_room(ramps), tracks_room(tracks), 2 * LEAST_LONG)),
        np.zeros((2, 3, 4)),
        np.zeros((2, 4)),
        np.zeros(3),
    )
