"""What the laser sends and how the receiver samples it."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import Spec, check_settings, convert, setting
from fmcw_lidar_ros.sensor.slips import find_slips
from fmcw_lidar_ros.sensor.sweeps import NAMED_SWEEPS, Floats, Sweep, TabulatedSweep, check_table

SPEED_OF_LIGHT = 299_792_458.0
MIN_SAMPLES_PER_PERIOD = MIN_SAMPLES_PER_BEAM = 32
MAX_SAMPLES_PER_BEAM = 4_194_304


@dataclasses.dataclass(frozen=True)
class Sensor:
    """An FMCW sensor, in SI units. The defaults are the paper's settings.

    `modulation` is a sweep's name, or rows of (time, frequency) over one period. A table sets
    `bandwidth` itself.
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
            raise InputError("; ".join([str(error), *find_slips(self)])) from None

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
    sweep: Sweep = vars(sensor)["_sweep"]
    return sweep


def chirps_per_period(sensor: Sensor) -> int:
    return 1 if sensor.modulation == "sawtooth" else 2


def sweep_period(sensor: Sensor) -> float:
    """Seconds after which the sweep repeats."""
    return chirps_per_period(sensor) * sensor.chirp_duration


def samples_per_period(sensor: Sensor) -> float:
    # Rounded so that 2 * 2e-6 * 200e6 is 800, not a hair less.
    return round(sweep_period(sensor) * sensor.sample_rate, 7)


def exact_beam_length(sensor: Sensor) -> float:
    """Samples in a beam, perhaps fractional. A receiver may round it either way."""
    return round(sensor.periods * samples_per_period(sensor), 6)


def is_beam_length(sensor: Sensor, samples: float) -> bool:
    exact = exact_beam_length(sensor)
    return samples in (math.floor(exact), math.ceil(exact))


def explain_beam_length(sensor: Sensor) -> str:
    twice = "2 x " if chirps_per_period(sensor) == 2 else ""
    return f"{exact_beam_length(sensor):g} ({twice}chirp_duration x sample_rate x periods)"


def sample_times(sensor: Sensor, count: int | None = None) -> Floats:
    """When each sample of a beam is taken, in seconds after an up-chirp starts."""
    index = np.arange(sensor.samples_per_beam if count is None else count, dtype=np.float64)
    return index / sensor.sample_rate + sensor.trigger_delay


def turning_points(sensor: Sensor) -> Floats:
    """The times in a period at which the frequency is lowest and highest."""
    if isinstance(sensor.modulation, str):
        return np.array([0.0, sensor.chirp_duration])
    time, frequency = np.transpose(sensor.modulation)
    return np.asarray(time[[frequency.argmin(), frequency.argmax()]])


def kept_samples(sensor: Sensor, count: int) -> Floats:
    """1 for each sample that counts, and 0 within the blanking time after a turning point."""
    period, turns = sweep_period(sensor), turning_points(sensor)
    nudge = 1e-6 / sensor.sample_rate  # A sample on a turning point comes after it.
    since = (sample_times(sensor, count)[:, np.newaxis] - turns + nudge) % period
    return np.asarray(since.min(axis=1) >= sensor.blanking_time, dtype=np.float64)


def beat_phase(sensor: Sensor, time: Floats, delay: ArrayLike, doppler: ArrayLike) -> Floats:
    """The noise-free phase of the interference signal, in cycles. The arguments broadcast.

    The sensor's frequency offset comes on top of `doppler`.
    """
    sweep = sweep_of(sensor)
    late = sweep.phase(time - np.asarray(delay))
    return np.asarray(sweep.phase(time) - late + np.add(doppler, sensor.frequency_offset) * time)


def range_per_delay(sensor: Sensor) -> float:
    """Metres a second. Over the bandwidth, it is the range resolution."""
    return SPEED_OF_LIGHT / (2 * sensor.group_index)


def to_delay(sensor: Sensor, distance: ArrayLike) -> Floats:
    path = 2 * sensor.group_index * np.asarray(distance, np.float64)
    return (path + sensor.internal_path_length) / SPEED_OF_LIGHT


def to_range(sensor: Sensor, delay: ArrayLike) -> Floats:
    path = SPEED_OF_LIGHT * np.asarray(delay, np.float64) - sensor.internal_path_length
    return path / (2 * sensor.group_index)


def to_doppler(sensor: Sensor, velocity: ArrayLike) -> Floats:
    return 2 * sensor.group_index * np.asarray(velocity, np.float64) / sensor.wavelength


def to_velocity(sensor: Sensor, doppler: ArrayLike) -> Floats:
    return np.asarray(doppler, np.float64) * sensor.wavelength / (2 * sensor.group_index)
