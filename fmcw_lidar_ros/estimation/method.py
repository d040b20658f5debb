"""What every estimation method is given and gives back."""

import abc
import dataclasses
import pkgutil
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import check_settings, setting
from fmcw_lidar_ros.sensor.ambiguity import Space, sweep_space
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats

# Each method's class, by name: settings are also read where Numba and SciPy cannot be imported.
METHODS = {
    "iff": "iff.method:Iff",
    "iff_paper": "baselines.iff_paper:IffPaper",
    "matched_filter": "baselines.matched_filter:MatchedFilter",
    "periodogram": "baselines.periodogram:Periodogram",
    "lorentzian": "baselines.lorentzian:Lorentzian",
    "tsuchida": "baselines.tsuchida:Tsuchida",
}
# A target at the window is measured a little behind it half the time, but never by so much.
DEVIATIONS_BELOW_ZERO = 5.0
MAX_ECHOES = 8


@dataclasses.dataclass(frozen=True)
class EstimatorSettings:
    """The arguments of `Estimator`, as config files and ROS parameters give them."""

    method: str = setting("iff", "Estimation method", choices=tuple(METHODS))
    max_range: float = setting(0.0, "Farthest range reported, m; 0 for no limit", 0.0, 1e11)
    min_range: float = setting(0.0, "Nearest range reported, m", 0.0, 1e11)
    distance_only: bool = setting(False, "Take every target to be still")
    false_alarm_rate: float = setting(
        1e-4, "Share of empty beams that may give a point", 1e-12, 0.1
    )
    threads: int = setting(0, "Threads that estimate; 0 for one per core", 0, 1024)
    max_echoes: int = setting(1, "Most points that one beam may give", 1, MAX_ECHOES)
    learn: bool = setting(True, "Learn the sweep, the laser and the noise from the beams")

    def __post_init__(self) -> None:
        check_settings(self)
        if 0 < self.max_range <= self.min_range:
            raise InputError(
                f"min_range {self.min_range:g} is not below max_range {self.max_range:g}"
            )


class Fit(NamedTuple):
    """A method's result in signal terms, one entry per beam.

    A method that finds several echoes gives (beams, echoes) arrays, the strongest echo first.
    """

    delay: Floats
    """Seconds, with the sensor's internal path still in it."""
    doppler: Floats
    delay_std: Floats
    doppler_std: Floats
    snr: Floats
    """Echo power over noise power in one sample, as a ratio."""
    amplitude: Floats
    phase: Floats
    """Radians at the middle of the beam, or NaN if the method does not measure it."""
    status: NDArray[np.uint8]
    """A `Status`. An echo outside the range gate may still be valid here."""
    near_echo: NDArray[np.bool_]
    """The beam also holds an echo nearer than the range gate."""


class Channels(NamedTuple):
    """Beams of (beams, samples, 2) int16, float32 or float64, I first; (beams, samples) if real."""

    iq: NDArray[Any]
    reference: NDArray[Any] | None
    """Shaped like `iq`, at any scale. It is there if the sensor has a reference delay."""
    sum_channel: NDArray[Any] | None
    """On the scale of `iq`."""
    late: Floats | None = None
    """For `iff`: how many samples late each beam started, if it has been rotated to undo that."""


class Method(abc.ABC):
    """A way from samples to a `Fit`. It is constructed from a sensor and the settings."""

    @classmethod
    def refusal(cls, sensor: Sensor) -> str | None:
        """Why it cannot serve a sensor, in words that follow its name; or None if it can."""
        return None

    @classmethod
    def space(cls, sensor: Sensor) -> Space:
        """The ranges and velocities that it tells apart, on a sensor that it serves."""
        return sweep_space(sensor)

    @abc.abstractmethod
    def fit(self, channels: Channels, deadline: float) -> Fit:
        """Optional work stops at `deadline`, a `time.monotonic()` value."""


def method_class(name: str) -> type[Method]:
    found: type[Method] = pkgutil.resolve_name(f"{__package__}.{METHODS[name]}")
    return found


def refusal(sensor: Sensor, name: str) -> str | None:
    reason = method_class(name).refusal(sensor)
    return reason and f"{name} {reason}"
