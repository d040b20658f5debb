"""A random bench whose files say nothing of its settings, as a newcomer's do."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.ambiguity import nyquist_delay, separates_velocity
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    chirps_per_period,
    samples_per_period,
    to_range,
    to_velocity,
)
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.echo import tabulate_echoes
from fmcw_lidar_ros.simulation.receiver import receive
from fmcw_lidar_ros.simulation.settings import ReceiverSettings

LAYOUTS = ("triggered arrays", "a scope's files", "free-running with sync", "joined beams")
_BEAMS = 32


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
    sensor = _draw_sensor(rng, may_have_reference=layout != LAYOUTS[3])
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
    lead = int(rng.integers(round(samples_per_period(sensor)))) * is_free
    start = sensor.trigger_delay - lead / sensor.sample_rate
    laser = dataclasses.replace(sensor, periods=_BEAMS / count, trigger_delay=start)
    signal, reference = receive(
        laser, tabulate_echoes(laser, distance, velocity, snr_db), flaws, rng
    )
    channels = _split("signal", signal) | (
        {} if reference is None else _split("reference", reference)
    )
    if is_free:
        place = (np.arange(signal.shape[1]) - lead) / samples_per_period(sensor) % 1
        channels["sync"] = (place < rng.uniform(0.05, 0.5)) + rng.normal(0, 0.02, (1, len(place)))
    names = dict(zip(channels, (f"CH{n + 1}" for n in rng.permutation(len(channels))), strict=True))
    capture = _save(layout, {names[role]: channels[role] for role in channels}, sensor, folder)
    truth = {f"sensor.{key}": value for key, value in dataclasses.asdict(sensor).items()}
    truth |= {f"capture.{role}": names[role] for role in ("signal", "sync") if role in names}
    if "signal Q" in names:
        truth["capture.quadrature"] = names["signal Q"]
    if reference is not None:
        truth["capture.reference"] = ",".join(names[r] for r in names if r.startswith("reference"))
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
    }
    summary = ", ".join([layout, *(trait for trait, is_there in traits.items() if is_there)])
    return HiddenBench(capture, truth, sensor, distance, velocity, summary)


def _draw_sensor(rng: np.random.Generator, may_have_reference: bool) -> Sensor:
    modulation = str(rng.choice(["triangular", "triangular", "sinusoidal", "sawtooth"]))
    rate, chirp = float(rng.choice([125e6, 200e6, 500e6, 1e9])), int(rng.integers(400, 4000))
    is_real = bool(rng.random() < 0.5)
    # The echo whose beat is half the sample rate comes this many samples late.
    delay = rng.uniform(30, min(120, chirp / 8))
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
