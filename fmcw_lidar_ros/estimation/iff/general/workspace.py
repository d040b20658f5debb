"""One thread's tables and scratch memory, so that no beam allocates.

Most arrays have named rows. Every function takes the whole workspace, and each array in it makes
each call, and the compile, slower.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.fft import Transform, make_transform
from fmcw_lidar_ros.compiled.simd import LANES, Singles, aligned, padded
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.laser import Laser
from fmcw_lidar_ros.estimation.iff.scales import Scales, Spans
from fmcw_lidar_ros.sensor.sweeps import Floats

# Rows of `Work.laser`.
PHASE, FREQUENCY, BEND, STRETCH, GROUP = range(5)
# Rows of `Work.samples`: the beam less its known echoes, the samples that blanking and cleaning
# leave, and one echo's phase with its derivative by the delay and the samples that count.
REAL, IMAG, UNBLANKED, KEPT, ECHO_PHASE, ECHO_SLOPE, ECHO_USED, OTHER_PHASE = range(8)
# Rows of `Work.blocks`, as in `reference.Blocks`.
SUM_REAL, SUM_IMAG, MIRROR_REAL, MIRROR_IMAG, USED, SLOPE = range(6)
# Rows of `Work.tracked`, by block: an echo's amplitude, what moving sums work on, and their room.
AMPLITUDE, LEFT, MIRROR, WEIGHT, RUNNING = range(5)

_MAX_LEVELS = 20
# The noise of two segments is correlated over the delay: at most a period, of 32 segments.
MAX_BAND = 48
BEATS = 16

_MATCH = np.dtype(
    [
        *((name, "f8") for name in ("delay", "doppler", "energy", "freedom", "rank")),
        ("energies", "f8", _MAX_LEVELS),
        ("spans", "f8", _MAX_LEVELS),
    ]
)
# Entries of `Work.matches`, after those of the candidates in the range gate and outside it.
CHOSEN, TRIAL = 2 * c.MAX_CANDIDATES, 2 * c.MAX_CANDIDATES + 1

_ECHO = np.dtype(
    [
        *((name, "f8") for name in ("delay", "doppler", "window", "power")),
        *((name, "f8") for name in ("delay_std", "doppler_std", "snr", "amplitude")),
        ("beats", "f8", BEATS),
        ("ambiguous", "?"),
        ("distortion", "?"),
        ("spent", "?"),
    ],
    align=True,
)
_LEVEL = np.dtype([("start", "i8"), ("end", "i8"), ("length", "f8"), ("threshold", "f8")])
_GUESS = np.dtype(
    [
        *((name, "f8") for name in ("score", "share", "delay", "doppler")),
        ("alias", "i8"),
        ("slowest", "i8"),
    ]
)
_SEGMENT = np.dtype(
    [
        *((name, "f8") for name in ("low", "high", "group", "weight")),
        ("means", "f8", 3),
        ("steps", "f8", 3),
        ("whitened", "f8", 3),
        ("end", "i8"),
        *((name, "f8", MAX_BAND) for name in ("covariance", "factor")),
    ]
)
_COUNTS = [(name, "i8") for name in ("origin", "echoes", "retries", "guesses", "length", "count")]
_COUNTS += [("suspect", "?"), ("kept", "f8"), ("energy", "f8")]
_STATE = np.dtype(
    [*((name, np.dtype(kind)) for name, kind in Scales.__annotations__.items()), *_COUNTS],
    align=True,
)

Record = Any


class Work(NamedTuple):
    state: Record
    """The `Scales`; the index of sample 0 in `laser`; how many `echoes` and `guesses` there are;
    whether a refused match was `suspect`; how many samples are `kept`;
    and the `length`, `count` and `energy` of the blocks."""
    edges: NDArray[np.intp]
    levels: NDArray[Any]
    """By level: the `start` and `end` of its edges, its spans' `length`, and its `threshold`."""
    laser: Singles
    samples: Singles
    blocks: Singles
    tracked: NDArray[np.complex128]
    matches: NDArray[Any]
    guesses: NDArray[Any]
    """The search's candidates, or the aliases of one."""
    echoes: NDArray[Any]
    waves: Singles
    """What was subtracted for each echo: real part, then imaginary."""


class Room(NamedTuple):
    """What only the search and the fit need."""

    transform: Transform
    spectra: Singles
    heights: Singles
    rates: Floats
    starts: NDArray[np.intp]
    """By window: the chirp rate, and where in `spectra` a track starts."""
    segments: NDArray[Any]


def make_workspace(scales: Scales, spans: Spans, laser: Laser, kept: Floats) -> tuple[Work, Room]:
    state = np.rec.array([(*scales, laser.origin, *[0] * (len(_COUNTS) - 1))], _STATE)[0]
    columns = spans.starts[:-1], spans.starts[1:] - 1, spans.lengths, spans.thresholds
    windows = math.ceil(scales.samples / scales.window)
    searched = scales.samples if scales.by_chirp else padded(windows) * scales.window
    width = padded(searched) + 8 * LANES  # Block sums want zeros after their values.
    echoes = scales.max_echoes + c.EXTRA_COMPONENTS + 2  # Two for a trade of chirps.
    work = Work(
        state,
        spans.edges,
        np.array(list(zip(*columns, strict=True)), _LEVEL),
        _rows(GROUP + 1, padded(len(laser.phase))),
        _rows(OTHER_PHASE + 1, width),
        _rows(SLOPE + 1, width),
        np.zeros((RUNNING + 1, scales.samples // 2 + 2), complex),
        np.zeros(TRIAL + 1, _MATCH),
        np.zeros(c.MAX_ALIASES, _GUESS),
        np.zeros(echoes, _ECHO),
        _rows(2 * echoes, padded(scales.samples)),
    )
    work.samples[UNBLANKED, : scales.samples] = kept
    set_laser(work, laser)
    # Each break in the phase starts a segment. A beam with more of them is fitted in part.
    breaks = 256 + 4 * math.ceil(scales.samples / scales.period)
    return work, Room(
        make_transform(scales.bins, 1 if scales.by_chirp else LANES),
        aligned(2 * scales.bins * (1 if scales.by_chirp else padded(windows))),
        aligned(padded(scales.tracks) + LANES),
        np.zeros(windows),
        np.zeros(windows, np.intp),
        np.zeros(scales.samples // scales.segment + breaks, _SEGMENT),
    )


def set_laser(work: Work, laser: Laser) -> None:
    table = work.laser[:, : len(laser.phase)]
    table[PHASE], table[FREQUENCY] = laser.phase - np.rint(laser.phase), laser.frequency
    table[BEND, 1:] = laser.frequency[1:] - np.diff(laser.phase)
    table[STRETCH], table[GROUP, : len(laser.group)] = laser.stretch, laser.group


def _rows(count: int, width: int) -> Singles:
    return aligned(count * width).reshape(count, width)
