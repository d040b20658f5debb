import numpy as np
import pytest

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.estimation.bounds import root_mean_mcrb

RADAR = "{bandwidth: 250e6, chirp_duration: 1e-3, sample_rate: 50e3, wavelength: 0.0125}"


@pytest.fixture(autouse=True)
def fewer_ranges(monkeypatch, tmp_path):
    monkeypatch.setattr("fmcw_lidar_ros.cli.design._SAMPLES_IN_ALL", 1000)
    monkeypatch.chdir(tmp_path)


def design(tmp_path, sensor, *options):
    (tmp_path / "sensor.yaml").write_text(f"/**:\n  ros__parameters:\n    sensor: {sensor}\n")
    return main(["design", "--config", "sensor.yaml", *options])


def test_prints_reach_and_bounds(tmp_path, capsys):
    assert design(tmp_path, "{modulation: sinusoidal}", "--snr-db", "30") == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "iff 599.6 m, +-77.5 m/s" in text
    assert "tsuchida 38.43 m" in text
    assert "periodogram no: periodogram needs a triangular sweep" in text
    printed = float(text.split("approximation) sinusoidal ")[1].split()[0]) / 1e3
    expected = root_mean_mcrb(Sensor("sinusoidal"), np.arange(1.0, 600.0, 5), 1e3)
    assert printed == pytest.approx(expected, rel=0.01)
    assert (tmp_path / "design.png").read_bytes().startswith(b"\x89PNG")


def test_warns_of_an_ambiguous_sweep(tmp_path, capsys):
    assert design(tmp_path, RADAR, "-o", "radar.svg") == 0
    assert "cannot tell apart ranges that differ by 14.99 m" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--snr-db", "nan"], "--snr-db"),
        (["-o", "a.doc"], "must end in"),
        (["-o", "a.png"], "exists"),
    ],
)
def test_bad_options(tmp_path, capsys, options, message):
    (tmp_path / "a.png").touch()
    assert design(tmp_path, "{periods: 1}", *options) == 1
    assert message in capsys.readouterr().err
