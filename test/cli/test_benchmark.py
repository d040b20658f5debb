"""The benchmark's yardsticks do their job, and its scores and its search for a rate are right."""

import dataclasses
import math

import numpy as np
import pytest

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.cli import benchmark
from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.sensor.sensor import to_delay
from fmcw_lidar_ros.studies.benchmark import estimator, node_rates, timing, yardsticks
from fmcw_lidar_ros.studies.benchmark.beams import EMPTY, echo_pairs, random_beams

FINE = {"lost_scans": 0, "lost_beams": 0, "skipped_beams": 0, "latency_median_ms": 10}


@pytest.mark.parametrize("real", [False, True])
def test_the_tuned_fft_finds_the_highest_bin_of_each_chirp(real):
    pytest.importorskip("pyfftw")
    beams = random_beams(Sensor(real_valued=real), 40, 50, [10.0])
    (work,) = yardsticks.tuned_fft(beams.sensor, beams.samples)
    chirps = (beams.samples if real else beams.samples @ [1, 1j]).reshape(40, 2, -1)
    expected = np.abs((np.fft.rfft if real else np.fft.fft)(chirps)).argmax(-1)
    assert work.beams == 32
    np.testing.assert_array_equal(work.run(), expected[:32])


def test_resampling_undoes_the_bend_of_the_sweep():
    sensor = Sensor("triangular", 10e9, 50e-6, 125e6, real_valued=True, reference_delay=83e-9)
    beams = random_beams(sensor, 5, 30, [10.0], speed=0)
    (work,) = yardsticks.resampled_fft(sensor, beams.samples, beams.reference)
    bins = sensor.bandwidth * to_delay(sensor, beams.range)
    np.testing.assert_allclose(work.run(), np.c_[bins, bins], rtol=0.04)


def test_the_score_counts_lost_echoes_and_wrong_points():
    beams = random_beams(Sensor(), 8, 100, [25.0, EMPTY])
    returns = Estimator(beams.sensor).estimate(beams.samples)
    assert beams.score(returns) == "100.0% found, 0 of 8 wrong"
    spoiled = dataclasses.replace(
        returns,
        velocity=returns.velocity + np.eye(8)[0],
        status=np.where(np.arange(8) % 6 < 3, "valid", "empty"),
    )
    assert beams.score(spoiled) == "50.0% found, 3 of 8 wrong"


def test_the_score_counts_each_echo_of_a_beam():
    beams = echo_pairs(Sensor(), 1)
    one, two = (Estimator(beams.sensor, max_echoes=n).estimate(beams.samples) for n in (1, 2))
    assert beams.score(one) == "50.0% found, 0 of 1 wrong"
    assert beams.score(two) == "100.0% found, 0 of 1 wrong"


def test_without_pyfftw_the_report_says_so_and_goes_on(monkeypatch, capsys):
    beams = random_beams(Sensor(), 16, 100, [25.0])
    for module in (yardsticks, benchmark):
        monkeypatch.setattr(module, "has_tuned_fft", lambda: False)
    monkeypatch.setattr(timing, "_MOST_ROUNDS", 1)
    rows = lambda: [estimator.against_fft("strong echo", beams, math.inf, 1)]  # noqa: E731
    monkeypatch.setitem(benchmark._SPEED_PARTS, "estimator", rows)
    assert main(["benchmark", "--only", "estimator"]) == 0
    printed = capsys.readouterr().out
    for words in ("kernels use", "pip install pyfftw", "tuned FFT - ", "100.0% found"):
        assert words in printed


@pytest.mark.parametrize("fault", [*FINE])
@pytest.mark.parametrize("capacity", [30e3, 70e3, 130e3, 300e3])
def test_the_search_closes_in_on_the_highest_rate(capacity, fault):
    runs = node_rates.search(100e3, lambda rate: FINE | ({fault: 500} if rate > capacity else {}))
    best = max(rate for rate, found in runs if node_rates.is_carried(found))
    assert capacity / 1.2 < best <= capacity
