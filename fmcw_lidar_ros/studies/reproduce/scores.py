"""The statistics of trials, and tables of them."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.studies.reproduce.trials import Outcome


def rms(values: Floats) -> float:
    """Of the values that are not NaN."""
    values = values[~np.isnan(values)]
    return math.sqrt(np.mean(values**2)) if values.size else math.nan


def binned(outcome: Outcome, errors: Floats, bins: int) -> tuple[list[float], list[float]]:
    """The middle of each stretch of range, and the RMS of the errors in it."""
    groups = np.array_split(np.argsort(outcome.distance), min(bins, len(errors)))
    return [outcome.distance[g].mean() for g in groups], [rms(errors[g]) for g in groups]


def score(outcome: Outcome) -> dict[str, float]:
    """The share of beams within 1 m and their RMSE, each with its standard error."""
    hit = np.abs(outcome.range_error) < 1
    share, errors = float(hit.mean()), outcome.range_error[hit]
    spread = np.std(errors**2) / (2 * rms(errors) * math.sqrt(hit.sum())) if hit.any() else math.nan
    return {
        "beams": len(hit),
        "within_1_m": share,
        "within_1_m_error": math.sqrt(share * (1 - share) / len(hit)),
        "valid_but_wrong": float(np.mean(np.abs(outcome.range_error) >= 1)),
        "rmse": rms(errors),
        "rmse_error": float(spread),
        "velocity_rmse": rms(outcome.velocity_error[hit]),
    }


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(f"\n{title}")
    for line in lines:
        print("  " + "  ".join(map(str.ljust, line, widths)).rstrip())
