"""What the laser sends and how the receiver samples it."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import Spec, check_settings, convert, setting
from fmcw_lidar_ros.sensor.plausible import find_implausible
from fmcw_lidar_ros.sensor.sweeps import NAMED_SWEEPS, Floats, Sweep, TabulatedSweep, check_table

SPEED_OF_LIGHT = 299_792_458.0
MIN_SAMPLES_PER_PERIOD = MIN_SAMPLES_PER_BEAM = 32
MAX_SAMPLES_PER_BEAM = 4_194_304


@dataclasses.dataclass(frozen=True)
class Sensor:
    """An FMCW lidar: how its laser sweeps, and how its receiver samples the beat.

    The defaults are the sensor of the paper. A sensor is immutable, so use `dataclasses.replace` to
    make a variant. A number may also be text with a unit, such as "500 MHz".

    Args:
        modulation: The sweep's shape: "triangular", "sinusoidal", "smooth_stair" or "sawtooth". Or
            a (rows, 2) array of time in s and frequency in Hz over twice `chirp_duration`, which
            then sets `bandwidth`.
        bandwidth: The frequency span of a chirp, in Hz.
        chirp_duration: One chirp, in s. A period is two chirps, or one of a sawtooth.
        sample_rate: Samples per second.
        wavelength: The laser's wavelength, in m.
        linewidth: The laser's linewidth, in Hz.
        periods: How many periods of the sweep a beam lasts. It may be a fraction.
        trigger_delay: The time from the start of an up-chirp to a beam's first sample, in s.
        internal_path_length: The echo's extra path inside the sensor, in m. Half of it is taken off
            each range.
        swap_iq: Whether the receiver delivers Q first, and then I.
        blanking_time: The time to ignore after each turn of the sweep, in s.
        real_valued: Whether the receiver has only one channel, and no Q.
        reference_delay: The delay of the reference interferometer, in s, or 0 if there is none.
        frequency_offset: What an acousto-optic shifter or an IF adds to every beat, in Hz.
        group_index: The index of the medium in which ranges are measured, such as 1.468 in fibre.
        reference_dispersion: How the reference's delay changes with the laser's frequency, in s/Hz.

    Raises:
        InputError: If a value is out of range, or does not fit the others.
    """

    modulation: Any = setting(
        "triangular", "triangular, sinusoidal, smooth_stair, sawtooth, or a table (.csv or .npy)"
    )
    bandwidth: float = setting(500e6, "Frequency span of a chirp, Hz", 1.0, 1e14)
    chirp_duration: float = setting(
        2e-6, "One chirp, s; a period is two chirps, or one of a sawtooth", 1e-9, 100.0
    )
    sample_rate: float = setting(200e6, "Samples per second", 1.0, 1e12)
    wavelength: float = setting(1.55e-6, "Carrier wavelength, m", 1e-8, 1e3)
    linewidth: float = setting(100e3, "Laser linewidth, Hz", 0.0, 1e10)
    periods: float = setting(1.0, "Sweep periods in a beam; may be a fraction", 1e-3, 8192.0)
    trigger_delay: float = setting(0.0, "From the start of an up-chirp to sample 0, s", -100, 100)
    internal_path_length: float = setting(
        0.0,
        "Extra path of the echo inside the sensor, m; half of it comes off each range",
        -1e5,
        1e5,
    )
    swap_iq: bool = setting(False, "The receiver delivers Q first, then I")
    blanking_time: float = setting(0.0, "Time ignored after each turning point, s", 0.0, 100.0)
    real_valued: bool = setting(False, "The receiver has no Q channel")
    reference_delay: float = setting(
        0.0, "Delay of the reference interferometer, s; 0 for none", 0.0, 1.0
    )
    frequency_offset: float = setting(
        0.0, "Added to every beat by an acousto-optic shifter or an IF, Hz", -1e12, 1e12
    )
    group_index: float = setting(
        1.0, "Of the medium in which ranges are lengths, such as 1.468 in fibre", 0.01, 100.0
    )
    reference_dispersion: float = setting(
        0.0, "Change of the reference's delay with the laser's frequency, s/Hz", -1e-9, 1e-9
    )

    def __post_init__(self) -> None:
        check_settings(self, "sensor.", skip=("modulation",))
        if isinstance(self.modulation, str):
            names = Spec("", choices=tuple(NAMED_SWEEPS))
            name = convert("sensor.modulation", self.modulation, "", names)
            object.__setattr__(self, "modulation", name)
            sweep: Sweep = NAMED_SWEEPS[name](self.bandwidth, self.chirp_duration)
        else:
            rows = check_table(self.modulation)
            # Tuples keep a sensor hashable and comparable.
            object.__setattr__(self, "modulation", tuple(map(tuple, rows.tolist())))
            object.__setattr__(self, "bandwidth", float(np.ptp(rows[:, 1])))
            sweep = TabulatedSweep(rows, 2 * self.chirp_duration)
        object.__setattr__(self, "_sweep", sweep)
        try:
            self._check_together()
        except InputError as error:
            causes = find_implausible(self.wavelength, self.sample_rate, self.chirp_duration)
            raise InputError("; ".join([str(error), *causes])) from None

    @property
    def samples_per_beam(self) -> int:
        """The length of a beam, to the nearest whole sample."""
        return round(self.periods * samples_per_period(self))

    @property
    def max_range(self) -> float:
        """The range in metres at which the echo is one whole period late."""
        return range_per_delay(self) * sweep_period(self)

    @property
    def max_velocity(self) -> float:
        """The speed in m/s at which the Doppler shift aliases."""
        return self.sample_rate * self.wavelength / (4 * self.group_index)

    def _check_together(self) -> None:
        if samples_per_period(self) < MIN_SAMPLES_PER_PERIOD:
            raise InputError(
                f"sensor.sample_rate {self.sample_rate:g} and sensor.chirp_duration "
                f"{self.chirp_duration:g} give {samples_per_period(self):.3g} samples a period; "
                f"at least {MIN_SAMPLES_PER_PERIOD} are needed"
            )
        if not MIN_SAMPLES_PER_BEAM <= self.samples_per_beam <= MAX_SAMPLES_PER_BEAM:
            limit = min(max(self.samples_per_beam, MIN_SAMPLES_PER_BEAM), MAX_SAMPLES_PER_BEAM)
            raise InputError(
                f"sensor.sample_rate {self.sample_rate:g}, sensor.chirp_duration "
                f"{self.chirp_duration:g} and sensor.periods {self.periods:g} give "
                f"{self.samples_per_beam} samples a beam; the limit is {limit}"
            )
        if self.blanking_time > self.chirp_duration / 2:
            raise InputError(
                f"sensor.blanking_time {self.blanking_time:g} is more than half of "
                f"sensor.chirp_duration {self.chirp_duration:g}"
            )
        beam = self.samples_per_beam / self.sample_rate
        if self.reference_delay > min(beam, self.chirp_duration) / 4:
            raise InputError(
                f"sensor.reference_delay {self.reference_delay:g} s is more than a quarter of a "
                f"chirp or of a beam, {min(beam, self.chirp_duration):g} s"
            )


def sweep_of(sensor: Sensor) -> Sweep:
    """The laser's frequency, chirp rate and phase as functions of time."""
    sweep: Sweep = vars(sensor)["_sweep"]
    return sweep


def chirps_per_period(sensor: Sensor) -> int:
    """1 for a sawtooth, and 2 for a sweep that goes up and down."""
    return 1 if sensor.modulation == "sawtooth" else 2


def sweep_period(sensor: Sensor) -> float:
    """Seconds after which the sweep repeats."""
    return chirps_per_period(sensor) * sensor.chirp_duration


def samples_per_period(sensor: Sensor) -> float:
    """It may be fractional, but is rounded so that 2 x 2e-6 x 200e6 is exactly 800."""
    return round(sweep_period(sensor) * sensor.sample_rate, 7)


def exact_beam_length(sensor: Sensor) -> float:
    """Samples in a beam, perhaps fractional. A receiver may round it either way."""
    return round(sensor.periods * samples_per_period(sensor), 6)


def is_beam_length(sensor: Sensor, samples: float) -> bool:
    """Whether so many `samples` are `exact_beam_length`, rounded up or down."""
    exact = exact_beam_length(sensor)
    return samples in (math.floor(exact), math.ceil(exact))


def explain_beam_length(sensor: Sensor) -> str:
    """A beam's length and the settings that give it, for a message."""
    twice = "2 x " if chirps_per_period(sensor) == 2 else ""
    return f"{exact_beam_length(sensor):g} ({twice}chirp_duration x sample_rate x periods)"


def sample_times(sensor: Sensor, count: int | None = None) -> Floats:
    """(count,) seconds from the start of an up-chirp to each sample; by default a beam's."""
    index = np.arange(sensor.samples_per_beam if count is None else count, dtype=np.float64)
    return index / sensor.sample_rate + sensor.trigger_delay


def turning_points(sensor: Sensor) -> Floats:
    """(2,) seconds into a period at which the frequency is lowest, and highest."""
    if isinstance(sensor.modulation, str):
        return np.array([0.0, sensor.chirp_duration])
    time, frequency = np.transpose(sensor.modulation)
    return np.asarray(time[[frequency.argmin(), frequency.argmax()]])


def kept_samples(sensor: Sensor, count: int) -> Floats:
    """(count,) weights: 0 for a sample within the blanking time after a turn, and else 1."""
    period, turns = sweep_period(sensor), turning_points(sensor)
    nudge = 1e-6 / sensor.sample_rate  # A sample on a turning point comes after it.
    since = (sample_times(sensor, count)[:, np.newaxis] - turns + nudge) % period
    return np.asarray(since.min(axis=1) >= sensor.blanking_time, dtype=np.float64)


def beat_phase(sensor: Sensor, time: Floats, delay: ArrayLike, doppler: ArrayLike) -> Floats:
    """The noise-free phase of an echo's beat, in cycles.

    `time` counts from the start of an up-chirp and `delay` is the round trip, both in s. `doppler`
    is in Hz, and the sensor's frequency offset is added to it. The three broadcast.
    """
    sweep = sweep_of(sensor)
    late = sweep.phase(time - np.asarray(delay))
    return np.asarray(sweep.phase(time) - late + np.add(doppler, sensor.frequency_offset) * time)


def range_per_delay(sensor: Sensor) -> float:
    """Metres of range for each second of round trip: half the speed of light in the medium."""
    return SPEED_OF_LIGHT / (2 * sensor.group_index)


def to_delay(sensor: Sensor, distance: ArrayLike) -> Floats:
    """The round-trip delay in s of a target at `distance` metres, with the internal path."""
    path = 2 * sensor.group_index * np.asarray(distance, np.float64)
    return (path + sensor.internal_path_length) / SPEED_OF_LIGHT


def to_range(sensor: Sensor, delay: ArrayLike) -> Floats:
    """The range in metres of an echo that is `delay` seconds late."""
    path = SPEED_OF_LIGHT * np.asarray(delay, np.float64) - sensor.internal_path_length
    return path / (2 * sensor.group_index)


def to_doppler(sensor: Sensor, velocity: ArrayLike) -> Floats:
    """The Doppler shift in Hz of a target that recedes at `velocity` m/s."""
    return 2 * sensor.group_index * np.asarray(velocity, np.float64) / sensor.wavelength


def to_velocity(sensor: Sensor, doppler: ArrayLike) -> Floats:
    """The radial velocity in m/s, positive receding, of a `doppler` shift in Hz."""
    return np.asarray(doppler, np.float64) * sensor.wavelength / (2 * sensor.group_index)
