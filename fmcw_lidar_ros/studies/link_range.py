"""How far a surface is found: the link budget, tried on the estimator itself."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.estimation.estimator import Estimator
from fmcw_lidar_ros.sensor.ambiguity import separates_velocity
from fmcw_lidar_ros.sensor.sensor import range_per_delay
from fmcw_lidar_ros.simulation.link import mean_snr
from fmcw_lidar_ros.studies.beams import simulate_beams
from fmcw_lidar_ros.studies.verdicts import judge

FOUND_SHARE = 0.9
_SAMPLES, _LEAST_BEAMS, _MOST_BEAMS = 400_000, 20, 400  # Of one trial.
_STEPS = 8  # They narrow a span of a thousand to one down to 3%.
_NEAREST = 1e-3  # Of the farthest range.
_RIGHT_CELLS, _RIGHT_DEVIATIONS = 3, 5  # A point is right within either.


class LinkRange(NamedTuple):
    range: float
    """Metres; 0 if the surface is not found at any range."""
    snr_db: float
    """Of one sample, at that range."""
    is_capped: bool
    """The gate or the sensor's reach ends before the light does."""


def link_range(
    config: Config, reflectivity: float, far: float, show: Callable[[float], object]
) -> LinkRange:
    """Up to where `FOUND_SHARE` of the beams give the right range off a still, matte surface.

    `reflectivity` is 0 to 1. The search ends at `far` metres, and tells `show` its progress.
    """
    sensor = dataclasses.replace(config.sensor, swap_iq=False)
    link, settings = config.simulator.link, config.estimator
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # `design` has said these, or they are about a trial.
        estimator = Estimator(
            sensor,
            max_range=settings.max_range,
            min_range=settings.min_range,
            distance_only=settings.distance_only or not separates_velocity(sensor),
            false_alarm_rate=settings.false_alarm_rate,
        )
        count = int(np.clip(_SAMPLES // sensor.samples_per_beam, _LEAST_BEAMS, _MOST_BEAMS))

        def snr_db(distance: float) -> float:
            ratio = float(mean_snr(sensor, link, np.array(distance), np.array(reflectivity)))
            return 10 * math.log10(max(ratio, 1e-30))

        def is_found(distance: float) -> bool:
            rng = np.random.default_rng(0)
            # Even quantiles of the speckle's fading, so that few beams stand for all.
            fading = -np.log((np.arange(count) + 0.5) / count) if link.speckle else np.ones(count)
            ranges = distance - rng.uniform(0, 0.04, count) * (distance - settings.min_range)
            levels = snr_db(distance) + 10 * np.log10(fading)
            beams = simulate_beams(sensor, ranges, 0.0, levels, rng)
            returns = estimator.estimate(beams.samples, reference=beams.reference)
            cell = range_per_delay(sensor) / sensor.bandwidth
            room = np.fmax(_RIGHT_CELLS * cell, _RIGHT_DEVIATIONS * returns.range_std)
            return bool(judge(beams, returns, room).right.mean() >= FOUND_SHARE)

        if is_found(far):
            return LinkRange(far, snr_db(far), True)
        low, high, best = max(settings.min_range, _NEAREST * far), far, 0.0
        for step in range(_STEPS):
            middle = math.sqrt(low * high)
            low, high, best = (middle, high, middle) if is_found(middle) else (low, middle, best)
            show((step + 1) / _STEPS)
    return LinkRange(best, snr_db(low), False)
