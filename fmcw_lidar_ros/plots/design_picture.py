"""Draw what a sensor can measure."""

from pathlib import Path
from typing import Any

import numpy as np

from fmcw_lidar_ros.plots.figures import (
    BOUND_LABELS,
    finish,
    method_style,
    new_figure,
    save_figure,
    scaled,
)
from fmcw_lidar_ros.sensor.ambiguity import Space
from fmcw_lidar_ros.sensor.sensor import Sensor, sample_times, sweep_of, sweep_period
from fmcw_lidar_ros.sensor.sweeps import Floats


def sweep_name(sensor: Sensor) -> str:
    """As `sensor.modulation` names it, or "table"."""
    return sensor.modulation if isinstance(sensor.modulation, str) else "table"


def draw_design(
    sensor: Sensor,
    spaces: dict[str, Space],
    distances: Floats,
    bounds: Floats,
    snr_db: float,
    path: Path,
) -> None:
    """Draw the sweep, each method's unambiguous space, and the bounds at `snr_db` a sample.

    `distances` are (ranges,) in metres. `bounds` are (ranges, 3, 2): those of `BOUND_LABELS`, for
    the range in m and the velocity in m/s.
    """
    figure, ((shape, reach), precision) = new_figure(2, 2, (5.2, 4.0))
    time = np.linspace(0, sweep_period(sensor), 1000, endpoint=False)
    (second, time_unit), (hertz, unit) = scaled(time[-1], "s"), scaled(sensor.bandwidth, "Hz")
    shape.plot(time / second, sweep_of(sensor).frequency(time) / hertz)
    if sensor.periods < 1:
        beam = sample_times(sensor)[:: sensor.samples_per_beam // 500 + 1] % sweep_period(sensor)
        shape.plot(beam / second, sweep_of(sensor).frequency(beam) / hertz, ".", label="a beam")
    finish(shape, f"Time ({time_unit})", f"Frequency ({unit})", f"Sweep: {sweep_name(sensor)}")
    _draw_spaces(reach, sensor, spaces)
    for axis, (panel, label) in enumerate(
        zip(precision, ("Range error (m)", "Velocity error (m/s)"), strict=True)
    ):
        if not bounds[..., axis].any():
            panel.remove()
            continue
        for index, (name, line) in enumerate(zip(BOUND_LABELS, ("-", "--", ":"), strict=True)):
            panel.semilogy(distances, bounds[:, index, axis], line, label=name)
        finish(panel, "Range (m)", label, f"Standard deviation at {snr_db:g} dB a sample")
    save_figure(figure, path)


def _draw_spaces(panel: Any, sensor: Sensor, spaces: dict[str, Space]) -> None:
    for space in dict.fromkeys(spaces.values()):
        methods = [method for method in spaces if spaces[method] == space]
        far, top = space.range, space.velocity
        if not space.rhombus:
            corners = [(0.0, -top), (far, -top), (far, top), (0.0, top)]
        else:
            widest = far / 2 if sensor.real_valued else 0.0
            corners = [(0.0, 0.0), (widest, -top), (far, 0.0), (widest, top)]
        style = method_style(methods[0]) | {"label": ", ".join(methods)}
        panel.fill(*zip(*corners, strict=True), alpha=0.4, lw=1 if top else 4, **style)
    finish(panel, "Range (m)", "Velocity (m/s)", "What each method tells apart")
