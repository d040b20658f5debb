"""The algorithm for each beam, from samples to its echoes."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, lean_kernel, outline
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general.blocks import wrapped
from fmcw_lidar_ros.estimation.iff.general.cleaning import clean
from fmcw_lidar_ros.estimation.iff.general.delays import gate_start, in_gate, signed
from fmcw_lidar_ros.estimation.iff.general.detection import is_steady, is_unresolved
from fmcw_lidar_ros.estimation.iff.general.extraction import (
    drop_spent,
    pair_chirps,
    settle,
    take_next_echo,
)
from fmcw_lidar_ros.estimation.iff.general.fit import fit
from fmcw_lidar_ros.estimation.iff.general.subtraction import add_wave
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work
from fmcw_lidar_ros.estimation.iff.source import Source, unpack_pairs, unpack_real
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.sweeps import Floats

# The columns of a beam's results, which have a row for each echo. The last two flag an echo
# on either side of the range gate.
DELAY, DOPPLER, DELAY_STD, DOPPLER_STD, SNR, AMPLITUDE, STATUS, NEAR_ECHO, FAR_ECHO = range(9)


@lean_kernel
def estimate_beams(
    record: NDArray[Any],
    source: Source,
    which: NDArray[np.intp],
    mirrored: NDArray[np.bool_],
    hints: Floats,
    results: Floats,
) -> None:
    """Estimate some of the beams. A `mirrored` one gives its strongest echo only."""
    work = record[0]
    for place in range(len(which)):
        if work.real:
            unpack_real(source, which[place], work.samples, work.real_part)
        else:
            following = which[min(place + 1, len(which) - 1)]
            unpack_pairs(
                source, which[place], following, work.samples, work.real_part, work.imag_part
            )
        work.echo_count = work.retries = work.lone = 0
        work.hint = hints[place]
        work.mirrored, unit = mirrored[place], clean(work)
        work.suspect = unit > 0 and is_steady(work)  # Whatever the search finds, that is not empty.
        while (
            unit and work.echo_count < work.max_echoes + c.EXTRA_COMPONENTS and take_next_echo(work)
        ):
            pass
        if work.echo_count > 1:
            settle(work, 0, work.echo_count)
            for one in range(
                work.echo_count if work.ramp and not (work.still or work.mirrored) else 0
            ):
                for other in range(one + 1, work.echo_count):
                    pair_chirps(work, one, other)
            drop_spent(work)
        for index in range(work.echo_count):
            echo = work.echoes[index]
            if not work.lone:
                add_wave(work, index, 1.0)
            fit(work, echo)
            echo.ambiguous |= _may_be_at_window(work, echo)
            if work.echo_count > 1:
                add_wave(work, index, -1.0)
                echo.ambiguous |= is_unresolved(work, echo)
        if work.mirrored:
            _keep_strongest(work)
        _report(work, unit, results[place])


@inline
def _may_be_at_window(work: Work, echo: Record) -> bool:
    """Less its mean, a still echo at the window looks the same as one just short of a period."""
    early = (work.period - echo.delay) * work.rate * work.chirp
    is_still = abs(wrapped(echo.doppler + work.offset)) * work.chirp < c.OWN_CELLS
    return work.turns > 0 and abs(early) < c.OWN_CELLS and is_still


@outline
def _keep_strongest(work: Work) -> None:
    highest = 0.0
    for index in range(work.echo_count):
        highest = max(highest, work.echoes[index].amplitude * (not work.echoes[index].spent))
    for index in range(work.echo_count):
        echo = work.echoes[index]
        echo.spent |= echo.amplitude < highest
        # On ramps, the image itself looks almost a period late. With one chirp of it, an echo
        # looks near and fast.
        delay = signed(work, echo.delay)
        is_image = -work.alias_step < delay < 0 or abs(echo.doppler) > abs(work.ramp * delay)
        echo.ambiguous |= work.ramp != 0 and is_image


@outline
def _report(work: Work, unit: float, rows: Floats) -> None:
    """The strongest echoes in the range gate. If it has none, the nearest outside it."""
    nearest, inside, distorted = -1, 0, False
    for row in range(len(rows)):
        rows[row, STATUS] = Status.EMPTY.value if unit else Status.UNUSABLE.value
        rows[row, NEAR_ECHO] = rows[row, FAR_ECHO] = 0
    for index in range(work.echo_count):
        echo, place = work.echoes[index], 0
        if echo.spent:
            continue
        if echo.distortion:
            distorted |= in_gate(work, echo.delay)
        elif in_gate(work, echo.delay):
            for other in range(work.echo_count):
                rival = work.echoes[other]
                before = (rival.amplitude, index) > (echo.amplitude, other)
                place += (
                    before and not (rival.distortion or rival.spent) and in_gate(work, rival.delay)
                )
            if place < len(rows):
                _write(echo, unit, rows[place])
            inside += 1
        else:
            rows[0, NEAR_ECHO if echo.delay < gate_start(work) else FAR_ECHO] = 1
            if nearest < 0 or echo.delay < work.echoes[nearest].delay:
                nearest = index
    if not inside and nearest >= 0:
        _write(work.echoes[nearest], unit, rows[0])
        # The search may end before the user's gate does.
        if work.echoes[nearest].delay > work.far and not work.echoes[nearest].ambiguous:
            rows[0, STATUS] = Status.TOO_FAR.value
    # What passed for distortion may as well be a weak echo at just that place.
    if (distorted and not inside) or (
        (work.suspect or work.echo_count) and not inside and nearest < 0
    ):
        rows[0, STATUS] = Status.AMBIGUOUS.value


@inline
def _write(echo: Record, unit: float, row: Floats) -> None:
    row[DELAY], row[DOPPLER] = echo.delay, echo.doppler
    row[DELAY_STD], row[DOPPLER_STD] = echo.delay_std, echo.doppler_std
    row[SNR], row[AMPLITUDE] = echo.snr, echo.amplitude * unit
    sure = not echo.ambiguous and echo.delay_std < math.inf
    row[STATUS] = Status.VALID.value if sure else Status.AMBIGUOUS.value
