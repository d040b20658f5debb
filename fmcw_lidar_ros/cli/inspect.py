"""fmcw-lidar inspect: one beam's spectrogram, fitted frequency and likelihood."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.estimation.baselines.beamwise import search_window
from fmcw_lidar_ros.estimation.baselines.iff_paper import RELAXED_VARIANCE
from fmcw_lidar_ros.estimation.estimator import Estimator
from fmcw_lidar_ros.estimation.method import METHODS, EstimatorSettings
from fmcw_lidar_ros.estimation.phases import phase_steps, wrap
from fmcw_lidar_ros.estimation.power import Beams, remove_offset
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.estimation.samples import check_samples, to_complex
from fmcw_lidar_ros.formats.captures.capture import Capture, open_capture
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.frame import Frame
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    beat_phase,
    sample_times,
    samples_per_period,
    to_delay,
    to_doppler,
    to_range,
)
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.studies.figures import (
    add_picture_arguments,
    finish,
    new_figure,
    picture_path,
    save_figure,
    scaled,
)

_PICTURE = "beam.png"
_DELAYS, _DOPPLERS, _MAX_STEPS = 600, 128, 4000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("capture", type=Path, help="SigMF, .npy, or a ROS 2 bag of I/Q")
    parser.add_argument("--config", type=Path, help="ROS 2 parameter file, as for 'process'")
    parser.add_argument("--scan", type=int, help="the scan's number (default: the first)")
    parser.add_argument("--beam", type=int, help="index in the scan (default: the strongest)")
    parser.add_argument("--method", help=f"{', '.join(METHODS)} (default: the config's, or iff)")
    parser.add_argument("--namespace", help="which sensor, in a bag of several")
    add_picture_arguments(parser, _PICTURE)


def run(args: argparse.Namespace) -> None:
    config = load_config(args.config, {"method": args.method} if args.method else {})
    capture = open_capture(args.capture, config, args.namespace)
    path, settings = picture_path(args, _PICTURE), config.estimator
    frame, row = _find(capture, args)
    sensor, iq = frame.description.sensor, frame.samples[row : row + 1]
    returns = Estimator(
        sensor,
        settings.method,
        settings.max_range,
        min_range=settings.min_range,
        distance_only=settings.distance_only,
        false_alarm_rate=settings.false_alarm_rate,
    ).estimate(iq)
    summary = f"Scan {frame.scan}, beam {frame.beam[row]}, {settings.method}: {_describe(returns)}"
    beam = _to_beam(sensor, iq)
    figure, (panels,) = new_figure(
        1, 1 if sensor.real_valued else 3, (7.5 if sensor.real_valued else 4.3, 3.7)
    )
    figure.suptitle(summary, fontsize=10)
    _draw_spectrogram(panels[0], sensor, beam)
    if not sensor.real_valued:
        _draw_steps(panels[1], sensor, beam)
        _draw_likelihood(panels[2], sensor, settings, beam, returns)
    if returns.valid[0]:
        _draw_fit(panels[0 if sensor.real_valued else 1], sensor, returns)
    save_figure(figure, path)
    print(f"{summary}\nWrote {path}")


def _find(capture: Capture, args: argparse.Namespace) -> tuple[Frame, int]:
    scan, best, last = args.scan, None, -1
    for frame in capture.frames():
        scan = frame.scan if scan is None else scan
        if frame.scan != scan and last >= 0:
            break
        if frame.scan != scan or not len(frame.beam):
            continue
        last = max(last, int(frame.beam.max()))
        if args.beam is None:
            with np.errstate(invalid="ignore", over="ignore"):
                power = frame.samples.var(axis=1, dtype=np.float64).reshape(len(frame.beam), -1)
            power = np.nan_to_num(power.sum(axis=1), nan=-1.0)
            if best is None or power.max() > best[0]:
                best = power.max(), frame, int(power.argmax())
        elif (frame.beam == args.beam).any():
            return frame, int((frame.beam == args.beam).argmax())
    if best:
        return best[1], best[2]
    if last < 0:
        raise InputError(
            f"{args.capture} holds no " + ("beams" if scan is None else f"scan {scan}")
        )
    why = "it was lost, so try another --scan" if 0 <= args.beam < last else f"its last is {last}"
    raise InputError(f"scan {scan} of {args.capture} has no beam {args.beam}; {why}")


def _describe(returns: Returns) -> str:
    if not returns.valid[0]:
        return "no valid return"
    return (
        f"{returns.range[0]:.3f} +- {returns.range_std[0]:.3f} m, "
        f"{returns.velocity[0]:.3f} +- {returns.velocity_std[0]:.3f} m/s, "
        f"{returns.snr_db[0]:.1f} dB"
    )


def _to_beam(sensor: Sensor, iq: NDArray[Any]) -> Beams:
    samples = check_samples(sensor, iq)
    beams = samples.astype(np.float64) if sensor.real_valued else to_complex(samples)
    beams = np.where(np.isfinite(beams), beams, 0.0)
    return np.asarray(remove_offset(beams / (np.abs(beams).max() or 1.0))[0])


def _axes(sensor: Sensor) -> tuple[float, float, str, str]:
    """The size of the time axis's unit, the sample rate in the other's, and their labels."""
    second, time_unit = scaled(sensor.samples_per_beam / sensor.sample_rate, "s")
    hertz, unit = scaled(sensor.sample_rate / 2, "Hz")
    return second, sensor.sample_rate / hertz, f"Time ({time_unit})", f"Beat frequency ({unit})"


def _draw_spectrogram(panel: Any, sensor: Sensor, beam: Beams) -> None:
    width = int(np.clip(np.sqrt(samples_per_period(sensor)), 8, 512))
    windows = sliding_window_view(np.pad(beam, width // 2), width)[:: max(len(beam) // 800, 1)]
    power = np.abs(np.fft.fftshift(np.fft.fft(windows * np.hanning(width), 512), axes=1)) ** 2
    decibels = 10 * np.log10(power / (power.max() or 1.0) + 1e-9)
    second, rate, across, up = _axes(sensor)
    time = sample_times(sensor, len(beam)) / second
    extent = (time[0], time[-1], -rate / 2, rate / 2)
    panel.imshow(decibels.T, origin="lower", aspect="auto", extent=extent, vmin=-40, vmax=0)
    panel.set(xlabel=across, ylabel=up, ylim=(0 if sensor.real_valued else -rate / 2, rate / 2))
    panel.set_title("Spectrogram, 40 dB", fontsize=10)


def _draw_steps(panel: Any, sensor: Sensor, beam: Beams) -> None:
    second, rate, across, up = _axes(sensor)
    time = sample_times(sensor, len(beam))[1:] - 0.5 / sensor.sample_rate
    every = slice(None, None, len(beam) // (4 * _MAX_STEPS) + 1)
    panel.plot(time[every] / second, rate * phase_steps(beam)[every], ".", ms=2, label="measured")
    panel.set_ylim(-rate / 2, rate / 2)
    finish(panel, across, up, "Instantaneous frequency")


def _draw_fit(panel: Any, sensor: Sensor, returns: Returns) -> None:
    second, rate, _, _ = _axes(sensor)
    time = sample_times(sensor)
    delay, doppler = to_delay(sensor, returns.range[0]), to_doppler(sensor, returns.velocity[0])
    fitted = wrap(np.diff(beat_phase(sensor, time, delay, doppler)))
    fitted[1:][np.abs(np.diff(fitted)) > 0.5] = np.nan  # Lifts the pen where the beat aliases.
    fitted = np.abs(fitted) if sensor.real_valued else fitted
    panel.plot((time[1:] + time[:-1]) / 2 / second, rate * fitted, "r", lw=1, label="fitted")
    panel.legend(fontsize=8, loc="upper right")


def likelihood_map(sensor: Sensor, beam: Beams, delays: Floats) -> Floats:
    """The relaxed log-likelihood per step, by delay and by cell of velocity from the lowest.

    At each delay, the residuals' histogram convolved with the log density tries every velocity.
    """
    chosen = np.arange(0, len(beam) - 1, len(beam) // _MAX_STEPS + 1)
    time, steps = sample_times(sensor, len(beam))[[chosen, chosen + 1]], phase_steps(beam)[chosen]
    counts = np.empty((len(delays), _DOPPLERS))
    for row, delay in enumerate(delays):
        residual = steps - np.diff(beat_phase(sensor, time, delay, 0.0), axis=0)[0]
        cell = np.floor((residual + 0.5) * _DOPPLERS).astype(int) % _DOPPLERS
        counts[row] = np.bincount(cell, minlength=_DOPPLERS) / len(steps)
    cycles = np.fft.fftfreq(_DOPPLERS) + np.arange(-2, 3)[:, None]
    density = np.log(np.exp(-(cycles**2) / (2 * RELAXED_VARIANCE)).sum(axis=0))
    return np.fft.irfft(np.fft.rfft(counts) * np.fft.rfft(density))


def _draw_likelihood(
    panel: Any, sensor: Sensor, settings: EstimatorSettings, beam: Beams, returns: Returns
) -> None:
    first, span = search_window(sensor, settings)
    likelihood = likelihood_map(sensor, beam, first + span * (np.arange(_DELAYS) + 0.5) / _DELAYS)
    extent = (*to_range(sensor, [first, first + span]), -sensor.max_velocity, sensor.max_velocity)
    image = panel.imshow(likelihood.T, origin="lower", aspect="auto", extent=extent, cmap="Blues_r")
    panel.figure.colorbar(image, ax=panel)
    panel.plot(returns.range, returns.velocity, "r+", markersize=12)
    panel.set(xlabel="Range (m)", ylabel="Velocity (m/s)")
    panel.set_title("Relaxed log-likelihood per sample", fontsize=10)
