"""The general path, from samples to echoes. `reference.py` is the same in plain NumPy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import lean_kernel, outline
from fmcw_lidar_ros.estimation.iff.beam_array import (
    BeamArray,
    prefetch_part,
    unpack_pairs,
    unpack_real,
)
from fmcw_lidar_ros.estimation.iff.general.cleaning import clean
from fmcw_lidar_ros.estimation.iff.general.extraction import choose_echo, subtract_closer, take_echo
from fmcw_lidar_ros.estimation.iff.general.fit import fit_echoes
from fmcw_lidar_ros.estimation.iff.general.matches import search
from fmcw_lidar_ros.estimation.iff.general.results import report
from fmcw_lidar_ros.estimation.iff.general.settling import settle_echoes
from fmcw_lidar_ros.estimation.iff.general.workspace import Work
from fmcw_lidar_ros.sensor.sweeps import Floats


@outline
def estimate_beam(work: Work) -> None:
    """Find the echoes of the beam in `work`, strongest first, and fit each."""
    may_hold_more = clean(work)
    while may_hold_more:
        search(work)
        is_echo = choose_echo(work)
        may_hold_more = take_echo(work) if is_echo else subtract_closer(work)
    settle_echoes(work)
    fit_echoes(work)


@lean_kernel
def estimate_beams(
    record: NDArray[Any],
    source: BeamArray,
    which: NDArray[np.intp],
    mirrored: NDArray[np.bool_],
    hints: Floats,
    results: Floats,
) -> None:
    """Estimate some of the beams. A `mirrored` one gives its strongest echo only."""
    work = record[0]
    for place in range(len(which)):
        index, following = which[place], which[min(place + 1, len(which) - 1)]
        prefetch_part(source, following, 0)
        if work.real:
            unpack_real(source, index, work.samples, work.real_part)
        else:
            unpack_pairs(source, index, work.samples, work.real_part, work.imag_part)
        prefetch_part(source, following, 1)
        work.mirrored, work.hint = mirrored[place], hints[place]
        work.echo_count = work.retries = work.is_lone = 0
        work.trigger = 0.0
        estimate_beam(work)
        prefetch_part(source, following, 2)
        report(work, results[place])
