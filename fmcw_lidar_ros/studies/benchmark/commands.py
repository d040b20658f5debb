"""Each offline command from start-up to exit, on a small input and on one ten times as large."""

import importlib.util
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fmcw_lidar_ros.estimation.method import METHODS
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.ros.launch.wiring import FIRST_CLOUD
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.studies.benchmark.child import run_command
from fmcw_lidar_ros.studies.benchmark.rows import Row

_LARGER = 10
# In these, SIZE is 1 for the small input. A scan has 4,096 beams, or 128 for the methods.
_CONFIGS = {
    "street": "{}",
    "bent": "{receiver: {sweep_nonlinearity: 0.02}}",
    "triangle": "{scan: {columns: 4}}",
    "sinusoid": "{scan: {columns: 4}, sensor: {modulation: sinusoidal}}",
}
_LONG_BEAM = "{sensor: {periods: SIZE}}"
_COMMANDS = {
    "simulate": "simulate --scans SIZE -o simulated",
    "process, to CSV": "process street -o points.csv",
    "process, to a bag": "process street -o clouds",
    "process --snapshot": "process street -o points.npy --snapshot cloud.png",
    "process --profile": "process street -o points.npy --profile profiles.npz",
    "track, from I/Q": "track street -o poses.tum",
    "track, from clouds": "track clouds -o poses.tum",
    "evaluate": "evaluate --scans SIZE",
    "inspect": "inspect street --beam 2000",
    "inspect --all": "inspect street --all",
    "init": "init street.npy --sample-rate 200MS/s --bandwidth 500MHz --chirp-duration 2us",
    "calibrate": "calibrate bent",
    "design": "design --config long_beam.yaml",
    **{f"--method {name}": f"process triangle -o points.csv --method {name}" for name in METHODS},
    "--method tsuchida": "process sinusoid -o points.csv --method tsuchida",
}


def measure() -> Iterator[Row]:
    """Seconds on the clock, after one run that is not timed, in case it has to compile."""
    with tempfile.TemporaryDirectory() as name:
        folders = {size: _write_inputs(Path(name, str(size)), size) for size in (1, _LARGER)}
        lines = {title: f"{line} --overwrite" for title, line in _COMMANDS.items()}
        lines["reproduce --only snr"] = "reproduce -o results --only snr --trials SIZEe-2"
        for title, line in lines.items():
            _, small, large = (
                run_command(line.replace("SIZE", str(size)), folders[size])
                for size in (1, 1, _LARGER)
            )
            cpu = f"CPU {small.cpu_seconds:.2f} and {large.cpu_seconds:.2f} s"
            memory = f"{small.peak_mb:.0f} and {large.peak_mb:.0f} MB"
            detail = f"{large.seconds:5.2f} s for ten times the input; {cpu}; {memory}"
            yield Row(title, small.seconds, "s", detail)
    if importlib.util.find_spec("rclpy"):
        yield Row("demo, to its first cloud", _time_first_cloud(), "s", at_most=5)


def _write_inputs(folder: Path, size: int) -> Path:
    folder.mkdir()
    for name, keys in (_CONFIGS | {"long_beam": _LONG_BEAM.replace("SIZE", str(size))}).items():
        (folder / f"{name}.yaml").write_text(f"/**: {{ros__parameters: {keys}}}")
    for name in _CONFIGS:
        run_command(f"simulate --config {name}.yaml --scans {size} -o {name}", folder)
    # For `init`, the same samples in a file that says nothing of its sensor.
    samples = np.fromfile(folder / "street.sigmf-data", np.int16)
    np.save(folder / "street.npy", samples.reshape(-1, Sensor().samples_per_beam, 2))
    return folder


def _time_first_cloud() -> float:
    command = [sys.executable, "-m", "fmcw_lidar_ros", "demo", "--duration", "0"]
    began = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        times = [time.monotonic() - began for line in demo.stdout or () if FIRST_CLOUD in line]
    if not times:
        raise InputError("the demo gave no cloud")
    return times[0]
