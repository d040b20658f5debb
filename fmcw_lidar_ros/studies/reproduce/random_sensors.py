"""Wrong points and lost echoes on seeded flawless sensors of every kind, at every SNR."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fmcw_lidar_ros.sensor.ambiguity import separates_velocity, sweep_space
from fmcw_lidar_ros.sensor.sensor import Sensor, chirps_per_period, to_delay
from fmcw_lidar_ros.studies.beams import Beams
from fmcw_lidar_ros.studies.reproduce.cases import Case
from fmcw_lidar_ros.studies.tables import print_table
from fmcw_lidar_ros.studies.verdicts import Flags

SENSORS, BEAMS = 100, 200
MOST_WRONG = 0.002  # Of points.
LEAST_FOUND = {"iq": 0.995, "real": 0.985}  # Of clear echoes.

# Seeds take these in turn, and each round is I/Q or real in turn. Most lidars sweep a triangle.
_SWEEPS = ("triangular", "sinusoidal", "sawtooth", "triangular", "smooth_stair", "lopsided")
_PERIODS = (1, 1, 1, 1, 0.75, 1.5, 2, 3)
_RISING = (0.6, 0.85)  # The share of its period in which a lopsided triangle rises.
# Limits of draws that are uniform in the logarithm.
_SAMPLES, _SAMPLE_RATE = (200, 20_000), (20e6, 1e9)
_SPAN = (1.0, 50.0)  # The bandwidth over the sample rate; the paper's is 2.5.
_GATE = (0.05, 0.8)  # Of the ranges that the sensor tells apart.
_PHASE_VARIANCE = (0.01, 2.5)  # Of the farthest echo, rad^2; the paper's is 2.5 at its reach.
_WIDEST_LINE = 0.01  # Of the sample rate.
_OFFSET_CHANCE, _OFFSET = 0.25, (0.05, 0.25)  # The offset is a share of the sample rate.
_GATE_CHANCE = 0.5
_TARGETS = (0.02, 0.95)  # Shares of the gate, or of the ranges that the sensor tells apart.
_ROAD_SPEED, _DOPPLER_SHARE = 30.0, 0.4  # The paper's sensor has this share of `max_velocity`.
# The SNR of a whole beam. The paper's sensor finds most echoes from 17 dB, or -12 dB a sample.
_FAINTEST_DB, _CLEAR_DB = 11.0, 27.0
_STRONGEST_DB = 30.0  # In one sample.


class Tally(NamedTuple):
    """Counts of beams. A clear echo is 10 dB above the detection limit."""

    points: int
    wrong: int
    clear: int
    clear_found: int
    """Clear echoes that gave a point, right or wrong."""
    clear_open: int

    def shares(self) -> dict[str, float]:
        """`wrong` is a share of points, and `found` and `open` are shares of clear echoes."""
        points, clear = self.points or math.nan, self.clear or math.nan
        found, lost = self.clear_found / clear, self.clear_open / clear
        return {"wrong": self.wrong / points, "found": found, "open": lost}


def random_case(seed: int) -> Case:
    """A sensor, perhaps a gate, and targets that the sensor can tell apart."""
    rng = np.random.default_rng(seed)
    sensor = _random_sensor(seed, rng)
    reach = sweep_space(sensor).range
    gate = reach * _log_uniform(_GATE, rng) if rng.random() < _GATE_CHANCE else None
    near, far = (share * (gate or reach) for share in _TARGETS)
    linewidth = _log_uniform(_PHASE_VARIANCE, rng) / (2 * math.pi * float(to_delay(sensor, far)))
    moving = separates_velocity(sensor) and sensor.modulation != "sawtooth"
    return Case(
        dataclasses.replace(sensor, linewidth=min(linewidth, _WIDEST_LINE * sensor.sample_rate)),
        ranges=(near, far),
        snr_db=(_FAINTEST_DB - _gain_db(sensor), _STRONGEST_DB),
        speed=min(_ROAD_SPEED, _DOPPLER_SHARE * sensor.max_velocity) if moving else 0.0,
        max_range=gate,
        distance_only=not moving,
    )


def _is_clear(case: Case, beams: Beams) -> Flags:
    return np.asarray(beams.snr_db[:, 0] + _gain_db(case.sensor) >= _CLEAR_DB)


def tally(seed: int) -> Tally:
    """What `iff` makes of the beams of `random_case(seed)`."""
    case = random_case(seed)
    beams = case.beams(BEAMS, seed)
    verdicts, clear = case.judge(beams, case.estimate(beams)), _is_clear(case, beams)
    points = verdicts.right | verdicts.wrong
    counted = points, verdicts.wrong, clear, clear & points, clear & verdicts.open
    return Tally(*(int(flags.sum()) for flags in counted))


def summarize(tallies: Mapping[int, Tally]) -> dict[str, Any]:
    """From tallies by seed to the shares of all I/Q sensors, of all real ones, and of each."""
    pooled = {
        kind: _total(each for seed, each in tallies.items() if _is_real(seed) == (kind == "real"))
        for kind in LEAST_FOUND
    }
    sensors = [
        {"seed": seed, "sensor": _describe(seed), **each.shares()} for seed, each in tallies.items()
    ]
    return {kind: total.shares() for kind, total in pooled.items()} | {"sensors": sensors}


def print_summary(summary: Mapping[str, Any]) -> None:
    """Print what `summarize` gives."""
    named = {
        f"All {kind}; at most {100 * MOST_WRONG:g} wrong, at least {100 * least:g} found": (
            summary[kind]
        )
        for kind, least in LEAST_FOUND.items()
    }
    named |= {
        f"{each['seed']}: {each['sensor']}": each
        for each in summary["sensors"]
        if each["wrong"] > 0
    }
    rows = [
        [name, *(f"{100 * shares[key]:.2f}" for key in ("wrong", "found", "open"))]
        for name, shares in named.items()
    ]
    header = ["Sensors", "Wrong, % of points", "Found, % of clear echoes", "Open, % of those"]
    print_table("Random flawless sensors, and each that gave a wrong point", header, rows)


def _describe(seed: int) -> str:
    case = random_case(seed)
    sensor = case.sensor
    parts = [
        f"{'real' if sensor.real_valued else 'I/Q'} {_SWEEPS[seed % len(_SWEEPS)]}",
        f"{sensor.samples_per_beam} samples",
        f"{sensor.periods:g} periods",
        f"B/fs {sensor.bandwidth / sensor.sample_rate:.1f}",
    ]
    parts += ["offset"] if sensor.frequency_offset else []
    parts += ["gate"] if case.max_range else []
    parts += ["still"] if case.distance_only else []
    return ", ".join(parts)


def _random_sensor(seed: int, rng: np.random.Generator) -> Sensor:
    sweep, periods = _SWEEPS[seed % len(_SWEEPS)], float(rng.choice(_PERIODS))
    samples, rate, span = (_log_uniform(limits, rng) for limits in (_SAMPLES, _SAMPLE_RATE, _SPAN))
    period, bandwidth = round(samples) / periods / rate, span * rate
    lopsided = [(0, 0), (rng.uniform(*_RISING) * period, bandwidth), (period, 0)]
    chirps = 2 if sweep == "lopsided" else chirps_per_period(Sensor(sweep))
    return Sensor(
        lopsided if sweep == "lopsided" else sweep,
        bandwidth,
        period / chirps,
        rate,
        periods=periods,
        real_valued=_is_real(seed),
        frequency_offset=rate * rng.uniform(*_OFFSET) if rng.random() < _OFFSET_CHANCE else 0.0,
    )


def _is_real(seed: int) -> bool:
    return seed // len(_SWEEPS) % 2 == 1


def _gain_db(sensor: Sensor) -> float:
    """The SNR of a beam over that of a sample. Two real samples count as one of I/Q."""
    return 10 * math.log10(sensor.samples_per_beam / (2 if sensor.real_valued else 1))


def _log_uniform(limits: tuple[float, float], rng: np.random.Generator) -> float:
    return math.exp(rng.uniform(*np.log(limits)))


def _total(tallies: Iterable[Tally]) -> Tally:
    return Tally(*map(sum, zip(Tally(0, 0, 0, 0, 0), *tallies, strict=True)))
