"""How near `process` comes to the bare estimator's rate, and its memory on a longer file."""

import contextlib
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros import Estimator
from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.capture import open_capture
from fmcw_lidar_ros.formats.captures.sigmf_writer import SigmfWriter
from fmcw_lidar_ros.formats.conversion import write_points
from fmcw_lidar_ros.formats.point_files import open_point_writer
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.pipeline import Pipeline
from fmcw_lidar_ros.sensor.frame import pattern_frame
from fmcw_lidar_ros.simulation.echo import synthesize

_LONGER = 10
_OUTPUTS = {"csv": "points.csv", "npy": "points.npy", "pcd": "points.pcd", "bag": "points"}
# The kernel's own figure for a child would include what its parent held when it was forked.
_CHILD = (
    "import sys; from fmcw_lidar_ros.cli.main import main; code = main(sys.argv[1:]); "
    "print(open('/proc/self/status').read()); sys.exit(code)"
)


def measure(scans: int = 5, rounds: int = 5) -> dict[str, float]:
    """Figures for a capture of `scans` scans of strong echoes, and for one ten times as long.

    Rates are the best of `rounds`, on the long capture, and leave out start-up on both sides.
    """
    config = Config()
    samples = _strong_echoes(config, scans)
    beams = _LONGER * len(samples)
    estimator = Estimator(config.sensor)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        short = _write_capture(folder / "short", config, samples, 1)
        long = _write_capture(folder / "long", config, samples, _LONGER)
        times: dict[str, list[float]] = {key: [] for key in ("estimator", *_OUTPUTS)}
        for _ in range(rounds):
            times["estimator"].append(
                sum(_time(estimator.estimate, samples) for _ in range(_LONGER))
            )
            for key, output in _OUTPUTS.items():
                times[key].append(_time_process(long, folder / output, config))
        short_s, short_mb = _run_command(short, folder / "short.csv")
        long_s, long_mb = _run_command(long, folder / "long.csv")
    best = {key: min(found) for key, found in times.items()}
    return {
        **{f"{key}_beams_per_s": beams / seconds for key, seconds in best.items()},
        **{f"{key}_share_of_estimator": best["estimator"] / best[key] for key in _OUTPUTS},
        "short_command_s": short_s,
        "long_command_s": long_s,
        "short_peak_mb": short_mb,
        "long_peak_mb": long_mb,
        "memory_ratio": long_mb / short_mb,
    }


def _strong_echoes(config: Config, scans: int) -> NDArray[np.int16]:
    rng, parts = np.random.default_rng(0), []
    for _ in range(scans):
        distance, velocity = rng.uniform((2, -30), (590, 30), (config.scan.beams, 2)).T
        iq = 100 * synthesize(config.sensor, distance, velocity, 25.0, rng)
        parts.append(np.stack([iq.real, iq.imag], axis=-1).round().astype(np.int16))
    return np.concatenate(parts)


def _write_capture(path: Path, config: Config, samples: NDArray[np.int16], copies: int) -> Path:
    beam = np.arange(config.scan.beams)
    with SigmfWriter(path) as writer:
        for number, scan in enumerate(np.split(samples, len(samples) // len(beam)) * copies):
            writer.write(pattern_frame(config.description, number, 0, beam, scan))
    return writer.meta_path


def _time(work: Callable[..., Any], *args: Any) -> float:
    start = time.perf_counter()
    work(*args)
    return time.perf_counter() - start


def _time_process(path: Path, output: Path, config: Config) -> float:
    capture, pipeline = open_capture(path, config), Pipeline(config.estimator)
    pipeline.prepare(capture.description)
    with (
        tempfile.TemporaryDirectory(dir=output.parent) as new,
        contextlib.closing(open_point_writer(Path(new, output.name), "/points", "lidar")) as writer,
    ):
        return _time(write_points, capture, pipeline, config, writer, lambda share: None)


def _run_command(capture: Path, output: Path) -> tuple[float, float]:
    """The whole command's seconds and peak megabytes."""
    command = [sys.executable, "-c", _CHILD, "process", str(capture), "-o", str(output)]
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True)
    peak = re.search(r"VmHWM:\s*(\d+)", done.stdout)
    if done.returncode or not peak:
        raise InputError(f"process failed: {done.stderr.strip().splitlines()[-1:]}")
    return time.perf_counter() - start, int(peak[1]) * 1024 / 1e6
