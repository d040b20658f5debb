"""Tell a receiver's baseline from an echo, and estimate a beam again without it.

The laser's power, a leak of the drive, a filter's settling and a drift are smooth on each chirp, so
they pass for an echo with a slow beat. Where the best reading may be such a thing, a polynomial is
taken out of each chirp. Its degree rises until the best reading is an echo, or none is left.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from fmcw_lidar_ros.estimation.background import Beams, as_beams
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.results import no_echo
from fmcw_lidar_ros.estimation.method import Channels
from fmcw_lidar_ros.estimation.phases import wrap
from fmcw_lidar_ros.estimation.samples import as_pairs
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.sweeps import Floats

_DEGREES = (1, 3, 7, 15, 31, 63)  # A polynomial follows up to degree / pi cycles.
_SAMPLES_A_DEGREE = 8
# In cycles a chirp. Any smooth curve looks like a beat of under the first figure, and a hump or a
# leak like one of under the second. No drift stands over white noise beyond the third.
_CURVE, _HUMP, _DRIFT = 1.0, 2.0, 32.0
_MISFIT, _WEAK = 2.0, 2.0  # A reading's surprise in deviations, and its SNR.
# Degree d takes (d / pi c)^2 of a beat of c cycles, here 1.6%. The second follows a settling.
_HARMLESS, _THOROUGH = 1 / 8, 15
_FLAT = 0.1  # The area of an I/Q ellipse. A leak has 0, half a circle 0.14, and a circle 0.25.
_SLOW_DEGREE, _SLOW_SHARE = 3, 0.3  # A beam that fits badly has a baseline if that holds so much.
_LOPSIDED = 0.75  # One chirp of an echo has at most half of the power.
_COLOURED, _LINE = 3.0, 20.0  # Slow noise over the mean power, and an echo over that noise.
_NEIGHBOURS = 12  # Cells, at least, whose median is the slow noise.


def without_baseline(beams: Beams, edges: list[int], degree: int) -> Beams:
    """(beams, samples) less the polynomial that fits best between each two of the `edges`."""
    rest = beams.copy()
    for start, stop in itertools.pairwise(edges):
        basis = _polynomials(stop - start, min(degree, (stop - start) // _SAMPLES_A_DEGREE))
        part = rest[:, np.newaxis, start:stop]  # Row by row, so that a batch changes no rounding.
        part -= part @ basis @ basis.T
    return rest


@functools.lru_cache(maxsize=16)
def _polynomials(count: int, degree: int) -> NDArray[np.float32]:
    columns = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree)
    return np.asarray(np.linalg.qr(columns)[0], np.float32)


def chirp_edges(model: Model) -> list[int]:
    """The first sample of each chirp, or part of one, and the beam's length."""
    starts = model.first_turn + model.period * np.arange(model.samples / model.period + 1)
    turns = np.rint([*starts, *starts + model.rise]).astype(int)
    return sorted({0, model.samples, *turns[(turns > 0) & (turns < model.samples)].tolist()})


def see_past_baselines(
    model: Model,
    channels: Channels,
    results: NDArray[Any],
    measure: Callable[[Channels], NDArray[Any]],
) -> None:
    """Mend the (beams, echoes) of `Result` that `measure` gave for these channels."""
    (slower, faster), status = _cycles(model, results), results["status"][:, 0]
    misfits, best = results["surprise"] > _MISFIT, results[:, 0]
    slowest = _HUMP if model.real else _CURVE
    has_slow = _drop_further(results, faster < np.where(misfits, 2 * _HUMP, slowest))
    slower, faster, misfits = slower[:, 0], faster[:, 0], misfits[:, 0]
    is_doubted = misfits | (best["snr"] < _WEAK)
    is_slow = (is_doubted & (faster < _DRIFT)) | (slower < _HUMP)
    is_unread = (status == Status.AMBIGUOUS) | (status == Status.UNUSABLE)
    rows = np.flatnonzero(is_slow | is_unread | has_slow)
    if not len(rows):
        return
    beams, edges = as_beams(channels.iq[rows, : model.samples]), chirp_edges(model)
    with np.errstate(all="ignore"):  # Those that are not numbers have no baseline.
        is_drift = _is_drift(model, beams, best[rows])
        is_curve, is_lopsided = _is_curve(model, beams, best[rows], 0)
    # A reading that fits a whole cycle of the beam stands, unless something shows behind it.
    is_unfit = faster < np.where(is_doubted, _HUMP, _CURVE)
    unfit = rows[is_drift | is_lopsided | (is_curve & is_unfit[rows])]
    status[unfit[status[unfit] == Status.VALID]] = Status.AMBIGUOUS
    best["score"][unfit], results[unfit, 1:] = 0.0, no_echo(Status.EMPTY)
    to_beat = np.where((faster < _HUMP) | (status != Status.VALID) | has_slow, 0, best["score"])
    goes_on = is_drift | is_curve | (has_slow & _spares(faster, _DEGREES[0]))[rows]
    for degree in _DEGREES:
        rows, beams = rows[goes_on], beams[goes_on]
        if not len(rows) or degree * _SAMPLES_A_DEGREE > model.chirp:
            break
        rest = without_baseline(beams, edges, degree)
        reference, late = (
            None if each is None else each[rows] for each in (channels.reference, channels.late)
        )
        again = measure(Channels(as_pairs(rest), reference, None, late))
        again["near_echo"] |= results["near_echo"][rows]
        slower, faster = _cycles(model, again)
        _drop_further(again, faster < 2 * _HUMP + degree / math.pi)
        is_left = _is_curve(model, rest, again[:, 0], degree)[0]
        is_left |= _is_drift(model, beams, again[:, 0])
        is_found = (
            ~is_left & (again["score"][:, 0] > to_beat[rows]) & np.isfinite(again["snr"][:, 0])
        )
        results[rows[is_found]] = again[is_found]
        goes_on = is_left | (is_found & _spares(slower[:, 0], 2 * degree + 1))


def _spares(cycles: Floats, degree: int) -> NDArray[np.bool_]:
    """Whether a polynomial takes more of a baseline, and hardly any of a beat with these cycles."""
    return np.asarray((degree <= _THOROUGH) & (degree < _HARMLESS * math.pi * cycles))


def _cycles(model: Model, results: NDArray[Any]) -> tuple[Floats, Floats]:
    """How many each reading's beat has on the slower of its chirps, and on the faster."""
    shift = results["doppler"] / model.sample_rate + model.offset
    delay = wrap(results["delay"] * model.sample_rate / model.period) * model.period
    beat = delay * math.copysign(model.rate, model.up)
    other = beat if model.ramps == 1 else -beat
    up, down = (np.abs(wrap(shift + each)) * model.chirp for each in (beat, other))
    return np.minimum(up, down), np.maximum(up, down)


def _drop_further(results: NDArray[Any], is_slow: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Take these out of the echoes after each beam's first, and return which beams had any."""
    is_slow = is_slow & (np.arange(results.shape[1]) > 0)
    if is_slow.any():
        results[is_slow] = no_echo(Status.EMPTY)
        results[:] = np.take_along_axis(results, np.argsort(is_slow, axis=1, kind="stable"), axis=1)
    return np.asarray(is_slow.any(axis=1))


def _is_curve(
    model: Model, beams: Beams, best: NDArray[Any], degree: int
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Whether each beam's best reading may be what a polynomial of this degree left of a baseline.

    A reading may also pair a baseline on one chirp with an echo on another. The second result says
    whether it surely does, since the slow part holds more than one chirp of an echo can.
    """
    beams, misfits = beams - beams.mean(axis=1, keepdims=True), best["surprise"] > _MISFIT
    slow = beams - without_baseline(beams, chirp_edges(model), degree + _SLOW_DEGREE)
    power = np.mean(np.abs(slow) ** 2, axis=1)
    is_unread = (best["status"] != Status.VALID) | misfits
    is_unread &= power > _SLOW_SHARE * beams.var(axis=1)
    slower, faster = _cycles(model, best)
    limit = _HUMP + degree / math.pi
    is_slow = np.where(misfits | (best["snr"] < _WEAK), slower, faster) < limit
    is_lopsided = (slower < limit) & (faster > 2 * limit) & (power > _LOPSIDED * beams.var(axis=1))
    is_flat = model.real | (power**2 - np.abs(np.mean(slow**2, axis=1)) ** 2 < 4 * _FLAT * power**2)
    is_flat |= degree > 0
    return is_flat & (is_unread | is_slow | is_lopsided), is_flat & is_lopsided


def _is_drift(model: Model, beams: Beams, best: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether each reading is a chance peak of noise that rises towards zero frequency."""
    is_drift, cycles = np.zeros(len(beams), bool), _cycles(model, best)[1]
    rows = np.flatnonzero((cycles < _DRIFT) & (best["snr"] < 1))
    if not len(rows):
        return is_drift
    values = beams[rows] - beams[rows].mean(axis=1, keepdims=True)
    power = np.abs(fft.fft(values * np.hanning(model.samples).astype(np.float32))) ** 2
    cells, beat = np.abs(fft.fftfreq(model.samples)) * model.chirp, cycles[rows, np.newaxis]
    slow, cells = power[:, cells < 2 * _DRIFT], cells[cells < 2 * _DRIFT]
    is_near = cells < np.maximum(2 * beat, _NEIGHBOURS)
    ordered = np.sort(np.where(is_near, slow, np.inf))
    noise = ordered[np.arange(len(rows)), is_near.sum(axis=1) // 2] / math.log(2)
    peak = np.max(slow * (np.abs(cells - beat) < 1), axis=1)
    is_drift[rows] = (noise > _COLOURED * power.mean(axis=1)) & (peak < _LINE * noise)
    return is_drift
