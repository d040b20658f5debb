"""fmcw-lidar calibrate: the sweep table, from a capture of a still target at a known range."""

import argparse
import math
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.config.tables import write_sweep_table
from fmcw_lidar_ros.estimation.calibration.from_target import Calibration, calibrate
from fmcw_lidar_ros.estimation.samples import check_samples, to_complex
from fmcw_lidar_ros.formats.captures.capture import Capture, open_capture
from fmcw_lidar_ros.formats.output_path import make_room
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import Sensor, sweep_of, sweep_period, to_delay
from fmcw_lidar_ros.studies.figures import finish, new_figure, save_figure, scaled

MAX_SAMPLES = 1 << 22
_LEAST_BEAMS_READ = 32


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("capture", type=Path, help="SigMF, .npy or a bag; all beams on one target")
    parser.add_argument("--range", type=float, required=True, help="of the target, m")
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
    if not (math.isfinite(args.range) and args.range >= 0):
        raise InputError(f"--range must be a distance in metres, not {args.range:g}")
    if args.output.suffix.lower() not in (".csv", ".npy"):
        raise InputError(f"{args.output}: a sweep table's name must end in .csv or .npy")
    capture = open_capture(args.capture, load_config(args.config), args.namespace)
    if args.output.resolve() == args.capture.resolve():
        raise InputError(f"the output {args.output} would replace the capture")
    picture, sensor = args.output.with_suffix(".png"), capture.description.sensor
    if sensor.real_valued:
        raise InputError(f"{args.capture} holds real-valued samples; calibration needs I and Q")
    for path in (args.output, picture):
        make_room(path, args.overwrite)
    result = calibrate(sensor, _read_beams(capture, args.capture), args.range)
    write_sweep_table(args.output, result.table)
    _draw(sensor, result, picture)
    _report(sensor, result, args.range)
    print(
        f"Wrote {args.output} and {picture}. To use the table, set sensor.modulation to its path."
    )


def _read_beams(capture: Capture, path: Path) -> NDArray[np.complex128]:
    sensor, parts = capture.description.sensor, []
    wanted = max(MAX_SAMPLES // sensor.samples_per_beam, _LEAST_BEAMS_READ)
    for frame in capture.frames():
        if wanted <= 0 or frame.description.sensor != sensor:
            break
        parts.append(to_complex(check_samples(sensor, frame.samples[:wanted])))
        wanted -= len(parts[-1])
    if not parts:
        raise InputError(f"{path} holds no beams")
    count = min(part.shape[1] for part in parts)
    return np.concatenate([part[:, :count] for part in parts])


def _error(sensor: Sensor, result: Calibration) -> NDArray[np.float64]:
    return result.table[:, 1] - sweep_of(sensor).frequency(result.table[:, 0])


def _report(sensor: Sensor, result: Calibration, stated: float) -> None:
    size, unit = scaled(sensor.bandwidth, "Hz")
    span, error = np.ptp(result.table[:, 1]), np.abs(_error(sensor, result)).max()
    print(f"Beams used:    {result.beams:,}")
    print(f"Bandwidth:     {span / size:.2f} {unit}, intended {sensor.bandwidth / size:.2f}")
    print(f"Largest error: {error / sensor.bandwidth:.2%} of the bandwidth")
    print(f"Uncertainty:   {result.uncertainty / sensor.bandwidth:.4%} RMS")
    if result.noise_range:
        print("Range by the laser's phase noise: {:.3f} +- {:.3f} m".format(*result.noise_range))
    else:
        print("The phase noise does not tell the range, so the stated range is unchecked.")
    scale = 0.01 / (result.range + sensor.internal_path_length / 2)
    print(f"An error of 1 cm in the target's range scales the table by {scale:.3%}.")
    if result.range != stated:
        warnings.warn(
            f"the phase noise puts the target at {result.range:.3f} m, not {stated:g} m, and the "
            f"table follows it. If {stated:g} m is right, set sensor.internal_path_length to "
            f"{sensor.internal_path_length + 2 * (result.range - stated):.3f}",
            stacklevel=2,
        )
    if abs(result.velocity) > 1e-3 * sensor.max_velocity:
        warnings.warn(
            f"the beat is shifted as if the target moved at {result.velocity:.3g} m/s; the table "
            "leaves that out, so it will show in every velocity unless the target did move",
            stacklevel=2,
        )


def _draw(sensor: Sensor, result: Calibration, path: Path) -> None:
    figure, ((beat, shape, error),) = new_figure(1, 3, (3.9, 3.3))
    second, time_unit = scaled(sweep_period(sensor), "s")
    across, sweep, time = f"Time ({time_unit})", sweep_of(sensor), result.table[:, 0]
    delay = to_delay(sensor, result.range)
    intended = sweep.frequency(result.time) - sweep.frequency(result.time - delay)
    hertz, unit = scaled(np.abs(result.beat).max(), "Hz")
    beat.plot(result.time / second, intended / hertz, "--", color="gray", label="intended")
    beat.plot(result.time / second, result.beat / hertz, label="measured")
    finish(
        beat, across, f"Beat frequency ({unit})", f"{result.beams:,} beams at {result.range:.2f} m"
    )
    hertz, unit = scaled(sensor.bandwidth, "Hz")
    shape.plot(time / second, sweep.frequency(time) / hertz, "--", color="gray", label="intended")
    shape.plot(time / second, result.table[:, 1] / hertz, label="measured")
    finish(shape, across, f"Frequency ({unit})", "Sweep")
    error.plot(time / second, 100 * _error(sensor, result) / sensor.bandwidth)
    finish(error, across, "% of the bandwidth", "Measured less intended")
    save_figure(figure, path)
