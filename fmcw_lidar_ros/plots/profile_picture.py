"""The range profile of some beams under a config, with the points that it gives."""

import warnings
from pathlib import Path

import numpy as np

from fmcw_lidar_ros.estimation.estimator import Estimator
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.plots.figures import as_text, finish, new_figure, save_figure, scaled
from fmcw_lidar_ros.sensor.sensor import Sensor, range_per_delay
from fmcw_lidar_ros.survey.trial import Beams, unaliased_range

_BEAMS = 3
_PAST_POINTS = 1.5  # The picture reaches so many times as far as the farthest point.
_LEAST_CELLS = 64
_DEPTH_DB = 100.0
_MAX_POINTS = 4000  # In a line. Of more, each shows the highest of its neighbours.


def draw_profile(sensor: Sensor, beams: Beams, returns: Returns, name: str, path: Path) -> None:
    """Draw a few of `beams`, whose points are `returns`, into the picture at `path`."""
    rows = np.unique(np.linspace(0, len(beams.signal) - 1, _BEAMS).round().astype(int))
    points = np.array([echo.range for echo in returns.echoes])
    far = _PAST_POINTS * np.nanmax(points) if returns.valid.any() else unaliased_range(sensor)
    far = max(far, _LEAST_CELLS * range_per_delay(sensor) / sensor.bandwidth)
    reference = None if beams.reference is None else beams.reference[rows]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about the picture's gate, not the config's.
        estimator = Estimator(sensor, max_range=far, distance_only=True, learn=False)
        ranges, amplitude = estimator.profile(beams.signal[rows], reference=reference)
    starts = np.arange(0, len(ranges), len(ranges) // _MAX_POINTS + 1)
    level = np.maximum.reduceat(np.nan_to_num(np.abs(amplitude)), starts, axis=1)
    decibels = 20 * np.log10(np.maximum(level / (level.max() or 1.0), 10 ** (-_DEPTH_DB / 20)))
    size, unit = scaled(far, "m")
    figure, ((panel,),) = new_figure(size=(9.0, 4.2))
    for number, (row, line) in enumerate(zip(rows, decibels, strict=True)):
        colour = f"C{number}"
        panel.plot(
            ranges[starts] / size, line, color=colour, lw=0.9, label=f"Beam {row} of those tried"
        )
        panel.plot(points[:, row] / size, np.full(len(points), 4.0), "v", color=colour)
    title = f"{as_text(name)}: triangles mark the points, and a moving target has two peaks"
    finish(panel, f"Range of a still target ({unit})", "Level (dB)", title)
    save_figure(figure, path)
