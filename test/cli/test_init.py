import dataclasses
import io
import shlex
from pathlib import Path

import numpy as np
import pytest
import soundfile

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.simulation.echo import synthesize, synthesize_channels
from fmcw_lidar_ros.studies.reproduce.hidden import try_bench

STORED = Path(__file__).parents[1] / "stored"
PAPER = ["--sample-rate", "200MS/s", "--bandwidth", "500MHz"]
RAMP = Sensor("sawtooth", 4e9, 40e-6, 100e6, real_valued=True, reference_delay=2e-7)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow(capsys):
    """Run the command that init suggests, and give its rows."""
    words = shlex.split(capsys.readouterr().out.split("Next: fmcw-lidar ")[1])
    assert main(words) == 0
    return np.atleast_1d(np.genfromtxt("ranges.csv", delimiter=",", names=True))


def save_ramp(rng):
    signal, reference = synthesize_channels(RAMP, [[6.0, 11.0]], 0.0, [[15.0, 9.0]], rng, 0.02)
    np.savetxt("a.txt", reference[0])
    np.savetxt("b.txt", signal[0])
    np.savetxt("comparator.txt", reference[0] > 0)


def test_without_a_capture_it_writes_the_defaults_once(capsys):
    assert main(["init", "--bandwidth", "2GHz"]) == 0
    assert load_config("lidar.yaml") == load_config(None, {"sensor.bandwidth": 2e9})
    assert len(Path("lidar.yaml").read_text().splitlines()) < 25
    assert main(["init"]) == 1
    assert "lidar.yaml exists" in capsys.readouterr().err


def test_measures_chirp_trigger_swap_and_linewidth(capsys, rng):
    sensor = Sensor(trigger_delay=3.1e-7, linewidth=4e5)
    distance = rng.uniform(15, 50, 40)
    iq = synthesize(sensor, distance, rng.uniform(-5, 5, 40), 15.0, rng)
    np.save("beams.npy", iq.conj().T)
    assert main(["init", "beams.npy", *PAPER]) == 0
    found = load_config("lidar.yaml").sensor
    assert (found.modulation, found.chirp_duration, found.swap_iq) == ("triangular", 2e-6, True)
    assert found.trigger_delay == pytest.approx(3.1e-7, abs=3e-9)
    assert found.linewidth == pytest.approx(4e5, rel=0.3)
    assert follow(capsys)["range"] == pytest.approx(distance, abs=0.3)


def test_one_edit_fills_in_what_it_cannot_know(capsys, rng):
    save_ramp(rng)
    assert main(["init", "a.txt", "b.txt", "-o", "config/ramp.yaml"]) == 0
    path, said = Path("config/ramp.yaml"), capsys.readouterr().out
    assert main(["process", "b.txt", "--config", str(path), "-o", "early.csv"]) == 1
    assert "has no value" in capsys.readouterr().err
    text = path.read_text()
    assert text.count("# NEEDED") == 4
    for key in ("bandwidth", "chirp_duration", "sample_rate", "reference_delay"):
        text = text.replace(f"  {key}: ", f"  {key}: {getattr(RAMP, key)}")
    path.write_text(text)
    print(said)
    assert follow(capsys)["range"] == pytest.approx([6.0], abs=0.01)


def test_a_terminal_is_asked_until_the_answer_is_a_value(capsys, monkeypatch, rng):
    save_ramp(rng)
    answers = io.StringIO("100 MS/s\nwide\n4 GHz\n200 ns\n40 us\n")
    monkeypatch.setattr(answers, "isatty", lambda: True)
    monkeypatch.setattr("sys.stdin", answers)
    assert main(["init", "a.txt", "b.txt", "comparator.txt"]) == 0
    found = load_config("lidar.yaml").sensor
    assert dataclasses.replace(found, linewidth=RAMP.linewidth) == RAMP
    assert follow(capsys)["range"] == pytest.approx([6.0, 11.0], abs=0.01)


def test_bare_clipped_pairs_with_a_reflection(capsys, rng):
    distance = np.column_stack([np.full(40, 3.0), rng.uniform(20, 50, 40)])
    iq = synthesize(Sensor(), distance, [0.0, 2.0], [18.0, 12.0], rng).view(np.float32)
    np.clip(100 * iq, -950, 950).astype("<i2").tofile("beams.bin")
    assert main(["init", "beams.bin", *PAPER]) == 0
    text = Path("lidar.yaml").read_text()
    assert "signal is clipped" in text
    assert "one echo at 3.0" in text
    assert np.median(np.abs(follow(capsys)["range"] - distance[:, 1])) < 0.1


def test_a_recording_that_describes_itself_is_read(capsys):
    assert main(["init", str(STORED / "by_ros2_bag")]) == 0
    assert "# read: from the capture" in Path("lidar.yaml").read_text()
    assert np.isfinite(follow(capsys)["range"]).any()


def test_noise_gives_no_measured_sweep(capsys, rng):
    np.save("noise.npy", rng.normal(size=(40, 800)))
    assert main(["init", "noise.npy", *PAPER]) == 0
    assert "NEEDED   sensor.chirp_duration" in capsys.readouterr().out


def test_a_broad_lasers_noise_is_neither_a_turn_nor_a_second_echo(capsys, rng):
    sensor = Sensor("sawtooth", 1e11, 1e-5, 5e9, linewidth=4e7, periods=0.2, real_valued=True)
    np.save("beams.npy", synthesize(sensor, [5.0] * 24, 0.0, 30.0, rng).real)
    words = ["init", "beams.npy", "--sample-rate", "5GS/s", "--bandwidth", "100GHz", "--overwrite"]
    assert main(words) == 0
    assert "NEEDED   sensor.chirp_duration" in capsys.readouterr().out
    assert main([*words, "--chirp-duration", "10us"]) == 0
    assert follow(capsys)["range"] == pytest.approx([5.0] * 24, abs=0.1)


def test_finds_the_trigger_by_echoes_that_alias(capsys, rng):
    distance = rng.uniform(70, 140, 24)
    np.save("beams.npy", synthesize(Sensor(trigger_delay=5e-7), distance, 5.0, 15.0, rng))
    assert main(["init", "beams.npy", *PAPER]) == 0
    assert follow(capsys)["range"] == pytest.approx(distance, abs=0.3)


def test_a_can_radars_sound_file(capsys, rng):
    sensor = Sensor("triangular", 330e6, 0.02, 44100.0, 0.125, 1.0, periods=12, real_valued=True)
    beat = synthesize(sensor, [25.0], 0.0, 15.0, rng)[0].real
    sync = (np.arange(len(beat)) % 1764 < 882) - 0.5
    soundfile.write("can.wav", np.column_stack([sync, beat / np.ptp(beat)])[333:], 44100)
    assert main(["init", "can.wav", "--bandwidth", "330MHz", "--wavelength", "0.125"]) == 0
    assert follow(capsys)["range"] == pytest.approx([25.0] * 11, abs=0.05)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["flat.npy"], "no channel holds a beat"),
        (["missing.csv"], "missing.csv"),
        (["--bandwidth", "wide"], "--bandwidth must be a finite number"),
        (["noise.npy", *PAPER, "--chirp-duration", "2ns"], "0.4 samples a chirp"),
        (["--modulation", "square"], "not one of"),
        (["-o", "flat.npy", "--overwrite"], "must end in .yaml"),
    ],
)
def test_bad_input(capsys, rng, words, message):
    np.save("noise.npy", rng.normal(size=4000))
    np.save("flat.npy", np.ones(4000))
    assert main(["init", *words]) == 1
    assert message in capsys.readouterr().err
    assert not Path("lidar.yaml").exists()


@pytest.mark.parametrize("seed", [1, 3, 19, 1009, 1108, 1274])
def test_hidden_benches(seed):
    result = try_bench(seed)
    assert result["init"] >= 0.9 * result["true_config"] > 20
    assert result["wrong"] == 0
    assert result["mismeasured"] == []
