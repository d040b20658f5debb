"""The statistics of trials."""

import math

import numpy as np

from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.studies.reproduce.trials import Outcome
from fmcw_lidar_ros.studies.verdicts import rms


def binned(outcome: Outcome, bins: int) -> Floats:
    """(bins, 3) for equal shares of the beams: their mean range, and their RMSE in m and in m/s."""
    errors = outcome.verdicts.range_error, outcome.verdicts.velocity_error
    groups = np.array_split(np.argsort(outcome.distance), min(bins, len(outcome.distance)))
    return np.array([[outcome.distance[g].mean(), *(rms(e[g]) for e in errors)] for g in groups])


def score(outcome: Outcome) -> dict[str, float]:
    """The share of beams within 1 m, and their RMSE in m and m/s. `_error` is a standard error."""
    verdicts = outcome.verdicts
    share, errors = float(verdicts.right.mean()), verdicts.range_error[verdicts.right]
    spread = np.std(errors**2) / (2 * rms(errors) * math.sqrt(len(errors))) if share else math.nan
    return {
        "beams": len(verdicts.right),
        "within_1_m": share,
        "within_1_m_error": math.sqrt(share * (1 - share) / len(verdicts.right)),
        "valid_but_wrong": float(verdicts.wrong.mean()),
        "rmse": rms(errors),
        "rmse_error": float(spread),
        "velocity_rmse": rms(verdicts.velocity_error[verdicts.right]),
    }
