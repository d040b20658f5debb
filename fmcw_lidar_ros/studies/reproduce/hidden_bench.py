"""A random bench whose files say nothing of its settings, as a newcomer's do."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.ambiguity import nyquist_delay, separates_velocity
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    chirps_per_period,
    sample_times,
    samples_per_period,
    sweep_of,
    sweep_period,
    to_range,
    to_velocity,
)
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.echo import tabulate_echoes
from fmcw_lidar_ros.simulation.receiver import receive
from fmcw_lidar_ros.simulation.settings import ReceiverSettings

LAYOUTS = (
    "triggered arrays",
    "a scope's files",
    "free-running with sync",
    "joined beams",
    "raw receivers",
)
_WIDEST = 8e13  # Hz: twice the bandwidth of a swept source.
_BEAMS, _RECEIVERS = 32, 4
# A baseline's shape, from the laser's frequency and from the time in a period, both from 0 to 1.
_BASELINES: dict[str, Callable[[Floats, Floats], Floats]] = {
    "power ramp": lambda level, time: level,
    "hump": lambda level, time: np.sin(np.pi * level) ** 2 * (1 + level),
    "leak": lambda level, time: np.sin(2 * np.pi * time) - np.cos(4 * np.pi * time + 0.4),
    "settling": lambda level, time: np.exp(-12 * time),
}


class HiddenBench(NamedTuple):
    capture: Path
    truth: dict[str, Any]
    """The config that whoever built it would write."""
    sensor: Sensor
    range: Floats
    velocity: Floats
    """One entry for each beam, or one for all."""
    summary: str


def build_bench(seed: int, folder: Path) -> HiddenBench:
    rng, layout = np.random.default_rng([seed, 16]), LAYOUTS[seed % len(LAYOUTS)]
    is_free = layout == LAYOUTS[2]
    sensor = _draw_sensor(rng, may_have_reference=layout in LAYOUTS[:3])
    fastest = np.pi / 2 if sensor.modulation == "sinusoidal" else 1.0
    reach = float(to_range(sensor, nyquist_delay(sensor))) / fastest
    flaws = ReceiverSettings(
        dc_offset=rng.uniform(-0.05, 0.05),
        clip_level=0.9 * (rng.random() < 0.2),
        reflection_power=100.0 * (rng.random() < 0.3 and not is_free),
        reflection_range=0.08 * reach,
        random_nonlinearity=0.01 * bool(sensor.reference_delay),
    )
    count = 1 if is_free else _BEAMS
    distance = rng.uniform(0.3, 0.8, count) * reach
    speed = float(to_velocity(sensor, 0.03 * sensor.sample_rate)) * separates_velocity(sensor)
    velocity, snr_db = rng.uniform(-1, 1, count) * speed, rng.uniform(0, 20)
    # A free-running record is one long beam that starts anywhere in the sweep.
    skipped = int(rng.integers(round(samples_per_period(sensor)))) * is_free
    start = sensor.trigger_delay - skipped / sensor.sample_rate
    laser = dataclasses.replace(sensor, periods=_BEAMS / count, trigger_delay=start)
    counts, reference = receive(
        laser, tabulate_echoes(laser, distance, velocity, snr_db), flaws, rng
    )
    signal, spoiled = _spoil(counts, laser, rng)
    channels = _split("signal", signal)
    channels |= {} if reference is None else _split("reference", reference)
    if is_free:
        place = (np.arange(signal.shape[1]) - skipped) / samples_per_period(sensor) % 1
        channels["sync"] = (place < min(rng.uniform(0.05, 0.9), 0.5)) + rng.normal(
            0, 0.02, (1, len(place))
        )
    names = dict(zip(channels, (f"CH{n + 1}" for n in rng.permutation(len(channels))), strict=True))
    if is_stamped := layout == LAYOUTS[0] and rng.random() < 0.4:
        stamps = 1.65e9 + 0.03 * np.arange(_BEAMS)
        channels = {role: np.column_stack([values, stamps]) for role, values in channels.items()}
    capture = _save(layout, {names[role]: channels[role] for role in channels}, sensor, folder)
    truth = {f"sensor.{key}": value for key, value in dataclasses.asdict(sensor).items()}
    truth |= {f"capture.{role}": names[role] for role in ("signal", "sync") if role in names}
    if "signal Q" in names:
        truth["capture.quadrature"] = names["signal Q"]
    if reference is not None:
        truth["capture.reference"] = ",".join(names[r] for r in names if r.startswith("reference"))
    if layout == LAYOUTS[4]:
        capture = _save_receivers(signal, rng, folder)
        truth = {key: value for key, value in truth.items() if not key.startswith("capture.")}
        truth |= {"capture.signal": "0", "raw_channels": _RECEIVERS, "sample_format": "int16"}
    truth["distance_only"] = not separates_velocity(sensor)
    truth["min_range"] = 0.15 * reach * bool(flaws.reflection_power)
    truth["max_range"] = reach
    traits = {
        "real" if sensor.real_valued else "I/Q": True,
        f"{sensor.modulation}, {sensor.samples_per_beam} samples, {snr_db:.0f} dB": True,
        "reference": sensor.reference_delay,
        "swapped": sensor.swap_iq,
        "late trigger": sensor.trigger_delay,
        "clipped": flaws.clip_level,
        "reflection": flaws.reflection_power,
        "stamps": is_stamped,
        **dict.fromkeys(spoiled, True),
    }
    summary = ", ".join([layout, *(trait for trait, is_there in traits.items() if is_there)])
    return HiddenBench(capture, truth, sensor, distance, velocity, summary)


def _draw_sensor(rng: np.random.Generator, may_have_reference: bool) -> Sensor:
    modulation = str(rng.choice(["triangular", "triangular", "sinusoidal", "sawtooth"]))
    rate, chirp = float(rng.choice([48e3, 10e6, 125e6, 200e6, 1e9])), int(rng.integers(400, 4000))
    is_real = bool(rng.random() < 0.5)
    # The echo whose beat is half the sample rate comes this many samples late.
    delay = rng.uniform(30, min(120, chirp / 8))
    if rng.random() < 0.3:  # As on a short bench, whose echoes come within a sample.
        delay = max(10 ** rng.uniform(-4, 0), rate * chirp / _WIDEST)
    sensor = Sensor(
        modulation,
        bandwidth=float(f"{rate * chirp / (2 * delay):.3g}"),
        chirp_duration=chirp / rate,
        sample_rate=rate,
        linewidth=float(f"{rate * 10 ** rng.uniform(-4, -2.7):.2g}"),
        real_valued=is_real,
        swap_iq=bool(not is_real and rng.random() < 0.3),
        reference_delay=round(0.3 * delay) / rate * (may_have_reference and rng.random() < 0.4),
    )
    late = rng.uniform(-0.3, 0.3) * chirp * (rng.random() < 0.6 and chirps_per_period(sensor) == 2)
    return dataclasses.replace(sensor, trigger_delay=late / rate)


def _spoil(
    counts: NDArray[Any], laser: Sensor, rng: np.random.Generator
) -> tuple[Floats, list[str]]:
    """The samples with some flaws of measured benches, and their names."""
    values, names = np.atleast_3d(counts).astype(float), []
    values -= (offset := values.mean(axis=(0, 1)))
    time = sample_times(laser, counts.shape[1])
    place, frequency = time / sweep_period(laser) % 1, sweep_of(laser).frequency(time)
    level = (frequency - frequency.min()) / np.ptp(frequency)
    if not laser.real_valued and chirps_per_period(laser) == 2 and rng.random() < 0.2:
        jumps = np.exp(2j * np.pi * rng.random((len(values), 1)) * (place > 0.5))
        turned = (values @ [1, 1j]) * jumps
        values, names = np.stack([turned.real, turned.imag], axis=-1), ["phase jump"]
    if not laser.real_valued and rng.random() < 0.3:
        skew = np.radians(rng.uniform(10, 25))
        values[..., 1] = values @ [np.sin(skew), np.cos(skew)]
        names.append("imbalance")
    if rng.random() < 0.5:
        names.append(str(rng.choice(list(_BASELINES))))
        size = values.std() * 10 ** rng.uniform(0, 1.5)
        values *= 1 + 0.5 * (names[-1] == "power ramp") * level[:, np.newaxis]
        values += size * _BASELINES[names[-1]](level, place)[:, np.newaxis]
    return (values + offset).reshape(counts.shape), names


def _save_receivers(signal: Floats, rng: np.random.Generator, folder: Path) -> Path:
    """They take turns sample by sample, each with its own gain and, in I/Q, its own phase."""
    gains = rng.uniform(0.5, 1, _RECEIVERS) * 2**14 / np.abs(signal).max()
    if signal.ndim == 2:
        lanes = signal[..., np.newaxis] * gains
    else:
        gains = gains * np.exp(2j * np.pi * rng.random(_RECEIVERS) * (np.arange(_RECEIVERS) > 0))
        lanes = ((signal @ [1, 1j])[..., np.newaxis] * gains).view(float)
    lanes.round().astype("<i2").tofile(folder / "bench.bin")
    return folder / "bench.bin"


def _split(role: str, counts: NDArray[Any]) -> dict[str, NDArray[Any]]:
    if counts.ndim == 2:
        return {role: counts}
    return {role: counts[..., 0], f"{role} Q": counts[..., 1]}


def _save(layout: str, channels: dict[str, NDArray[Any]], sensor: Sensor, folder: Path) -> Path:
    channels = dict(sorted(channels.items()))
    if layout != LAYOUTS[1]:
        shape = (_BEAMS, -1) if layout == LAYOUTS[0] else (-1,)
        arrays: dict[str, Any] = {name: values.reshape(shape) for name, values in channels.items()}
        np.savez(folder / "bench.npz", **arrays)
        return folder / "bench.npz"
    time = np.arange(sensor.samples_per_beam) / sensor.sample_rate
    header, formats = ",".join(["Time (s)", *channels]), ["%.8e", *["%d"] * len(channels)]
    for beam in range(_BEAMS):
        rows = np.column_stack([time, *(values[beam] for values in channels.values())])
        np.savetxt(folder / f"scope_{beam}.csv", rows, formats, ",", header=header, comments="")
    return folder
