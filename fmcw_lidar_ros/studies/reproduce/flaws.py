"""`iff` beside the FFT receiver: on flawed benches, and at the weakest echoes. And wrong points."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fmcw_lidar_ros.plots.progress import with_progress
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.simulation.settings import ReceiverSettings as Flaws
from fmcw_lidar_ros.studies.beams import EMPTY
from fmcw_lidar_ros.studies.reproduce import random_sensors, wrong_points
from fmcw_lidar_ros.studies.reproduce.bench import Bench
from fmcw_lidar_ros.studies.reproduce.sensitivity import (
    HIGHEST_SNR_DB,
    gated,
    needed_snr,
    random_bench,
)
from fmcw_lidar_ros.studies.reproduce.trials import times
from fmcw_lidar_ros.studies.tables import cell, print_table
from fmcw_lidar_ros.studies.verdicts import Verdicts, join, rms


class Row(NamedTuple):
    """A bench gets so many beams at `snr_db` a sample, and as many empty ones."""

    bench: Bench
    snr_db: float = 0.0
    beams: int = 400


def _real(bench: Bench) -> Bench:
    return replace(bench, sensor=replace(bench.sensor, real_valued=True))


SENSORS = {
    "4_ghz_8_us": gated(Sensor("triangular", 4e9, 8e-6, 1e9, linewidth=1e4), 100.0),
    "10_ghz_50_us": gated(Sensor("triangular", 10e9, 50e-6, 125e6, linewidth=1e6), 10.0),
    "30_ghz_500_us": gated(Sensor("triangular", 30e9, 500e-6, 20e6, linewidth=3e5), 5.0),
}
SENSORS |= {f"{name}_real": _real(bench) for name, bench in SENSORS.items()}
_SWING = Flaws(power_swing=12)
ROWS = {
    "none": Row(Bench()),
    "reflection_10_db": Row(Bench(flaws=Flaws(reflection_power=10))),
    "reflection_30_db": Row(Bench(flaws=Flaws(reflection_power=1e3))),
    "reflection_30_db_far": Row(Bench(flaws=Flaws(reflection_power=1e3), ranges=(120.0, 500.0))),
    "reflection_40_db": Row(Bench(flaws=Flaws(reflection_power=1e4))),
    "tone": Row(Bench(flaws=Flaws(tone_power=10))),
    "low_noise": Row(Bench(flaws=Flaws(low_noise_db=30))),
    "roll_off": Row(Bench(flaws=Flaws(roll_off=50e6))),
    "speckle_once": Row(Bench(flaws=Flaws(speckle_changes=1)), 10.0),
    "speckle_four_times": Row(Bench(flaws=Flaws(speckle_changes=4)), 10.0),
    "flicker": Row(Bench(flaws=Flaws(flicker_corner=10e6))),
    "bend": Row(Bench(flaws=Flaws(sweep_nonlinearity=0.005))),
    "trigger_jitter": Row(Bench(flaws=Flaws(trigger_jitter=20e-9))),
    "power_swing": Row(Bench(flaws=_SWING)),
    "power_swing_long_chirp": Row(replace(SENSORS["10_ghz_50_us"], flaws=_SWING), beams=100),
}
ROWS |= {
    f"{name}_real": row._replace(bench=_real(row.bench))
    for name, row in ROWS.items()
    if name != "reflection_30_db_far"  # Past half the reach, one photodiode has mirror images.
}
ROWS |= {
    f"{name}_no_background": Row(replace(ROWS[name].bench, has_background=False, min_range=nearest))
    for name, nearest in (("reflection_30_db", 2.4), ("tone", 0.9), ("low_noise", 2.4))
}
# Every point on these is a ghost.
BEYOND_GATE = {
    "3_ghz_5_us": Bench(
        Sensor("triangular", 3e9, 5e-6, 100e6, linewidth=1e4), ranges=(60.0, 250.0), max_range=50.0
    ),
    "paper": Bench(ranges=(75.0, 590.0), max_range=70.0),
}
_BEYOND_SNR_DB, _BEYOND_BEAMS = (30, 10, 0, -6, -12), 400
RANDOM_SENSORS = 10
_BEAMS, _RANDOM_BEAMS = 100, 60  # At each SNR.
_BATCH = 100
_NAMES = ("fft", "iff")


def run(factor: float, folder: Path) -> dict[str, Any]:
    """All tables of docs/flaws.md."""
    flawed = {name: _compare(ROWS[name], factor) for name in with_progress(ROWS, "Flaws")}
    named = {
        name: needed_snr(SENSORS[name], times(_BEAMS, factor), np.random.default_rng(0))
        for name in with_progress(SENSORS, "Sensors")
    }
    seeds = range(times(RANDOM_SENSORS, factor))
    drawn = [_random_sensor(seed) for seed in with_progress(seeds, "Random sensors")]
    ghosts = {name: _ghosts(bench, factor) for name, bench in BEYOND_GATE.items()}
    _print_flaws(flawed)
    _print_sensitivity(named | {_describe(sensor): sensor for sensor in drawn})
    _print_ghosts(ghosts)
    results = {"benches": flawed, "sensors": named, "random_sensors": drawn, "beyond_gate": ghosts}
    return {"flaws": results | _wrong_points(factor)}


def _wrong_points(factor: float) -> dict[str, Any]:
    scenes = {
        name: wrong_points.shares(row, times(row.beams, factor))
        for name, row in with_progress(wrong_points.ROWS.items(), "Wrong points")
    }
    seeds = with_progress(range(times(random_sensors.SENSORS, factor)), "Flawless sensors")
    flawless = random_sensors.summarize({seed: random_sensors.tally(seed) for seed in seeds})
    wrong_points.print_shares(scenes)
    random_sensors.print_summary(flawless)
    shares = {name: found._asdict() for name, found in scenes.items()}
    return {"wrong_points": shares, "flawless_sensors": flawless}


def _compare(row: Row, factor: float) -> dict[str, dict[str, float]]:
    rng, count = np.random.default_rng(0), times(row.beams, factor)
    receivers = row.bench.receivers(rng)
    lit: dict[str, list[Verdicts]] = {name: [] for name in receivers}
    empty: dict[str, list[Verdicts]] = {name: [] for name in receivers}
    for first in range(0, count, _BATCH):
        for snr_db, verdicts in ((row.snr_db, lit), (EMPTY, empty)):
            beams = row.bench.beams(min(_BATCH, count - first), snr_db, rng)
            for name, receiver in receivers.items():
                verdicts[name].append(row.bench.judge(receiver, beams))
    return {name: _score(join(lit[name]), join(empty[name])) for name in receivers}


def _score(lit: Verdicts, empty: Verdicts) -> dict[str, float]:
    return {
        "beams": len(lit.right),
        "found": lit.right.mean(),
        "wrong": lit.wrong.mean(),
        "false_alarms": empty.wrong.mean(),
        "rmse": rms(lit.range_error[lit.right]),
        "error_over_deviation": rms(lit.error_over_deviation[lit.right]),
    }


def _ghosts(bench: Bench, factor: float) -> list[dict[str, float]]:
    rng, count = np.random.default_rng(0), times(_BEYOND_BEAMS, factor)
    iff = bench.receivers(rng)["iff"]
    return [
        {"snr_db": db, "wrong": iff.estimate(bench.beams(count, db, rng).samples).valid.mean()}
        for db in _BEYOND_SNR_DB
    ]


def _random_sensor(seed: int) -> dict[str, Any]:
    bench = random_bench(seed)
    keys = "bandwidth", "chirp_duration", "sample_rate", "linewidth", "real_valued"
    figures = {key: getattr(bench.sensor, key) for key in keys} | {"max_range": bench.max_range}
    return figures | needed_snr(bench, _RANDOM_BEAMS, np.random.default_rng(seed))


def _describe(sensor: dict[str, Any]) -> str:
    return (
        f"{sensor['bandwidth'] / 1e9:.3g} GHz, {sensor['chirp_duration'] * 1e6:.3g} us, "
        f"{sensor['sample_rate'] / 1e6:.0f} MS/s {'real' if sensor['real_valued'] else 'I/Q'}, "
        f"{sensor['linewidth'] / 1e3:.0f} kHz, to {sensor['max_range']:.3g} m"
    )


def _print_flaws(flawed: dict[str, Any]) -> None:
    header = ["Flaw", "Found", "Wrong", "False alarms", "RMSE, cm", "Error over deviation"]
    rows = []
    for flaw, scores in flawed.items():
        shares = (_pair(scores, key, 100) for key in ("found", "wrong", "false_alarms", "rmse"))
        rows.append([flaw, *shares, cell(scores["iff"]["error_over_deviation"])])
    print_table("Flawed benches, in % of beams: FFT receiver / iff", header, rows)


def _print_sensitivity(sensors: dict[str, Any]) -> None:
    rows = [[name, _pair(s, "snr_db", 1), _pair(s, "wrong", 100)] for name, s in sensors.items()]
    title = f"SNR, up to {HIGHEST_SNR_DB} dB, at which 95% are found: FFT receiver / iff"
    print_table(title, ["Sensor", "dB a sample", "Wrong on the way, %"], rows)


def _print_ghosts(ghosts: dict[str, list[dict[str, float]]]) -> None:
    rows = [[name, *(cell(100 * s["wrong"]) for s in scores)] for name, scores in ghosts.items()]
    header = ["SNR, dB", *map(str, _BEYOND_SNR_DB)]
    print_table("Echoes beyond max_range that iff puts inside it, in %", header, rows)


def _pair(scores: dict[str, Any], key: str, scale: float) -> str:
    return " / ".join(cell(scale * scores[name][key]) for name in _NAMES)
