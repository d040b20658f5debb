import numpy as np
import pytest
from PIL import Image

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.estimation.bounds import root_mean_mcrb

RADAR = "{bandwidth: 250e6, chirp_duration: 1e-3, sample_rate: 50e3, wavelength: 0.0125}"


@pytest.fixture(autouse=True)
def fewer_ranges(monkeypatch, tmp_path):
    monkeypatch.setattr("fmcw_lidar_ros.cli.design._SAMPLES_IN_ALL", 1000)
    monkeypatch.setattr("fmcw_lidar_ros.studies.link_range._SAMPLES", 30_000)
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


def test_only_our_own_picture_is_drawn_over_unasked(tmp_path, capsys):
    Image.new("L", (1, 1)).save("design.png")
    assert design(tmp_path, RADAR) == 1 and "design.png exists" in capsys.readouterr().err
    assert (tmp_path / "design.png").stat().st_size < 100
    assert design(tmp_path, RADAR, "--overwrite") == design(tmp_path, RADAR) == 0


def test_warns_of_an_ambiguous_sweep(tmp_path, capsys):
    assert design(tmp_path, RADAR, "-o", "radar.svg") == 0
    assert "cannot tell apart ranges that differ by 14.99 m" in capsys.readouterr().err


def test_one_ramp_gives_bounds_for_still_targets_only(tmp_path, capsys):
    assert design(tmp_path, "{modulation: sawtooth, periods: 0.5, real_valued: true}") == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "iff 59.96 m, still targets only" in text
    assert "Range resolution 602.6 mm" in text
    assert "Each 1 m/s then shifts a range by 773.7 mm" in text
    assert "m/s" not in text.split("Standard deviations")[1]


def test_real_samples_have_the_bounds_of_iq_at_half_the_snr(tmp_path, capsys, monkeypatch):
    def table(sensor, snr):
        options = "--snr-db", str(10 * np.log10(snr))
        assert design(tmp_path, f"{sensor}\n    max_range: 70.0", *options) == 0
        return capsys.readouterr().out.split("Standard deviations")[1].splitlines()[1:6]

    for slow in ("draw_design", "_print_means", "_print_link"):
        monkeypatch.setattr(f"fmcw_lidar_ros.cli.design.{slow}", lambda *_: None)
    assert table("{real_valued: true}", 20) == table("{periods: 1}", 10)


def test_a_reference_takes_the_phase_noise_out_of_the_bounds(tmp_path, capsys):
    def table(sensor):
        assert design(tmp_path, f"{sensor}\n    max_range: 70.0") == 0
        return capsys.readouterr().out.split("Standard deviations")[1].splitlines()[:6]

    assert table("{reference_delay: 8e-8}") == table("{linewidth: 0}") != table("{periods: 1}")
    assert design(tmp_path, "{reference_delay: 4.5e-7}") == 1
    assert "the reference is aliased" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--snr-db", "nan"], "--snr-db"),
        (["--reflectivity", "10"], "write 10% as 0.1"),
        (["-o", "a.doc"], "must end in"),
        (["-o", "a.png"], "exists"),
    ],
)
def test_bad_options(tmp_path, capsys, options, message):
    (tmp_path / "a.png").touch()
    assert design(tmp_path, "{periods: 1}", *options) == 1
    assert message in capsys.readouterr().err


def test_the_range_for_a_reflectivity_follows_the_link_budget(tmp_path, capsys):
    link = "{periods: 1}\n    link: {transmit_power: 0.002}"
    assert design(tmp_path, link, "--reflectivity", "0.05", "0.2") == 0
    lines = capsys.readouterr().out.split("Reflectivity ")[1:]
    dark, bright = (float(line.split()[1]) for line in lines)
    assert bright == pytest.approx(2 * dark, rel=0.15)
    # Speckle leaves a tenth of the beams 10 dB down, and echoes are found from about -13 dB.
    assert -5 < float(lines[0].split()[4]) < -1
