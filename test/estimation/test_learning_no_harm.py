"""A flaw of the turns must not be learned as another bandwidth, or as swapped I and Q."""

import dataclasses

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.sensor.ambiguity import nyquist_delay
from fmcw_lidar_ros.sensor.sensor import to_range
from fmcw_lidar_ros.studies.reproduce.cases import Case

RATE = 1e7
FLAWS = {
    "low pass": lambda beams, rng: lfilter(*butter(4, rng.uniform(0.6, 0.9)), beams),
    "high pass": lambda beams, rng: lfilter(*butter(1, 0.03, "high"), beams),
    "jump": lambda beams, rng: np.hstack(
        np.split(beams, 2, axis=1) * np.exp([[[0]], [[1j * rng.uniform(-2, 2)]]])
    ),
    "pulse": lambda beams, rng: np.hstack(
        [
            half + (10 + 10j) * abs(beams).mean() * np.exp(-np.arange(half.shape[1]) / 3)
            for half in np.split(beams, 2, axis=1)
        ]
    ),
    "swap": lambda beams, rng: beams.conj(),
}


def verdicts(flaw, nyquist, rng):
    """On a random sensor whose beats alias from a delay of `nyquist` samples on."""
    chirp, shape = int(rng.integers(300, 1200)), str(rng.choice(["triangular", "sinusoidal"]))
    sensor = Sensor(shape, RATE * chirp / nyquist / 2, chirp / RATE, RATE, linewidth=1e3)
    reach, snr_db = float(to_range(sensor, nyquist_delay(sensor))), rng.uniform(5, 25)
    case = Case(sensor, ranges=(reach / 10, reach / 2), snr_db=(snr_db, snr_db), speed=0.1)
    case = dataclasses.replace(case, max_range=reach)
    beams = case.beams(160, int(rng.integers(1000)))
    flawed = FLAWS[flaw](beams.samples @ [1, 1j], rng)
    return case.judge(beams, case.estimate(beams._replace(samples=flawed)))


@pytest.mark.parametrize("flaw", ["low pass", "high pass", "jump"])
@pytest.mark.parametrize("nyquist", [0.01, 15, 50])
def test_ranges_stay_right(flaw, nyquist, rng):
    for _ in range(4):
        found = verdicts(flaw, nyquist, rng)
        assert found.right.mean() >= 0.85 and found.wrong.mean() <= 0.01


def test_a_pulse_at_the_turns_is_no_imbalance(rng):
    sensor = Sensor("triangular", 4e9, 200 / RATE, RATE, linewidth=1e3)
    case = Case(sensor, ranges=(1, 3), snr_db=(20, 20), speed=0.1, max_range=3.7)
    beams, estimator = case.beams(160), case.estimator()
    estimator.estimate(FLAWS["pulse"](beams.samples @ [1, 1j], rng))
    assert "gain" not in str(estimator.learned)


def test_swapped_channels_give_no_point_where_they_fit_as_well(rng):
    assert not any(verdicts("swap", 10 ** rng.uniform(-3, 0), rng).wrong.any() for _ in range(6))
