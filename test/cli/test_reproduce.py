import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.studies.reproduce import bounds, distance, joint, snr, timing, trials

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
    assert found["iff_calibrated"]["300_to_500_m"]["rmse"] < 0.1
    assert found["iff_uncalibrated"]["300_to_500_m"]["within_1_m"] < 0.5


def test_timing_lists_the_papers_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(timing, "ROWS", {k: v for k, v in timing.ROWS.items() if "tsuchida" in k})
    found = reproduce(tmp_path, "timing")["seconds_per_beam"]["sinusoidal"]["tsuchida"]
    assert found["paper_joint"] == pytest.approx(0.18e-3)
    assert found["joint"] > 0


def test_workers_give_the_same_outcome(monkeypatch):
    trial = trials.Trial(Sensor(), "periodogram", 10, ranges=(5.0, 100.0))
    alone = trials.run_trials([trial])[trial]
    monkeypatch.setattr(trials, "_LEAST_COST_FOR_A_POOL", 0.0)
    np.testing.assert_array_equal(trials.run_trials([trial])[trial], alone)


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"version": 2}', "version"), ("[1]", "not written by"), ("{", "not written by")],
)
def test_leaves_other_results_alone(tmp_path, capsys, text, message):
    (tmp_path / "results.json").write_text(text)
    assert main(["reproduce", "-o", str(tmp_path)]) == 1
    assert message in capsys.readouterr().err
    assert (tmp_path / "results.json").read_text() == text
