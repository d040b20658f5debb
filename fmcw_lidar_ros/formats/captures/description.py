"""The sensor and scan pattern of a file of samples, from the config and from what it records."""

import dataclasses

from fmcw_lidar_ros.config.capture_settings import CaptureSettings
from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.frame import Description


def describe_samples(
    config: Config, recorded: Description | None, is_real: bool, is_array: bool = True
) -> Description:
    """`is_array` is whether the capture is one .npy or SigMF file."""
    if recorded is None and not config.sets("sensor"):
        raise InputError(
            "does not say which sensor took it; give a config file "
            "with at least one key such as sensor.sample_rate"
        )
    description = config.description if recorded is None else config.amend(recorded)
    if description.sensor.real_valued and not is_real:
        raise InputError("holds complex samples, but the config sets sensor.real_valued")
    sensor, scan = description.sensor, description.scan
    if is_real and not sensor.real_valued:
        sensor = dataclasses.replace(sensor, real_valued=True)
    if not (recorded or config.sets_directions or (is_array and _assumes_scanner(config, is_real))):
        scan = config.straight_ahead
    return Description(sensor, scan, description.background)


def _assumes_scanner(config: Config, is_real: bool) -> bool:
    """Whether version 0.1 could process an array with this config. Its points must not move."""
    sensor = config.sensor
    return not (
        config.capture != CaptureSettings()
        or sensor.reference_delay
        or sensor.frequency_offset
        or sensor.modulation == "sawtooth"
        or sensor.periods < 1
        or (is_real and config.estimator.method not in ("periodogram", "lorentzian"))
    )
