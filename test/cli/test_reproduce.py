import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.sensor.sensor import to_delay, to_doppler
from fmcw_lidar_ros.simulation.settings import ReceiverSettings
from fmcw_lidar_ros.studies.reproduce import (
    bounds,
    distance,
    flaws,
    joint,
    random_sensors,
    snr,
    timing,
    trials,
    wrong_points,
)
from fmcw_lidar_ros.studies.reproduce.bench import Bench
from fmcw_lidar_ros.studies.reproduce.cases import Case
from fmcw_lidar_ros.studies.reproduce.fft_receiver import FftReceiver
from fmcw_lidar_ros.studies.reproduce.sensitivity import random_bench

FROZEN = Path(__file__).parents[1] / "stored" / "results_v1.json"


def reproduce(folder, study):
    assert main(["reproduce", "-o", str(folder), "--only", study, "--trials", "0.01"]) == 0
    return json.loads((folder / "results.json").read_text())


def test_bounds_join_earlier_results(tmp_path, monkeypatch):
    monkeypatch.setattr(bounds, "PAPER", {"triangular": bounds.PAPER["triangular"]})
    shutil.copy(FROZEN, tmp_path / "results.json")
    results = reproduce(tmp_path, "bounds")
    expected = {"triangular": 0.05362}
    assert results["root_mean_mcrb"] == pytest.approx(expected, rel=0.01)
    assert results["seconds_per_beam"] == json.loads(FROZEN.read_text())["seconds_per_beam"]
    assert {path.name for path in tmp_path.glob("*.png")} == {"mcrb.png", "crb.png"}


def test_distance(tmp_path, monkeypatch):
    monkeypatch.setattr(distance, "SETTINGS", {"2us": (2e-6, 1)})
    found = reproduce(tmp_path, "distance")["distance"]["triangular_2us"]
    assert found["iff_paper"]["within_1_m"] == 1.0
    assert found["periodogram"]["within_1_m"] == pytest.approx(0.193, abs=0.05)
    assert (tmp_path / "distance.png").exists()


def test_joint(tmp_path, monkeypatch):
    monkeypatch.setattr(joint, "SETTINGS", {"200msps": (500e6, 200e6)})
    monkeypatch.setattr(joint, "CELLS", {"lorentzian": ((50, 40),)})
    found = reproduce(tmp_path, "joint")["joint"]["triangular_200msps"]["lorentzian"]
    assert (found["good_inside"], found["good_outside"]) == (1.0, 0.0)


def test_snr(tmp_path, monkeypatch):
    monkeypatch.setattr(snr, "BEAMS", {("triangular", "periodogram"): 500})
    found = reproduce(tmp_path, "snr")["snr"]["triangular"]["periodogram"]
    assert (found[0]["within_1_m"], found[0]["rmse"], found[-1]["within_1_m"]) == (0.0, None, 1.0)


def test_calibration(tmp_path):
    found = reproduce(tmp_path, "calibration")["calibration"]
    assert found["iff_calibrated"]["300_to_500_m"]["rmse"] < 0.07
    assert found["iff_uncalibrated"]["300_to_500_m"]["within_1_m"] < 0.1


def test_timing_lists_the_papers_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(timing, "ROWS", {k: v for k, v in timing.ROWS.items() if "tsuchida" in k})
    found = reproduce(tmp_path, "timing")["seconds_per_beam"]["sinusoidal"]["tsuchida"]
    assert found["paper_joint"] == pytest.approx(0.18e-3)
    assert found["joint"] > 0


def test_workers_give_the_same_outcome(monkeypatch):
    trial = trials.Trial(Sensor(), "periodogram", 10, ranges=(5.0, 100.0))
    alone = trials.run_trials([trial])[trial]
    monkeypatch.setattr(trials, "_LEAST_COST_FOR_A_POOL", 0.0)
    np.testing.assert_equal(trials.run_trials([trial])[trial], alone)


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"version": 2}', "version"), ("[1]", "not written by"), ("{", "not written by")],
)
def test_leaves_other_results_alone(tmp_path, capsys, text, message):
    (tmp_path / "results.json").write_text(text)
    assert main(["reproduce", "-o", str(tmp_path)]) == 1
    assert message in capsys.readouterr().err
    assert (tmp_path / "results.json").read_text() == text


def test_flaws(tmp_path, monkeypatch):
    monkeypatch.setattr(flaws, "ROWS", {"none": flaws.ROWS["none"]._replace(beams=5000)})
    monkeypatch.setattr(flaws, "SENSORS", {})
    monkeypatch.setattr(flaws, "random_bench", lambda seed: Bench(max_range=60.0))
    monkeypatch.setattr(wrong_points, "ROWS", {"plain": wrong_points.Row(Case())})
    monkeypatch.setattr(random_sensors, "random_case", lambda seed: Case())
    found = reproduce(tmp_path, "flaws")["flaws"]
    assert found["wrong_points"] == {"plain": {"right": 1, "wrong": 0, "ambiguous": 0, "open": 0}}
    assert found["flawless_sensors"]["iq"] == {"wrong": 0, "found": 1, "open": 0}
    for scores in found["benches"]["none"].values():
        assert (scores["found"], scores["wrong"], scores["false_alarms"]) == (1, 0, 0)
    assert found["benches"]["none"]["iff"]["error_over_deviation"] == pytest.approx(1, abs=0.3)
    for name in ("fft", "iff"):
        assert all(-14 <= sensor[name]["snr_db"] <= -7 for sensor in found["random_sensors"])


@pytest.mark.parametrize("real", [False, True])
def test_the_fft_receiver_sees_through_its_background_at_its_false_alarm_rate(real, rng):
    coloured = ReceiverSettings(low_noise_db=30, tone_power=10, tone_frequency=95e6)
    bench = Bench(Sensor(real_valued=real), coloured)
    receiver = FftReceiver(
        bench.sensor, bench.beams(400, -np.inf, rng).samples, false_alarm_rate=0.01
    )
    assert bench.judge(receiver, bench.beams(100, 0.0, rng)).right.all()
    alarms = bench.judge(receiver, bench.beams(2000, -np.inf, rng))
    assert 0 < alarms.wrong.mean() <= 0.01


def test_no_beat_of_a_random_sensor_aliases():
    for bench in map(random_bench, range(50)):
        sensor = bench.sensor
        beat = to_delay(sensor, bench.max_range) * sensor.bandwidth / sensor.chirp_duration
        assert beat + to_doppler(sensor, bench.speed) < sensor.sample_rate / 2
        assert 4000 <= sensor.samples_per_beam <= 100_000
