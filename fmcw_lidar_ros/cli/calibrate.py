"""fmcw-lidar calibrate: the sweep table, from any scene, one target or a reference."""

import argparse
import dataclasses
import json
import math
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.config.config import Config, load_config
from fmcw_lidar_ros.config.tables import write_sweep_table
from fmcw_lidar_ros.estimation.calibration.from_echoes import calibrate_scene, calibrate_target
from fmcw_lidar_ros.estimation.calibration.from_reference import calibrate_reference
from fmcw_lidar_ros.estimation.calibration.from_wavelengths import table_from_wavelengths
from fmcw_lidar_ros.estimation.calibration.result import Calibration
from fmcw_lidar_ros.estimation.learning.sweep_error import stated_frequency
from fmcw_lidar_ros.estimation.samples import check_samples
from fmcw_lidar_ros.formats.captures.capture import Capture, open_capture
from fmcw_lidar_ros.formats.captures.readers.by_format import read_channels
from fmcw_lidar_ros.formats.output_path import make_room, not_a_folder, replacing, writing
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import Sensor, sample_times, sweep_of, sweep_period, to_range
from fmcw_lidar_ros.sensor.slips import warn_of_slips
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.studies.figures import finish, new_figure, save_figure, scaled, thinned

MAX_SAMPLES = 1 << 22
_MIN_BEAMS_READ = 32
_STILL_SHARE = 1e-3  # Of the sensor's highest velocity. A target that seems faster is reported.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("capture", type=Path, nargs="+", help="as for 'process'")
    parser.add_argument(
        "--wavelengths",
        nargs="?",
        const="",
        metavar="CHANNEL",
        help="the file holds the laser's wavelength at each sample of a beam, in this channel",
    )
    parser.add_argument(
        "--range",
        type=float,
        help="of the one still target that all beams see, m; a scene with depth needs none",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("sweep.csv"),
        help="NAME.csv or NAME.npy; the plot is NAME.png (default: sweep.csv)",
    )
    parser.add_argument("--config", type=Path, help="ROS 2 parameter file with the intended sweep")
    parser.add_argument("--namespace", help="which sensor, in a bag of several")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace the outputs if they exist"
    )


def run(args: argparse.Namespace) -> None:
    if args.range is not None and not (math.isfinite(args.range) and args.range >= 0):
        raise InputError(f"--range must be a distance in metres, not {args.range:g}")
    if args.output.suffix.lower() not in (".csv", ".npy"):
        raise InputError(f"{args.output}: a sweep table's name must end in .csv or .npy")
    config = load_config(args.config)
    if args.wavelengths is not None:
        _from_wavelengths(args, config)
        return
    capture = open_capture(args.capture, config, args.namespace, needs_signal=False)
    picture, sensor = args.output.with_suffix(".png"), capture.description.sensor
    warn_of_slips(sensor)
    if args.range is not None and sensor.reference_delay:
        warnings.warn("the reference gives the sweep, so --range is not used", stacklevel=2)
    old, inputs = [*map(not_a_folder, (args.output, picture))], (*config.files, *capture.files)
    with replacing(args.output, old, args.overwrite, inputs) as output:
        make_room(output, overwrite=False)
        beams = _read_beams(capture, args.capture[0])
        if sensor.reference_delay:
            result = calibrate_reference(sensor, beams)
        elif args.range is None:
            result = calibrate_scene(sensor, beams)
        else:
            result = calibrate_target(sensor, beams, args.range)
        write_sweep_table(output, result.table)
        with writing(picture):
            _draw(sensor, result, output.with_suffix(".png"))
    _report_sweep(sensor, result)
    if sensor.reference_delay:
        print("An error of 1% in sensor.reference_delay scales the table by as much.")
    elif result.range is not None:
        _report_target(sensor, result, result.range, args.range)
    print(f"Wrote {args.output} and {picture}.")
    _report_config(sensor, result.table, args.output)


def _from_wavelengths(args: argparse.Namespace, config: Config) -> None:
    sensor, (path, *_) = config.sensor, args.capture
    count, name = sensor.samples_per_beam, args.wavelengths
    vectors = [
        c for c in read_channels(path, config) if math.prod(c.shape) == count and not c.is_iq
    ]
    named = [each for each in vectors if name in ("", each.name)]
    if len(named) != 1:
        names = ", ".join(each.name for each in vectors) or "none"
        raise InputError(
            f"give --wavelengths one of the vectors of {count} numbers in {path}: {names}"
        )
    values = named[0].get(tuple(slice(0, length) for length in named[0].shape))
    table, wavelength = table_from_wavelengths(sensor, values.ravel().astype(float))
    with replacing(
        args.output, [not_a_folder(args.output)], args.overwrite, [*config.files, path]
    ) as output:
        make_room(output, overwrite=False)
        write_sweep_table(output, table)
    size, unit = scaled(span := float(np.ptp(table[:, 1])), "Hz")
    print(f"Bandwidth:     {span / size:.2f} {unit}\nWrote {args.output}.")
    _report_config(sensor, table, args.output)
    print(f"  wavelength: {wavelength:.5e}")


def _read_beams(capture: Capture, path: Path) -> NDArray[np.float64]:
    """The references if the sensor has one, and the echoes if not."""
    sensor, parts = capture.description.sensor, []
    wanted = max(MAX_SAMPLES // sensor.samples_per_beam, _MIN_BEAMS_READ)
    for frame in capture.frames():
        if wanted <= 0 or frame.description.sensor != sensor:
            break
        samples = frame.reference if sensor.reference_delay else frame.samples
        if samples is None:
            raise InputError(f"sensor.reference_delay is set, but {path} holds no reference")
        parts.append(check_samples(sensor, samples[:wanted]).astype(np.float64))
        wanted -= len(parts[-1])
    if not parts:
        raise InputError(f"{path} holds no beams")
    count = min(part.shape[1] for part in parts)
    return np.concatenate([part[:, :count] for part in parts])


def _error(sensor: Sensor, result: Calibration) -> NDArray[np.float64]:
    """Of each row of the table; NaN in the part of the period that the beams leave out."""
    time, frequency = result.table.T
    seen = (time - sensor.trigger_delay) % sweep_period(sensor) <= np.ptp(sample_times(sensor))
    return np.where(
        seen | (sensor.periods >= 1), frequency - stated_frequency(sensor, time), np.nan
    )


def _report_sweep(sensor: Sensor, result: Calibration) -> None:
    size, unit = scaled(sensor.bandwidth, "Hz")
    error, frequency = _error(sensor, result), result.table[:, 1]
    seen = np.isfinite(error)
    span, intended = np.ptp(frequency[seen]), np.ptp((frequency - error)[seen])
    intended = intended if sensor.periods < 1 else np.float64(sensor.bandwidth)
    part = f", in the {sensor.periods:.0%} of a period that a beam holds" * (sensor.periods < 1)
    print(f"Beams used:    {result.beams:,}")
    print(f"Bandwidth:     {span / size:.2f} {unit}, intended {intended / size:.2f}{part}")
    print(f"Largest error: {np.abs(error[seen]).max() / sensor.bandwidth:.2%} of the bandwidth")
    print(f"Uncertainty:   {result.uncertainty / sensor.bandwidth:.4%} RMS")


def _report_config(sensor: Sensor, table: Floats, path: Path) -> None:
    half = sweep_period(sensor) / 2
    print("To use the table, set these under sensor in the config:")
    print(f"  modulation: {json.dumps(str(path.resolve()), ensure_ascii=False)}")
    note = "  # A table spans twice this." * (half != sensor.chirp_duration)
    print(f"  chirp_duration: {np.format_float_scientific(half, trim='0')}{note}")
    try:
        dataclasses.replace(sensor, modulation=table, chirp_duration=half)
    except InputError as error:
        warnings.warn(f"with the table, {error}", stacklevel=2)


def _report_target(sensor: Sensor, result: Calibration, used: float, stated: float) -> None:
    if result.noise_range:
        print("Range by the laser's phase noise: {:.3f} +- {:.3f} m".format(*result.noise_range))
    else:
        print("The phase noise does not tell the range, so the stated range is unchecked.")
    scale = 0.01 / (used + sensor.internal_path_length / 2)
    print(f"An error of 1 cm in the target's range scales the table by {scale:.3%}.")
    if used != stated:
        warnings.warn(
            f"the phase noise puts the target at {used:.3f} m, not {stated:g} m, and the "
            f"table follows it. If {stated:g} m is right, set sensor.internal_path_length to "
            f"{sensor.internal_path_length + 2 * (used - stated):.3f}",
            stacklevel=2,
        )
    if abs(result.velocity) > _STILL_SHARE * sensor.max_velocity:
        warnings.warn(
            f"the beat is shifted as if the target moved at {result.velocity:.3g} m/s; the table "
            "leaves that out, so it will show in every velocity unless the target did move",
            stacklevel=2,
        )


def _draw(sensor: Sensor, result: Calibration, path: Path) -> None:
    figure, ((beat, shape, error),) = new_figure(1, 3, (3.9, 3.3))
    second, time_unit = scaled(sweep_period(sensor), "s")
    across, sweep, time = f"Time ({time_unit})", sweep_of(sensor), result.table[:, 0]
    when, measured = thinned(result.time), thinned(result.beat)
    intended = sweep.frequency(when) - sweep.frequency(when - result.delay)
    intended[np.isnan(measured)] = np.nan  # A flyback would dwarf the rest.
    hertz, unit = scaled(np.nanmax(np.abs(measured)), "Hz")
    beat.plot(when / second, intended / hertz, "--", color="gray", label="intended")
    beat.plot(when / second, measured / hertz, label="measured")
    source = (
        "of the reference"
        if sensor.reference_delay
        else f"at {to_range(sensor, result.delay):.2f} m"
    )
    count = f"{result.beams:,} beam" + "s" * (result.beams > 1)
    finish(beat, across, f"Beat frequency ({unit})", f"{count} {source}")
    hertz, unit = scaled(sensor.bandwidth, "Hz")
    shape.plot(
        time / second, stated_frequency(sensor, time) / hertz, "--", color="gray", label="intended"
    )
    shape.plot(time / second, result.table[:, 1] / hertz, label="measured")
    finish(shape, across, f"Frequency ({unit})", "Sweep")
    error.plot(time / second, 100 * _error(sensor, result) / sensor.bandwidth)
    finish(error, across, "% of the bandwidth", "Measured less intended")
    save_figure(figure, path)
