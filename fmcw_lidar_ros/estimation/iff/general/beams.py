"""The algorithm for each beam, from samples to its echoes."""

import math

from fmcw_lidar_ros.compiled.jit import inline, lean_kernel, outline
from fmcw_lidar_ros.compiled.simd import Singles
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general.aliases import gate_start, in_gate
from fmcw_lidar_ros.estimation.iff.general.cleaning import clean
from fmcw_lidar_ros.estimation.iff.general.detection import is_unresolved
from fmcw_lidar_ros.estimation.iff.general.extraction import (
    drop_spent,
    pair_chirps,
    settle,
    take_next_echo,
)
from fmcw_lidar_ros.estimation.iff.general.fit import fit
from fmcw_lidar_ros.estimation.iff.general.subtraction import add_wave
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Room, Work
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.sweeps import Floats

# The columns of a beam's results, which have a row for each echo. The last two flag an echo
# on either side of the range gate.
DELAY, DOPPLER, DELAY_STD, DOPPLER_STD, SNR, AMPLITUDE, STATUS, NEAR_ECHO, FAR_ECHO = range(9)


@lean_kernel
def estimate_beams(work: Work, room: Room, beams: Singles, results: Floats) -> None:
    """Estimate (beams, samples, channels)."""
    s = work.state
    for beam in range(len(beams)):
        s.echoes, s.retries, s.suspect = 0, 0, False
        unit = clean(work, beams[beam])
        while unit and s.echoes < s.max_echoes + c.EXTRA_COMPONENTS and take_next_echo(work, room):
            pass
        if s.echoes > 1:
            settle(work, 0, s.echoes)
        for one in range(s.echoes if s.ramp and not s.still else 0):
            for other in range(one + 1, s.echoes):
                pair_chirps(work, one, other)
        if s.echoes > 1:
            drop_spent(work)
        for index in range(s.echoes):
            add_wave(work, index, 1.0)
            fit(work, room, work.echoes[index])
            add_wave(work, index, -1.0)
            work.echoes[index].ambiguous |= is_unresolved(work, work.echoes[index])
        _report(work, unit, results[beam])


@outline
def _report(work: Work, unit: float, rows: Floats) -> None:
    """The strongest echoes in the range gate. If it has none, the nearest outside it."""
    s, nearest, inside, distorted = work.state, -1, 0, False
    for row in range(len(rows)):
        rows[row, STATUS] = Status.EMPTY.value if unit else Status.UNUSABLE.value
        rows[row, NEAR_ECHO] = rows[row, FAR_ECHO] = 0
    for index in range(s.echoes):
        echo, place = work.echoes[index], 0
        if echo.spent:
            continue
        if echo.distortion:
            distorted |= in_gate(s, echo.delay)
        elif in_gate(s, echo.delay):
            for other in range(s.echoes):
                rival = work.echoes[other]
                before = (rival.amplitude, index) > (echo.amplitude, other)
                place += (
                    before and not (rival.distortion or rival.spent) and in_gate(s, rival.delay)
                )
            if place < len(rows):
                _write(echo, unit, rows[place])
            inside += 1
        else:
            rows[0, NEAR_ECHO if echo.delay < gate_start(s) else FAR_ECHO] = 1
            if nearest < 0 or echo.delay < work.echoes[nearest].delay:
                nearest = index
    if not inside and nearest >= 0:
        _write(work.echoes[nearest], unit, rows[0])
        if work.echoes[nearest].delay > s.far:  # The search may end before the user's gate does.
            rows[0, STATUS] = Status.TOO_FAR.value
    # What passed for distortion may as well be a weak echo at just that place.
    if (distorted and not inside) or ((s.suspect or s.echoes) and not inside and nearest < 0):
        rows[0, STATUS] = Status.AMBIGUOUS.value


@inline
def _write(echo: Record, unit: float, row: Floats) -> None:
    row[DELAY], row[DOPPLER] = echo.delay, echo.doppler
    row[DELAY_STD], row[DOPPLER_STD] = echo.delay_std, echo.doppler_std
    row[SNR], row[AMPLITUDE] = echo.snr, echo.amplitude * unit
    sure = not echo.ambiguous and echo.delay_std < math.inf
    row[STATUS] = Status.VALID.value if sure else Status.AMBIGUOUS.value
