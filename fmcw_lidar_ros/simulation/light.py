"""Flaws that act on each path of the light by itself, as a phase and an envelope.

A path is an echo, the internal reflection or the reference. Arrays are (beams, paths, samples).
"""

import functools

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.sensor import Sensor, sample_times, sweep_of, sweep_period
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.amplifier import roll_off
from fmcw_lidar_ros.simulation.echo_kernel import AMPLITUDE, LAG, SHIFT
from fmcw_lidar_ros.simulation.settings import ReceiverSettings

# 1/f noise is drawn over this many times a beam and its delay. What is slower shifts all of the
# beam's phase alike. A delay counts as at most this many beams, which bounds the memory.
_FLICKER_SPAN = 4
# Speckle is a sum of Gaussian pulses. They stand this close, and this far past the beam's ends, in
# correlation times, so that its statistics are the same at every sample.
_PULSE_SPACING, _PULSE_MARGIN = 1 / 3, 2.0
_POINTS_PER_PERIOD = 1024  # From which the laser's mean power is taken.


def distorts(faults: ReceiverSettings) -> bool:
    """Whether any of the flaws that `distort` adds is set."""
    laser = faults.flicker_corner or faults.power_swing > 1
    surface = faults.speckle_changes or faults.edge_crossing or faults.acceleration
    return bool(laser or surface or faults.trigger_jitter or faults.roll_off)


def distort(
    sensor: Sensor,
    faults: ReceiverSettings,
    late: Floats,
    surfaces: int,
    rng: np.random.Generator,
    rows: slice,
    paths: Floats,
) -> tuple[Floats, Floats]:
    """The extra phase in cycles, and the envelope, of these rows of `tabulate_echoes`.

    Each beam's trigger is `late` seconds late. Its first `surfaces` paths end on a rough surface.
    """
    is_lit = paths[..., [AMPLITUDE]] > 0
    lag, shift = (np.where(is_lit, paths[..., [column]], 0.0) for column in (LAG, SHIFT))
    sweep, delay, nominal = sweep_of(sensor), lag / sensor.sample_rate, sample_times(sensor)
    time = nominal + late[rows, np.newaxis, np.newaxis]
    cycles = np.zeros((*paths.shape[:2], len(nominal)))
    gain = np.ones(cycles.shape, complex)
    if late.any():
        cycles += sweep.phase(time) - sweep.phase(time - delay)
        cycles -= sweep.phase(nominal) - sweep.phase(nominal - delay)
    if faults.flicker_corner:
        cycles += _flicker(sensor, faults.flicker_corner, lag, rng)
    if faults.power_swing > 1:
        local, sent = (_power(sensor, faults.power_swing, t) for t in (time, time - delay))
        gain *= np.sqrt(local * sent)
    if faults.speckle_changes:
        gain[:, :surfaces] *= _speckle(faults.speckle_changes, gain[:, :surfaces].shape, rng)
    if faults.edge_crossing and surfaces > 1:
        on_edge = is_lit[:, :2, 0].all(axis=1)
        gain[on_edge, :2] *= _crossing(faults.edge_crossing, on_edge.sum(), len(nominal), rng)
    if faults.acceleration:
        acceleration = faults.acceleration * rng.uniform(-1, 1, (len(paths), surfaces, 1))
        travel = acceleration / 2 * (nominal - nominal.mean()) ** 2
        cycles[:, :surfaces] += 2 * travel / sensor.wavelength
    if faults.roll_off:
        # The filter comes before the ADC, but `amplify` sees only the alias of a fast beat.
        rate = sensor.sample_rate
        beat = sweep.frequency(time) - sweep.frequency(time - delay) + shift * rate
        alias = beat - rate * np.rint(beat / rate)
        gain *= roll_off(beat, faults) / roll_off(alias, faults)
    return cycles + np.angle(gain) / (2 * np.pi), np.abs(gain)


def _flicker(sensor: Sensor, corner: float, lag: Floats, rng: np.random.Generator) -> Floats:
    """The laser's phase now less that `lag` samples ago, from the 1/f part of its frequency noise.

    That has a one-sided density of linewidth / pi x corner / f, in Hz^2 / Hz.
    """
    count = sensor.samples_per_beam
    lag = np.clip(lag, -_FLICKER_SPAN * count, _FLICKER_SPAN * count)
    size = 1 << int(np.ceil(np.log2(_FLICKER_SPAN * (count + np.abs(lag).max()))))
    per_sample = np.fft.rfftfreq(size)[1:]
    frequency = per_sample * sensor.sample_rate
    density = sensor.linewidth / np.pi * corner / frequency / (2 * np.pi * frequency) ** 2
    phase = rng.standard_normal((len(lag), 1, len(per_sample), 2)).view(complex)[..., 0]
    phase *= np.sqrt(density * sensor.sample_rate * size) / 2
    beat = np.pad(phase * -np.expm1(-2j * np.pi * per_sample * lag), ((0, 0), (0, 0), (1, 0)))
    return np.fft.irfft(beat, size)[..., :count]


def _power(sensor: Sensor, swing: float, time: Floats) -> Floats:
    """It rises with the frequency, as in a laser tuned by its current. Its mean square is 1."""
    sweep = sweep_of(sensor)
    period = sweep.frequency(np.linspace(0, sweep_period(sensor), _POINTS_PER_PERIOD + 1))
    ends = [period.min(), period.max()], [1.0, swing]
    rms = np.sqrt(np.mean(np.interp(period, *ends) ** 2))
    return np.asarray(np.interp(sweep.frequency(time), *ends) / rms)


def _crossing(share: float, beams: int, count: int, rng: np.random.Generator) -> Floats:
    """The envelopes of the surface that a spot leaves and of the one that it reaches.

    The power passes evenly from one to the other, in this share of the beam and wholly within it.
    """
    start = rng.uniform(0, 1 - share, (beams, 1))
    crossed = np.clip((np.arange(count) / count - start) / share, 0, 1)
    return np.sqrt(np.stack([1 - crossed, crossed], axis=1))


def _speckle(
    changes: float, shape: tuple[int, ...], rng: np.random.Generator
) -> NDArray[np.complex128]:
    """A Gaussian field whose correlation falls to 1/e in 1 / `changes` of a beam.

    Its mean power is 1 in each beam, so that the echo keeps the SNR that the link gave it.
    """
    pulses = _gaussian_pulses(changes, shape[-1])
    weights = rng.standard_normal((2, *shape[:-1], len(pulses)), np.float32)
    real, imag = np.einsum("cbpk,kt->cbpt", weights, pulses)
    return np.asarray((real + 1j * imag) / np.sqrt(np.mean(real**2 + imag**2, -1, keepdims=True)))


@functools.lru_cache(maxsize=1)
def _gaussian_pulses(changes: float, count: int) -> NDArray[np.float32]:
    centres = np.arange(-_PULSE_MARGIN, changes + _PULSE_MARGIN, _PULSE_SPACING, dtype=np.float32)
    time = np.linspace(0, changes, count, endpoint=False, dtype=np.float32)
    return np.asarray(np.exp(-2 * (time - centres[:, np.newaxis]) ** 2))
