"""The compiled sum of a beam's echoes and noise. Lags are in samples, and phases in cycles."""

import math

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.intrinsics import widen_loops
from fmcw_lidar_ros.compiled.jit import inline, kernel, routine
from fmcw_lidar_ros.compiled.simd import LANES, Singles, load, splat, store
from fmcw_lidar_ros.compiled.vector_math import cos_sin
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.adc import quantize
from fmcw_lidar_ros.simulation.gaussian import SPARE, fill_gaussian

LAG, SHIFT, AMPLITUDE = range(3)
"""The columns of an echo. Its frequency shift is in cycles a sample."""

_CYCLE = 2.0**30  # In the integers of the random walk, which then overflow by whole cycles.


@kernel
def synthesize_beams(
    table: Floats,
    period: float,
    diffusion: float,
    echoes: Floats,
    extra_phase: Floats,
    envelope: Floats,
    start_phases: Floats,
    keys: NDArray[np.uint64],
    iq: Singles,
    reference: Singles,
    dc_offset: float,
    counts: NDArray[np.int16],
) -> None:
    """`table` is the sweep's `phase_table`, and `diffusion` the laser's phase noise in a sample.

    An array without rows is not used. The result goes to `iq`, or through the ADC to `counts`.
    `reference` takes each beam's last echo, with noise of its own.
    """
    widen_loops()
    count, last = max(iq.shape[1], counts.shape[1]) // 2, echoes.shape[1] - 1
    width = (count + LANES - 1) // LANES * LANES
    room = 4 * count + 1 + SPARE  # The walk is the longest: the beam, and a lag to either side.
    signal = np.zeros(room, np.float32)  # I, and from `width` on Q. Each has noise of power 1.
    phase, gain = np.zeros(room, np.float32), np.zeros(room, np.float32)
    steps, walk = np.zeros(room, np.float32), np.zeros(room, np.int32)
    bridge = np.zeros(room, np.float32)
    reference_bridge = np.zeros(room if len(reference) else 0, np.float32)
    analog = np.zeros((1, 2 * count), np.float32)  # One beam, which so stays in the cache.
    for beam in range(len(echoes)):
        key = fill_gaussian(keys[beam], signal, 2 * width)
        reference_lag = echoes[beam, last, LAG] if len(reference) else 0.0
        span = count + math.ceil(reference_lag)
        before, after, has_echo = _walk_margins(echoes[beam], span)
        if has_echo:
            key = fill_gaussian(key, steps, before + count + after)
            _accumulate(steps[: before + count + after], diffusion, walk)
        if len(reference):
            key = fill_gaussian(key, reference_bridge, before + count + after)
        out = analog[0] if len(counts) else iq[beam]
        for echo in range(echoes.shape[1]):
            if len(reference) and echo == last:
                _interleave(signal[:count], signal[width:], out)
                key, out = fill_gaussian(key, signal, 2 * width), reference[beam]
            lag, amplitude = echoes[beam, echo, LAG], echoes[beam, echo, AMPLITUDE] * math.sqrt(2)
            if amplitude > 0:
                key = fill_gaussian(key, bridge, count)
                shift, start = echoes[beam, echo, SHIFT], start_phases[beam, echo]
                _beat_phase(table, lag % period, shift, start, phase[:count])
                if len(extra_phase):
                    _add_cycles(extra_phase[beam, echo], phase)
                late = before - _whole_lag(lag, span)
                if len(reference):
                    _tie_bridge(reference_bridge[late:], reference_lag % 1, lag % 1, bridge[:count])
                walks = walk[before:], walk[late:], steps[late:], bridge
                _add_phase_noise(*walks, lag % 1, diffusion, phase[:count])
                for n in range(envelope.shape[2]):
                    gain[n] = amplitude * envelope[beam, echo, n]
                _add_echo(phase, amplitude, gain[: envelope.shape[2]], signal, width)
        _interleave(signal[:count], signal[width:], out)
        if len(counts):
            quantize(analog, dc_offset, counts[beam : beam + 1])


@inline
def _walk_margins(echoes: Floats, span: int) -> tuple[int, int, bool]:
    """The samples before and after a beam that its echoes reach, and whether it has any."""
    before, after, has_echo = 0, 0, False
    for echo in range(len(echoes)):
        if echoes[echo, AMPLITUDE] > 0:
            whole = _whole_lag(echoes[echo, LAG], span)
            before, after, has_echo = max(before, whole), max(after, -whole), True
    return before, after, has_echo


@inline
def _whole_lag(lag: float, span: int) -> int:
    # Past the span that a beam reads, two stretches of the walk are independent however far apart.
    return int(min(max(np.floor(lag), -span - 1), span))


@routine
def _accumulate(steps: Singles, diffusion: float, walk: NDArray[np.int32]) -> None:
    """The laser's phase at the sample times: a Wiener process, in integers that wrap exactly."""
    widen_loops()
    scale = np.float32(diffusion)
    for n in range(len(steps)):
        cycles = steps[n] * scale
        walk[n] = np.int32((cycles - np.rint(cycles)) * np.float32(_CYCLE))
    total = 0
    for n in range(len(steps)):
        total += walk[n]
        walk[n] = total


@routine
def _beat_phase(table: Floats, lag: float, shift: float, start: float, phase: Singles) -> None:
    widen_loops()
    first, whole = table.shape[1] - len(phase), int(lag)
    position = (lag - whole) * (len(table) - 1)
    row = min(int(position), len(table) - 2)
    now, blend = table[0, first:], position - row
    late, later = table[row, first - whole :], table[row + 1, first - whole :]
    for n in range(len(phase)):
        cycles = now[n] - late[n] - blend * (later[n] - late[n]) + shift * np.int32(n) + start
        phase[n] = cycles - np.rint(cycles)


@routine
def _add_cycles(cycles: Floats, phase: Singles) -> None:
    widen_loops()
    for n in range(len(cycles)):
        phase[n] += np.float32(cycles[n] - np.rint(cycles[n]))


@routine
def _tie_bridge(other: Singles, other_fraction: float, fraction: float, bridge: Singles) -> None:
    """Correlate two readings of the walk between the same samples, as one Brownian bridge does."""
    widen_loops()
    early, late = min(fraction, other_fraction), max(fraction, other_fraction)
    shared = early * (1 - late) / (late * (1 - early)) if early > 0 else 0.0
    theirs, own = np.float32(math.sqrt(shared)), np.float32(math.sqrt(max(1 - shared, 0.0)))
    for n in range(len(bridge)):
        bridge[n] = theirs * other[n] + own * bridge[n]


@routine
def _add_phase_noise(
    now: NDArray[np.int32],
    late: NDArray[np.int32],
    steps: Singles,
    bridge: Singles,
    fraction: float,
    diffusion: float,
    phase: Singles,
) -> None:
    """The walk now less the walk a delay ago. A Brownian bridge fills in between samples."""
    widen_loops()
    along = np.float32(diffusion * fraction)
    across = np.float32(diffusion * math.sqrt(fraction * (1 - fraction)))
    for n in range(len(phase)):
        cycles = np.float32(np.int32(now[n] - late[n])) * np.float32(1 / _CYCLE)
        phase[n] += cycles + along * steps[n] + across * bridge[n]


@routine
def _add_echo(phase: Singles, amplitude: float, gain: Singles, signal: Singles, width: int) -> None:
    """`gain` is an amplitude for each sample, unless it is empty."""
    for n in range(0, width, LANES):
        cosine, sine = cos_sin(load(phase, n))
        size = load(gain, n) if len(gain) else splat(amplitude)
        store(signal, n, load(signal, n) + size * cosine)
        store(signal, width + n, load(signal, width + n) + size * sine)


@routine
def _interleave(in_phase: Singles, quadrature: Singles, pairs: Singles) -> None:
    widen_loops()
    scale = np.float32(math.sqrt(0.5))
    for n in range(len(in_phase)):
        pairs[2 * n], pairs[2 * n + 1] = scale * in_phase[n], scale * quadrature[n]
