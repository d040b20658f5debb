"""Where the sweep may start in some beams, by what their beats show. The likelihood then chooses.

`TurnMatch` finds turns where the sweep predicts the beat, as for a reference or a still target.
Moving targets have unknown beats on each chirp, so for them only the beat's symmetry is used.
"""

import dataclasses

import numpy as np
from scipy import fft

from fmcw_lidar_ros.estimation.phases import phasor
from fmcw_lidar_ros.formats.captures.cutting.beat import HOPS, TINY, beats_of, short_spectra
from fmcw_lidar_ros.formats.captures.cutting.turn_match import TurnMatch
from fmcw_lidar_ros.sensor.sensor import Sensor, chirps_per_period, sample_times, sweep_period
from fmcw_lidar_ros.survey.spectra import SHORTEST, Records

START_ERROR = 4.0  # Samples, by which a proposed start is usually off.
# An echo's window is an eighth of a chirp, so that turns show, but no longer than gives 21 dB.
_WINDOWS, _WIDEST = 8, 128
_PADDING = 16  # Steps in a hop, at which the symmetry is tested.
# The beat's first harmonic over a chirp is 1/3 for a sinusoid, and 0 for a ramp.
_MIN_SINUSOID_HARMONIC = 0.2
_NEAR_TURN = 0.015  # Of a chirp. A reference needs no better trigger.


def by_echoes(sensor: Sensor, signal: Records) -> list[float]:
    """Values of `trigger_delay` for a sweep that turns, in seconds. They include 0."""
    chirp = sensor.chirp_duration * sensor.sample_rate
    middle, beat = mirror_axis(signal, chirp)
    delay = beat * chirp / sensor.bandwidth
    lag = delay * sensor.sample_rate / 2  # An echo's turn shows late.
    turns = [middle - chirp / 2 - lag]
    if sensor.real_valued:  # Its beat also mirrors itself about a turn; a still one only breaks.
        turns += [middle - lag, by_match(sensor, signal, delay)]
    turns.append(middle - chirp / 2 - lag * (1 - beat) / (beat + TINY))  # If the beats alias.
    starts: list[float] = []
    for start in (*(_wrap(-turn, chirp) for turn in turns), 0.0):
        if all(abs(start - other) > START_ERROR for other in starts):
            starts.append(start)
    return [start / sensor.sample_rate for start in starts]


def mirror_axis(records: Records, chirp: float) -> tuple[float, float]:
    """The middle of a chirp in records of one period or more, and their mean beat.

    About that sample the beat of a symmetric sweep mirrors itself, whatever the sweep's shape, the
    echoes and their speeds. So it is where the spectrogram, convolved with itself in time, peaks.
    """
    period = min(round(2 * chirp), records.shape[1])
    width = _width(chirp)
    size = np.abs(short_spectra(records[:, :period], width))
    count = round(2 * chirp * HOPS / width)
    turned = fft.rfft(size - size.mean(axis=1, keepdims=True), count, axis=1)
    likeness = fft.irfft((turned * turned).sum(axis=(0, 2)), _PADDING * count)
    middle = likeness.argmax() / _PADDING / 2 * width / HOPS + (width - 1) / 2
    return float(middle), float(np.median(np.abs(fft.fftfreq(width)[size.argmax(axis=2)]).mean(1)))


def by_match(sensor: Sensor, signal: Records, delay: float) -> float:
    """The sample within half a chirp of 0 at which a chirp starts, for echoes `delay` s late."""
    chirp = sensor.chirp_duration * sensor.sample_rate
    return _wrap(TurnMatch(sensor, delay, _width(chirp) / 2).first_start(signal)[0], chirp)


def by_reference(sensor: Sensor, reference: Records) -> Sensor:
    """Under a measured sweep the likelihood hardly depends on the nominal one, so read that off."""
    rate, chirp = sensor.sample_rate, sensor.chirp_duration * sensor.sample_rate
    beats = beats_of(reference, sensor.frequency_offset / rate)
    speed = np.abs(beats).mean(axis=0)[: int((beats.shape[1] + 2) / chirp) * int(chirp) or None]
    swing = abs(speed @ phasor(np.arange(len(speed)) / chirp)) / (speed.sum() + TINY)
    if chirps_per_period(sensor) == 2 and swing > _MIN_SINUSOID_HARMONIC:
        sensor = dataclasses.replace(sensor, modulation="sinusoidal")
    if sensor.periods >= 1:
        delay = speed.mean() * chirp / sensor.bandwidth  # The user may not have given these yet.
        turn, is_seen = TurnMatch(sensor, delay).first_start(reference)
        if is_seen and abs(start := _wrap(-turn, chirp)) > _NEAR_TURN * chirp:
            sensor = dataclasses.replace(sensor, trigger_delay=round(start) / rate)
    is_up = sample_times(sensor, beats.shape[1]) % sweep_period(sensor) < sensor.chirp_duration
    is_swapped = not sensor.real_valued and np.median(beats.mean(axis=0)[is_up]) < 0
    return dataclasses.replace(sensor, swap_iq=bool(is_swapped))


def _width(chirp: float) -> int:
    return int(np.clip(chirp / _WINDOWS, SHORTEST, _WIDEST)) // HOPS * HOPS


def _wrap(time: float, chirp: float) -> float:
    return (time + chirp / 2) % chirp - chirp / 2
