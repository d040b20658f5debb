"""The benchmark's yardsticks do their job, and its scores and its search for a rate are right."""

import dataclasses
import math
from pathlib import Path

import numpy as np
import pytest

from fmcw_lidar_ros import InputError, Sensor
from fmcw_lidar_ros.cli import benchmark
from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.sensor.sensor import to_delay
from fmcw_lidar_ros.simulation.settings import ReceiverSettings
from fmcw_lidar_ros.studies import timing
from fmcw_lidar_ros.studies.beams import EMPTY
from fmcw_lidar_ros.studies.benchmark import child, estimator, node_rates, process, yardsticks
from fmcw_lidar_ros.studies.benchmark.workloads import echo_pairs, workload

FINE = {"lost_scans": 0, "lost_beams": 0, "skipped_beams": 0, "latency_median_ms": 10}


@pytest.mark.parametrize("real", [False, True])
def test_the_tuned_fft_finds_the_highest_bin_of_each_chirp(real):
    pytest.importorskip("pyfftw")
    sensor, beams = workload([10], 40, Sensor(real_valued=real), (2, 50))
    (work,) = yardsticks.tuned_fft(sensor, beams.samples)
    chirps = (beams.samples if real else beams.samples @ [1, 1j]).reshape(40, 2, -1)
    expected = np.abs((np.fft.rfft if real else np.fft.fft)(chirps)).argmax(-1)
    assert work.beams == 32
    np.testing.assert_array_equal(work.run(), expected[:32])


def test_resampling_undoes_the_bend_of_the_sweep():
    sensor = Sensor("triangular", 10e9, 50e-6, 125e6, real_valued=True, reference_delay=83e-9)
    beams = workload([10], 5, sensor, (2, 30), 0, ReceiverSettings(random_nonlinearity=0.02)).beams
    (work,) = yardsticks.resampled_fft(sensor, beams.samples, beams.reference)
    bins = sensor.bandwidth * to_delay(sensor, beams.range)
    np.testing.assert_allclose(work.run(), np.c_[bins, bins], rtol=0.04)


def test_the_score_counts_lost_echoes_and_wrong_points():
    load = workload([25, EMPTY], 8, ranges=(2, 100))
    returns = load.estimating().run()
    assert load.score(returns) == "100.0% found, 0 of 8 wrong"
    spoiled = dataclasses.replace(
        returns,
        velocity=returns.velocity + np.eye(8)[0],
        status=np.where(np.arange(8) % 6 < 3, "valid", "empty"),
    )
    assert load.score(spoiled) == "50.0% found, 3 of 8 wrong"


def test_the_score_counts_each_echo_of_a_beam():
    load = echo_pairs(count=1)
    one, two = (load.estimating(max_echoes=count).run() for count in (1, 2))
    assert load.score(one) == "50.0% found, 0 of 1 wrong"
    assert load.score(two) == "100.0% found, 0 of 1 wrong"


def test_without_pyfftw_the_report_says_so_and_goes_on(monkeypatch, capsys):
    load = workload([25], 16)
    for module in (yardsticks, benchmark):
        monkeypatch.setattr(module, "has_tuned_fft", lambda: False)
    monkeypatch.setattr(timing, "_MOST_ROUNDS", 1)
    rows = lambda: [estimator.against_fft("strong echo", load, math.inf)]  # noqa: E731
    monkeypatch.setitem(benchmark._PARTS, "estimator", rows)
    assert main(["benchmark", "--only", "estimator"]) == 0
    printed = capsys.readouterr().out
    for words in ("kernels use", "pip install pyfftw", "tuned FFT - ", "met", "100.0% found"):
        assert words in printed


def test_a_childs_peak_memory_is_its_own():
    idle, busy = (child.run_python(f"len(b'x' * {size})") for size in (0, 50_000_000))
    assert idle.peak_mb < 50
    assert busy.peak_mb - idle.peak_mb == pytest.approx(50, abs=3)


def test_a_command_that_fails_gives_no_time(tmp_path):
    with pytest.raises(InputError, match="invalid choice: 'moon'"):
        child.run_command("moon", tmp_path)


def test_the_rate_is_read_from_what_process_prints(tmp_path, capsys):
    bag = Path(__file__).parents[1] / "stored" / "by_ros2_bag"
    assert main(["process", str(bag), "-o", str(tmp_path / "points.npy")]) == 0
    printed = capsys.readouterr().err
    assert f"({process._rate(child.Run(0, 0, 0, printed)):,.0f} beams/s)" in printed


@pytest.mark.parametrize("fault", [*FINE])
@pytest.mark.parametrize("capacity", [30e3, 70e3, 130e3, 300e3])
def test_the_search_closes_in_on_the_highest_rate(capacity, fault):
    runs = node_rates.search(100e3, lambda rate: FINE | ({fault: 500} if rate > capacity else {}))
    best = max(rate for rate, found in runs if node_rates.is_carried(found))
    assert capacity / 1.2 < best <= capacity
