"""What every estimation method is given and gives back."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import check_settings, setting
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats

# Method name: its module and class. Modules load on use, to keep start-up short.
METHODS = {
    "iff": ("iff", "Iff"),
    "iff_paper": ("baselines.iff_paper", "IffPaper"),
    "matched_filter": ("baselines.matched_filter", "MatchedFilter"),
    "periodogram": ("baselines.periodogram", "Periodogram"),
    "lorentzian": ("baselines.lorentzian", "Lorentzian"),
    "tsuchida": ("baselines.tsuchida", "Tsuchida"),
}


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

    def __post_init__(self) -> None:
        check_settings(self)
        if 0 < self.max_range <= self.min_range:
            raise InputError(
                f"min_range {self.min_range:g} is not below max_range {self.max_range:g}"
            )


class Fit(NamedTuple):
    """A method's result in signal terms, one entry per beam."""

    delay: Floats
    """Seconds, with the sensor's internal path still in it."""
    doppler: Floats
    delay_std: Floats
    doppler_std: Floats
    snr: Floats
    """Echo power over noise power in one sample, as a ratio."""
    amplitude: Floats
    valid: NDArray[np.bool_]
    skipped: NDArray[np.bool_]


class Method(Protocol):
    def __init__(self, sensor: Sensor, settings: EstimatorSettings) -> None:
        """Prepare, or raise InputError if the method cannot serve this sensor."""

    def fit(self, iq: NDArray[Any], sum_channel: NDArray[Any] | None, deadline: float) -> Fit:
        """Estimate beams of (beams, samples, 2) int16, float32 or float64, I first.

        A real-valued sensor's beams are (beams, samples). `sum_channel` is on the scale of `iq`.
        Optional work stops at `deadline`, a `time.monotonic()` value.
        """
