"""Estimate a beam again without its baseline, b of equation (1), as a polynomial on each chirp.

In orthogonal polynomials, a smooth curve has coefficients that fall quickly with the degree. Those
of a beat with c cycles rise up to the degree pi c, and those of noise are level. So the baseline
ends where the coefficients stop falling.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from fmcw_lidar_ros.estimation.background import Beams, as_beams
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.results import no_echo
from fmcw_lidar_ros.estimation.iff.slow_part import DRIFT_CYCLES, SLOW_CYCLES
from fmcw_lidar_ros.estimation.method import Channels
from fmcw_lidar_ros.estimation.samples import as_pairs
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.sweeps import Floats

Degrees = NDArray[np.intp]

_SLOW_DEGREE = math.ceil(math.pi * SLOW_CYCLES)
_MOST_TERMS, _SAMPLES_A_TERM, _MOST_VALUES = 64, 8, 1 << 26  # The last keeps a basis to 256 MB.
# A baseline's power falls by this factor over so many degrees, two even and two odd.
_FALL, _RUN = 3.0, 4
_COLOURED, _LINE = 3.0, 20.0  # Slow noise over the mean power, and an echo over that noise.
_NEIGHBOURS = 12  # Cells, at least, whose median is the slow noise.


def see_past_baselines(
    model: Model,
    channels: Channels,
    results: NDArray[Any],
    measure: Callable[[Channels], NDArray[Any]],
) -> None:
    """Mend the (beams, echoes) of `Result` that `measure` gave for these channels."""
    first = results[:, 0]
    if not (is_doubted := first["has_baseline"] | first["may_be_drift"]).any():
        return
    _estimate_again(model, channels, results, measure, np.flatnonzero(first["has_baseline"]))
    is_doubted &= (first["status"] == Status.VALID) & (first["most_cycles"] < DRIFT_CYCLES)
    if len(rows := np.flatnonzero(is_doubted & (first["snr"] < 1))):
        beams = as_beams(channels.iq[rows, : model.samples])
        rows = rows[_is_drift(model, beams, first["cycles"][rows])]
        first["status"][rows], first["score"][rows] = Status.AMBIGUOUS, 0.0
        results[rows, 1:] = no_echo(Status.EMPTY)


def _estimate_again(
    model: Model,
    channels: Channels,
    results: NDArray[Any],
    measure: Callable[[Channels], NDArray[Any]],
    rows: NDArray[np.intp],
) -> None:
    """Do so for these rows, with a higher degree each time, until no baseline is left."""
    left, least = as_beams(channels.iq[rows, : model.samples]), np.zeros(len(rows), np.intp)
    while len(rows):
        rest, degrees = without_baseline(model, left, least)
        reference, late = (
            None if each is None else each[rows] for each in (channels.reference, channels.late)
        )
        again = measure(Channels(as_pairs(rest), reference, None, late))
        again["near_echo"] |= results["near_echo"][rows]
        # A polynomial follows up to degree / pi cycles, and may leave a faint beat above that.
        limit = (SLOW_CYCLES + np.maximum(degrees - 1, 0) / math.pi)[:, np.newaxis]
        old, is_left = results[rows, 0], again["has_baseline"][:, 0].copy()
        is_open = old["status"] != Status.VALID
        is_clear = (again["snr"] > 1) & is_open[:, np.newaxis]
        is_remnant = again["cycles"] < np.where(is_clear, limit, 2 * limit)
        is_found = ~is_remnant[:, 0] & _is_better(again[:, 0], old)
        again[is_remnant] = no_echo(Status.EMPTY)
        order = np.argsort(is_remnant, axis=1, kind="stable")
        results[rows[is_found]] = np.take_along_axis(again, order, axis=1)[is_found]
        # A degree under the least shows that the polynomials have run out.
        goes_on = (is_left | (is_open & is_remnant[:, 0])) & (degrees >= least)
        rows, left = rows[goes_on], left[goes_on]
        least = np.maximum(2 * degrees[goes_on] + 1, _SLOW_DEGREE)


def _is_better(new: NDArray[Any], old: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether each `Result` without the baseline replaces the one with it."""
    # An echo may have one slow beat, whose phase noise a polynomial leaves as a drift.
    clear = np.where(old["most_cycles"] < DRIFT_CYCLES, 4 * SLOW_CYCLES, DRIFT_CYCLES)
    is_behind = (old["cycles"] < 2 * SLOW_CYCLES) & (new["cycles"] > clear)
    is_point = new["status"] == Status.VALID
    says_more = is_point | ((new["score"] > 0) & (old["status"] != Status.TOO_NEAR))
    fits_better = is_point & (is_behind | (new["score"] > old["score"]))
    return np.where(old["status"] == Status.VALID, fits_better, says_more)


def without_baseline(model: Model, beams: Beams, least: Degrees) -> tuple[Beams, Degrees]:
    """(beams, samples) less their baselines, and the degree of each: `least`, or more if needed."""
    most = min(_MOST_TERMS, int(model.chirp) // _SAMPLES_A_TERM + 1, _MOST_VALUES // model.samples)
    rest, energy, chirps = beams.copy(), np.zeros((len(beams), most + 2 * _RUN)), []
    for start, stop in itertools.pairwise(_chirp_edges(model)):
        basis = _polynomials(stop - start, min(most, (stop - start) // _SAMPLES_A_TERM + 1))
        part = rest[:, np.newaxis, start:stop]  # Row by row, so that a batch changes no rounding.
        coefficients = part @ basis.T
        energy[:, : len(basis)] += np.abs(coefficients[:, 0]) ** 2
        chirps.append((part, coefficients, basis))
    beyond = sliding_window_view(energy[:, 1:], _RUN, axis=1).sum(axis=2)
    is_end = _FALL * beyond[:, _RUN:] >= beyond[:, :-_RUN]
    is_end &= np.arange(most) >= least[:, np.newaxis]
    degrees = np.where(is_end.any(axis=1), is_end.argmax(axis=1), most - 1)
    for part, coefficients, basis in chirps:
        part -= (coefficients * (np.arange(len(basis)) <= degrees[:, None, None])) @ basis
    return rest, degrees


@functools.lru_cache(maxsize=4)
def _polynomials(count: int, terms: int) -> NDArray[np.float32]:
    """(terms, count): Gram's orthonormal polynomials, by their three-term recurrence."""
    basis, time = np.empty((terms, count), np.float32), np.linspace(-1, 1, count)
    before, row = np.zeros(count), np.ones(count)
    for degree in range(terms):
        size = float(np.linalg.norm(row))
        basis[degree] = row = row / size
        before, row = row, time * row - size * before
    return basis


def _chirp_edges(model: Model) -> list[int]:
    """The first sample of each chirp, or part of one, and the beam's length."""
    starts = model.first_turn + model.period * np.arange(model.samples / model.period + 1)
    turns = np.rint([*starts, *starts + model.rise]).astype(int)
    return sorted({0, model.samples, *turns[(turns > 0) & (turns < model.samples)].tolist()})


def _is_drift(model: Model, beams: Beams, cycles: Floats) -> NDArray[np.bool_]:
    """Whether each beat is a chance peak of noise that rises towards zero frequency."""
    window, beat = np.hanning(model.samples).astype(np.float32), cycles[:, np.newaxis]
    power = np.abs(fft.fft((beams - beams.mean(axis=1, keepdims=True)) * window)) ** 2
    cells = np.abs(fft.fftfreq(model.samples)) * model.chirp
    slow, cells = power[:, cells < 2 * DRIFT_CYCLES], cells[cells < 2 * DRIFT_CYCLES]
    is_near = cells < np.maximum(2 * beat, _NEIGHBOURS)
    ordered = np.sort(np.where(is_near, slow, np.inf))
    noise = ordered[np.arange(len(beams)), is_near.sum(axis=1) // 2] / math.log(2)
    peak = np.max(slow * (np.abs(cells - beat) < 1), axis=1)
    return np.asarray((noise > _COLOURED * power.mean(axis=1)) & (peak < _LINE * noise))
