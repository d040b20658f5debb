"""Turn a beam's echoes into rows of results."""

import math

from fmcw_lidar_ros.compiled.jit import inline, outline
from fmcw_lidar_ros.estimation.iff.general.delays import gate_start, in_gate
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.sweeps import Floats

# The columns of a beam's results, which have a row for each echo. The last two flag an echo
# on either side of the range gate.
DELAY, DOPPLER, DELAY_STD, DOPPLER_STD, SNR, AMPLITUDE, STATUS, NEAR_ECHO, FAR_ECHO = range(9)


@outline
def report(work: Work, rows: Floats) -> None:
    """The strongest echoes in the range gate. If it has none, the nearest outside it."""
    nearest, inside, distorted = -1, 0, False
    for row in range(len(rows)):
        rows[row, STATUS] = Status.EMPTY.value if work.unit else Status.UNUSABLE.value
        rows[row, NEAR_ECHO] = rows[row, FAR_ECHO] = 0
    for index in range(work.echo_count):
        echo, place = work.echoes[index], 0
        if echo.absorbed:
            continue
        if echo.distortion:
            distorted |= in_gate(work, echo.delay)
        elif in_gate(work, echo.delay):
            for other in range(work.echo_count):
                rival = work.echoes[other]
                before = (rival.amplitude, index) > (echo.amplitude, other)
                place += (
                    before
                    and not (rival.distortion or rival.absorbed)
                    and in_gate(work, rival.delay)
                )
            if place < len(rows):
                _write(echo, work.unit, rows[place])
            inside += 1
        else:
            rows[0, NEAR_ECHO if echo.delay < gate_start(work) else FAR_ECHO] = 1
            if nearest < 0 or echo.delay < work.echoes[nearest].delay:
                nearest = index
    if not inside and nearest >= 0:
        _write(work.echoes[nearest], work.unit, rows[0])
        # The search may end before the user's gate does.
        if work.echoes[nearest].delay > work.far and not work.echoes[nearest].ambiguous:
            rows[0, STATUS] = Status.TOO_FAR.value
    # What passed for distortion may as well be a weak echo at just that place.
    if (distorted and not inside) or (
        (work.has_signal or work.echo_count) and not inside and nearest < 0
    ):
        rows[0, STATUS] = Status.AMBIGUOUS.value


@inline
def _write(echo: Record, unit: float, row: Floats) -> None:
    row[DELAY], row[DOPPLER] = echo.delay, echo.doppler
    row[DELAY_STD], row[DOPPLER_STD] = echo.delay_std, echo.doppler_std
    row[SNR], row[AMPLITUDE] = echo.snr, echo.amplitude * unit
    sure = not echo.ambiguous and echo.delay_std < math.inf
    row[STATUS] = Status.VALID.value if sure else Status.AMBIGUOUS.value
