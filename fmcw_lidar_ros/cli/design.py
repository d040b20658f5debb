"""fmcw-lidar design: how far and how well a sensor can measure, before it is built."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.estimation.bounds import (
    approximate_root_mean_mcrb,
    crb,
    ideal_beat_crb,
    mcrb,
    root_mean_mcrb,
)
from fmcw_lidar_ros.estimation.method import METHODS
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.ambiguity import Space, refusal, unambiguous_space, warn_if_ambiguous
from fmcw_lidar_ros.sensor.noise import step_covariance
from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT, Sensor, sweep_of, sweep_period, to_delay
from fmcw_lidar_ros.sensor.sweeps import NAMED_SWEEPS, Floats
from fmcw_lidar_ros.studies.figures import (
    add_picture_arguments,
    finish,
    method_style,
    new_figure,
    picture_path,
    save_figure,
    scaled,
)

_PICTURE = "design.png"
# A bound costs about as much as a beam is long, so long beams get fewer ranges.
_SAMPLES_IN_ALL = 100_000
_CURVES = ("MCRB", "CRB, weighted fit", "CRB")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", type=Path, help="ROS 2 parameter file (default: paper's sensor)"
    )
    parser.add_argument("--snr-db", type=float, default=20.0, help="per sample (default: 20)")
    add_picture_arguments(parser, _PICTURE)


def run(args: argparse.Namespace) -> None:
    if not -30 <= args.snr_db <= 90:
        raise InputError(f"--snr-db is {args.snr_db:g}, outside -30 to 90")
    config, snr = load_config(args.config), 10 ** (args.snr_db / 10)
    sensor, settings, path = config.sensor, config.estimator, picture_path(args, _PICTURE)
    near, reach = settings.min_range, unambiguous_space(sensor, "iff").range
    far = min(settings.max_range or np.inf, near + reach, sensor.max_range)
    if near >= far:
        raise InputError(f"min_range {near:g} is past the sensor's reach, {sensor.max_range:g} m")
    warn_if_ambiguous(sensor, (settings.max_range or np.inf) - near)
    spaces = {m: unambiguous_space(sensor, m) for m in METHODS if not refusal(sensor, m)}
    _print_reach(sensor, spaces)
    count = int(np.clip(_SAMPLES_IN_ALL // sensor.samples_per_beam, 4, 60))
    distances = near + (far - near) * (np.arange(count) + 0.5) / count
    # Rows of ranges, then the three bounds, then range and velocity.
    bounds = np.array([_bounds(sensor, distance, snr) for distance in distances])
    _print_bounds(distances, bounds, args.snr_db)
    _print_means(sensor, near, far, snr)
    _print_notes(sensor, (near + far) / 2, snr)
    _draw(sensor, spaces, distances, bounds, args.snr_db, path)
    print(f"\nWrote {path}")


def _bounds(sensor: Sensor, distance: float, snr: float) -> list[tuple[float, float]]:
    weighted = crb(sensor, distance, snr, joint=True, trace_term=False)
    return [
        mcrb(sensor, distance, snr, joint=True),
        weighted,
        crb(sensor, distance, snr, joint=True),
    ]


def _name(sensor: Sensor) -> str:
    return sensor.modulation if isinstance(sensor.modulation, str) else "table"


def _show(value: float, unit: str) -> str:
    size, name = scaled(value, unit) if value > 0 else (1.0, unit)
    return f"{value / size:.4g} {name}".replace("\u00b5", "u")


def _print_reach(sensor: Sensor, spaces: dict[str, Space]) -> None:
    print(
        f"Sweep: {_name(sensor)}, {_show(sensor.bandwidth, 'Hz')} in "
        f"{_show(sensor.chirp_duration, 's')}; {sensor.samples_per_beam:,} samples a beam at "
        f"{_show(sensor.sample_rate, 'S/s')}\n"
        f"Range resolution {_show(SPEED_OF_LIGHT / 2 / sensor.bandwidth, 'm')}; at most "
        f"{sensor.sample_rate / sensor.samples_per_beam:,.0f} beams a second\n\nUnambiguous space"
    )
    for method in METHODS:
        if space := spaces.get(method):
            note = " (not both at once)" if space.rhombus else ""
            print(f"  {method:<15} {space.range:.4g} m, +-{space.velocity:.4g} m/s{note}")
        else:
            print(f"  {method:<15} no: {refusal(sensor, method)}")


def _print_bounds(distances: Floats, bounds: Floats, snr_db: float) -> None:
    print(f"\nStandard deviations at {snr_db:g} dB a sample, with range and velocity both unknown")
    print(f"  {'Range':>9}" + "".join(f"{name:>26}" for name in _CURVES))
    for row in np.unique(np.linspace(0, len(distances) - 1, 7).round().astype(int)):
        cells = (f"{_show(d, 'm')}, {_show(v, 'm/s')}" for d, v in bounds[row])
        print(f"  {distances[row]:>7.4g} m" + "".join(f"{cell:>26}" for cell in cells))
    print("  iff_paper follows the MCRB. iff weights its fit, and aims at the middle column.")


def _print_means(sensor: Sensor, near: float, far: float, snr: float) -> None:
    count = int(np.clip(10 * _SAMPLES_IN_ALL // sensor.samples_per_beam, 16, 600))
    distances = near + (far - near) * (np.arange(count) + 0.5) / count
    print(f"\nRoot mean MCRB of a still target, {near:.4g} to {far:.4g} m (and its approximation)")
    others = [dataclasses.replace(sensor, modulation=n) for n in NAMED_SWEEPS if n != _name(sensor)]
    for choice in (sensor, *others):
        exact = root_mean_mcrb(choice, distances, snr)
        rough = approximate_root_mean_mcrb(choice, distances, snr)
        mark = "  <- this sensor" if choice is sensor else ""
        print(f"  {_name(choice):<15} {_show(exact, 'm')} ({_show(rough, 'm')}){mark}")


def _print_notes(sensor: Sensor, distance: float, snr: float) -> None:
    ideal = ideal_beat_crb(sensor, snr)
    print(
        "\nIdeal beat-frequency CRB (one triangular period, no phase noise): "
        f"{_show(ideal.range, 'm')}, {_show(ideal.velocity, 'm/s')}"
    )
    lags = sorted(step_covariance(sensor, float(to_delay(sensor, distance)), snr).items())
    entries = ", ".join(f"lag {lag}: {value:.3g}" for lag, value in lags if value)
    print(f"Covariance of the phase steps at {distance:.4g} m, cycles squared: {entries}")
    if snr < 3:
        print("Below 5 dB phase steps lose information, and a coherent search beats these bounds.")
    if sensor.real_valued or sensor.blanking_time:
        print("The bounds assume I and Q, and no blanking.")


def _draw(
    sensor: Sensor,
    spaces: dict[str, Space],
    distances: Floats,
    bounds: Floats,
    snr_db: float,
    path: Path,
) -> None:
    figure, ((shape, reach), precision) = new_figure(2, 2)
    time = np.linspace(0, sweep_period(sensor), 1001)
    (second, time_unit), (hertz, unit) = scaled(time[-1], "s"), scaled(sensor.bandwidth, "Hz")
    shape.plot(time / second, sweep_of(sensor).frequency(time) / hertz)
    finish(shape, f"Time ({time_unit})", f"Frequency ({unit})", f"Sweep: {_name(sensor)}")
    _draw_spaces(reach, sensor, spaces)
    for axis, (panel, label) in enumerate(
        zip(precision, ("Range error (m)", "Velocity error (m/s)"), strict=True)
    ):
        for index, (name, line) in enumerate(zip(_CURVES, ("-", "--", ":"), strict=True)):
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
        panel.fill(*zip(*corners, strict=True), alpha=0.4, **style)
    finish(panel, "Range (m)", "Velocity (m/s)", "Unambiguous space")
