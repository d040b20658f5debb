"""fmcw-lidar inspect: one beam's spectrogram, fit and reference, or all beams' ranges."""

import argparse
import math
import textwrap
from pathlib import Path

import numpy as np

from fmcw_lidar_ros.config.config import Config, load_config
from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.estimation.fitter import Fitter
from fmcw_lidar_ros.estimation.method import METHODS
from fmcw_lidar_ros.estimation.returns import Returns, to_returns
from fmcw_lidar_ros.estimation.samples import as_pairs, check_samples
from fmcw_lidar_ros.formats.captures.background import BackgroundFile
from fmcw_lidar_ros.formats.captures.capture import Capture, open_capture
from fmcw_lidar_ros.formats.conversion import write_table
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.pipeline import Pipeline
from fmcw_lidar_ros.plots.beam_picture import Beam, draw_beam
from fmcw_lidar_ros.plots.beam_signal import read_signal
from fmcw_lidar_ros.plots.figures import add_picture_arguments, picture_path
from fmcw_lidar_ros.plots.history_picture import History, draw_history
from fmcw_lidar_ros.plots.progress import progress_bar
from fmcw_lidar_ros.sensor.frame import Frame
from fmcw_lidar_ros.sensor.packed import unpack
from fmcw_lidar_ros.survey.causes import cause_of_bad_fit, likeliest_cause
from fmcw_lidar_ros.survey.trial import Beams, to_records

_PICTURE, _WHOLE_PICTURE = "beam.png", "capture.png"
_TITLE_WIDTH = 120
_FINEST = 1e-12  # Metres. A deviation of 0 gets no more digits than this one.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("capture", type=Path, nargs="+", help="as for 'process'")
    parser.add_argument("--config", type=Path, help="ROS 2 parameter file, as for 'process'")
    parser.add_argument("--background", metavar="CAPTURE", help="as for 'process'")
    parser.add_argument("--scan", type=int, help="the scan's number (default: the first)")
    parser.add_argument(
        "--beam",
        type=int,
        help="index in the scan (default: the strongest), or in a bench's series",
    )
    parser.add_argument(
        "--all", action="store_true", help="draw range against time, and the share of each status"
    )
    parser.add_argument("--method", help=f"{', '.join(METHODS)} (default: the config's, or iff)")
    parser.add_argument("--namespace", help="which sensor, in a bag of several")
    add_picture_arguments(parser, f"{_PICTURE}, or {_WHOLE_PICTURE} with --all")


def run(args: argparse.Namespace) -> None:
    typed = {"method": args.method, "background": args.background}
    config = load_config(args.config, {key: value for key, value in typed.items() if value})
    capture = open_capture(args.capture, config, args.namespace)
    if args.all and (args.scan, args.beam) != (None, None):
        raise InputError("--all draws every beam, so it takes no --scan or --beam")
    (_inspect_all if args.all else _inspect_beam)(capture, config, args)


def _inspect_all(capture: Capture, config: Config, args: argparse.Namespace) -> None:
    path, history = picture_path(args, _WHOLE_PICTURE), History()
    pipeline = Pipeline(config.estimator, BackgroundFile(config, args.namespace).apply)
    with progress_bar(delay=1.0) as show:
        write_table(capture, pipeline, config, history.add, show)
    draw_history(history, args.capture[0].name, path)
    print(f"Beams: {history.counts.total():,}; {', '.join(history.shares.values())}")
    for status in (status for status in history.shares if status != "valid"):
        frame, row = _nth_beam(capture, history.examples[status])
        where = f"--scan {frame.scan} --beam {frame.beam[row]}"
        beam = _cleaned(frame, row, _background(frame, config, args))
        cause = likeliest_cause(frame.description.sensor, config.estimator, beam, status)
        print(f"The first that is {status.replace('_', ' ')} ({where}): {cause}.")
    print(f"Wrote {path}")


def _nth_beam(capture: Capture, number: int) -> tuple[Frame, int]:
    for frame in capture.frames():
        if number < len(frame.beam):
            return frame, number
        number -= len(frame.beam)
    raise InputError("the capture became shorter while it was read")


def _background(frame: Frame, config: Config, args: argparse.Namespace) -> Background | None:
    packed = BackgroundFile(config, args.namespace).apply(frame.description).background
    return Background.from_arrays(frame.description.sensor, unpack(packed)) if packed else None


def _cleaned(frame: Frame, row: int, background: Background | None) -> Beams:
    sensor, iq = frame.description.sensor, frame.samples[row : row + 1]
    if background and np.isfinite(iq).all():
        iq = as_pairs(background.remove(sensor, check_samples(sensor, iq)).beams)
        iq = iq[..., ::-1] if sensor.swap_iq and not sensor.real_valued else iq  # As it came.
    reference = None if frame.reference is None else to_records(sensor, frame.reference[[row]])
    return Beams(to_records(sensor, iq), reference)


def _inspect_beam(capture: Capture, config: Config, args: argparse.Namespace) -> None:
    path, settings = picture_path(args, _PICTURE), config.estimator
    frame, row = _find(capture, args)
    sensor, iq = frame.description.sensor, frame.samples[row : row + 1]
    reference = None if frame.reference is None else frame.reference[row : row + 1]
    background = _background(frame, config, args)
    fit = Fitter(sensor, settings, background).fit(iq, reference, None, None)
    returns = to_returns(sensor, settings, fit)
    lines = [f"Scan {frame.scan}, beam {frame.beam[row]}, {settings.method}: {_describe(returns)}"]
    cleaned = _cleaned(frame, row, background)
    if not returns.valid[0]:
        cause = likeliest_cause(sensor, settings, cleaned, returns.status[0])
        lines.append(f"Likeliest cause: {cause}.")
    elif misfit := cause_of_bad_fit(sensor, cleaned):
        lines.append(f"This point fits badly. Likeliest cause: {misfit}.")
    further = enumerate(returns.echoes[1:], 1)
    lines += [f"Echo {number}: {_describe(echo)}" for number, echo in further if echo.valid[0]]
    if background:
        lines.append("The background is taken out; '--background none' shows the beam as it came")
    signal = read_signal(sensor, iq, reference, background)
    if signal.fault:
        lines.append(f"In this beam {signal.fault}")
    echoes = [echo for echo in returns.echoes if echo.valid[0]]
    beam = Beam(signal.laser, settings, signal.samples, signal.reference, echoes)
    draw_beam(beam, "\n".join(textwrap.fill(line, _TITLE_WIDTH) for line in lines), path)
    print(*lines, f"Wrote {path}", sep="\n")


def _find(capture: Capture, args: argparse.Namespace) -> tuple[Frame, int]:
    scan, beam, best = args.scan, args.beam, None
    name = str(args.capture[0]) + " and the files after it" * (len(args.capture) > 1)
    noun, scans, beams = "scan", set[int](), set[int]()
    if capture.description.scan.beams == 1 and scan is None and beam is not None:
        noun, scan, beam = "beam", beam, 0  # Without a scanner each beam is a scan of its own.
    for frame in capture.frames():
        scan = frame.scan if scan is None else scan
        scans.add(frame.scan)
        if frame.scan != scan and beams:
            break
        if frame.scan != scan or not len(frame.beam):
            continue
        beams.update(frame.beam.tolist())
        if beam is None:
            with np.errstate(invalid="ignore", over="ignore"):
                power = frame.samples.var(axis=1, dtype=np.float64).reshape(len(frame.beam), -1)
            power = np.nan_to_num(power.sum(axis=1), nan=-1.0)
            if best is None or power.max() > best[0]:
                best = power.max(), frame, int(power.argmax())
        elif (frame.beam == beam).any():
            return frame, int((frame.beam == beam).argmax())
    if best:
        return best[1], best[2]
    if beams:
        raise InputError(f"scan {scan} of {name} has {_lacks('beam', beam, beams)}")
    raise InputError(f"{name}: there is {_lacks(noun, scan, scans) if scans else 'no beam'}")


def _lacks(noun: str, wanted: int, found: set[int]) -> str:
    first, last = min(found), max(found)
    known = f"the only {noun} is {first}" if first == last else f"the {noun}s are {first} to {last}"
    return f"no {noun} {wanted}; {known}" + ", but that one was lost" * (first < wanted < last)


def _describe(returns: Returns) -> str:
    if not returns.valid[0]:
        return f"no valid return ({returns.status[0].replace('_', ' ')})"
    digits = max(3, 1 - math.floor(math.log10(max(returns.range_std[0], _FINEST))))
    return (
        f"{returns.range[0]:.{digits}f} +- {returns.range_std[0]:.{digits}f} m, "
        f"{returns.velocity[0]:.3f} +- {returns.velocity_std[0]:.3f} m/s, "
        f"{returns.snr_db[0]:.1f} dB"
    )
