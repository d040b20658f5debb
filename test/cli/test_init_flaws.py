"""`init` and `process` on captures with measured benches' flaws, made without the simulator."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT
from fmcw_lidar_ros.survey.starts import mirror_axis

RADAR = "--sample-rate 200kS/s --bandwidth 240MHz --chirp-duration 1ms --wavelength 12.44mm"
RANGES = np.linspace(8, 4, 32)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def beat(frequency, distance, phase=0.0):
    return np.exp(1j * (4 * np.pi * frequency * distance / SPEED_OF_LIGHT + phase))


def triangle(samples, chirp):
    return 1 - abs(np.arange(samples) / chirp % 2 - 1)


def receding(rng):
    doppler = 4 * np.pi * 1.5 * np.arange(400) / 2e5 / 12.44e-3
    return beat(240e6 * triangle(400, 200), RANGES[:, None], doppler + rng.uniform(0, 7, (32, 1)))


def init(capsys, words):
    assert main(["init", *words.split()]) == 0
    said = capsys.readouterr().out
    return load_config("lidar.yaml"), said


def process(said):
    assert main(shlex.split(said.split("Next: fmcw-lidar ")[1])) == 0
    return np.atleast_1d(np.genfromtxt("ranges.csv", delimiter=",", names=True))


def test_a_triangle_with_a_sync_is_no_sawtooth_under_leak_and_clutter(capsys, rng):
    frequency, turn = 140e6 * triangle(36000, 900), 2 * np.pi * np.arange(36000) / 1800
    signal = 0.15 * np.sin(turn) - 0.17 * np.cos(2 * turn + 0.4) + rng.normal(0, 3e-4, 36000)
    signal += sum(
        0.003 * beat(frequency, r, rng.uniform(0, 7)).real for r in rng.uniform(15, 60, 20)
    )
    np.savez("can.npz", signal=signal, sync=np.arange(36000) % 1800 < 900.0)
    config, _ = init(capsys, "can.npz --sample-rate 44100 --bandwidth 140MHz --wavelength 0.125")
    assert (config.sensor.modulation, config.sensor.trigger_delay) == ("triangular", 0)
    assert config.sensor.chirp_duration == pytest.approx(900 / 44100)
    assert config.sensor.linewidth < 44100 / 1000


def test_a_ramp_a_row_gets_no_trigger(capsys, rng):
    frequency = 1e9 * np.arange(128) / 128
    echoes = [(1, 0.14, 1), (0.3, 0.42, 2), (0.32, 2.08, 0), (0.14, 2.64, 1)]
    row = sum(size * beat(frequency, r, phase).real for size, r, phase in echoes)
    np.save("rows.npy", row + 3 * np.exp(-np.arange(128) / 20) + rng.normal(0, 7e-3, (64, 128)))
    config, _ = init(capsys, "rows.npy --sample-rate 128kS/s --bandwidth 1GHz --chirp-duration 1ms")
    assert (config.sensor.modulation, config.sensor.trigger_delay) == ("sawtooth", 0)


def test_two_periods_of_a_reference_give_the_chirp(capsys, rng):
    level = triangle(16384, 3750)
    signal, reference = (
        (0.1 + 0.9 * level) * beat(1.66e9 * level, r).real + rng.normal(0, 0.01, 16384)
        for r in (5.0, SPEED_OF_LIGHT * 113e-9)
    )
    np.savez("few.npz", signal=signal, ref=reference)
    words = "few.npz --sample-rate 125MS/s --bandwidth 1.66GHz --reference-delay 226ns"
    config, said = init(capsys, words)
    assert config.sensor.modulation == "triangular"
    assert config.sensor.chirp_duration == pytest.approx(30e-6, rel=2e-3)
    assert process(said)["range"] == pytest.approx(5.0, abs=0.01)


@pytest.mark.parametrize("flaw", ["stamp", "imbalance", "phase jump"])
def test_i_and_q_are_found_and_near_targets_stay_near(capsys, rng, flaw):
    iq = receding(rng)
    if flaw == "phase jump":
        iq[:, 200:] *= np.exp(1j * rng.uniform(0, 7, (32, 1)))
    skew = np.radians(25) * (flaw == "imbalance")
    for name, part in (("I", iq.real), ("Q", (iq * np.exp(1j * skew)).imag)):
        rows = 2048 + 300 * part + rng.normal(0, 10, part.shape)
        stamps = [1.65e9 + np.arange(32)] * (flaw == "stamp")
        np.savetxt(f"{name}_run.txt", np.column_stack([rows, *stamps]), "%d")
    config, said = init(capsys, f"I_run.txt Q_run.txt {RADAR}")
    assert not (config.sensor.real_valued or config.sensor.swap_iq)
    assert process(said)["range"] == pytest.approx(RANGES, abs=0.1)


@pytest.mark.parametrize(("kind", "middle"), [("<i2", 0), ("<u2", 32768)])
def test_four_receivers_that_take_turns(capsys, rng, kind, middle):
    iq = (
        100
        * beat(767.5e6 * np.arange(256) / 256, 2.56)[:, None]
        * np.exp(1j * rng.uniform(0, 7, 4))
    )
    (middle + iq.view(float) + rng.normal(0, 10, (32, 256, 8))).astype(kind).tofile("ti.bin")
    words = "ti.bin --sample-rate 10MS/s --bandwidth 767.5MHz --chirp-duration 25.6us"
    assert process(init(capsys, words)[1])["range"] == pytest.approx([2.56] * 32, abs=0.01)


def test_times_that_are_saved_last_give_the_rate(capsys, rng):
    time = np.arange(2000) / 5e9
    shots = beat(1e16 * time, 5.0, rng.uniform(0, 7, (40, 1))).real + rng.normal(0, 0.1, (40, 2000))
    savemat("shots.mat", {"wmeas": shots.T, "tmeas": time[:, None]})
    config, said = init(capsys, "shots.mat --bandwidth 4GHz --chirp-duration 400ns")
    assert config.sensor.sample_rate == 5e9
    assert process(said)["range"] == pytest.approx([5.0] * 40, abs=0.01)


def test_a_swept_source_has_its_wavelengths_and_a_gate_in_micrometres(capsys, rng):
    wavelengths, mirror = np.linspace(820, 920, 1024), np.linspace(400e-6, 900e-6, 32)
    frequency, phases = SPEED_OF_LIGHT / wavelengths * 1e9, rng.uniform(0, 7, (32, 1))
    rows = 2 * beat(frequency, 100e-6).real + beat(frequency, mirror[:, None], phases).real
    savemat("oct.mat", {"rows": rows + rng.normal(0, 0.05, rows.shape), "Wavelengths": wavelengths})
    words = "oct.mat --sample-rate 102.4MS/s --bandwidth 40THz --chirp-duration 10us"
    config, said = init(capsys, words)
    assert 100e-6 < config.estimator.min_range < 150e-6
    assert process(said)["range"] == pytest.approx(mirror, abs=2e-6)
    assert Path("lidar.png").stat().st_size > 10_000


def test_the_beat_is_taken_over_a_longer_array(capsys, rng):
    signal = beat(340e6 * np.arange(1900) / 1900, 18.8).real + rng.normal(0, 0.05, 1900)
    savemat("all.mat", {"data": signal, "y": np.log(np.abs(np.fft.fft(signal, 16384)))})
    words = "all.mat --sample-rate 2MS/s --bandwidth 340MHz --chirp-duration 950us"
    assert process(init(capsys, words)[1])["range"] == pytest.approx([18.8], abs=0.05)


@pytest.mark.parametrize("is_real", [True, False])
@pytest.mark.parametrize("shape", ["triangular", "sinusoidal"])
def test_the_beat_mirrors_itself_about_the_middle_of_a_chirp(rng, shape, is_real):
    level = triangle(2000 + 270, 1000)[270:]
    level = np.sin(np.pi / 2 * level) ** 2 if shape == "sinusoidal" else level
    doppler = rng.uniform(-0.2, 0.2, (8, 1)) * np.arange(2000)
    iq = beat(1e9 * level, rng.uniform(20, 40, (8, 1)), doppler) + rng.normal(0, 1, (8, 2000))
    assert mirror_axis(iq.real if is_real else iq, 1000)[0] == pytest.approx(230, abs=12)


def test_it_asks_whether_real_chirps_with_a_target_each_turn(capsys, rng):
    distance, phase = rng.uniform(20, 24, (64, 1)), rng.uniform(0, 7, (64, 1))
    ramps = beat(240e6 * np.arange(200) / 200, distance, phase)
    np.save("joined.npy", ramps.real.ravel() + rng.normal(0, 0.05, ramps.size))
    assert main(["init", "joined.npy", *RADAR.split(), "-o", "open.yaml"]) == 0
    assert "NEEDED   sensor.modulation" in capsys.readouterr().out
    _, said = init(capsys, f"joined.npy {RADAR} --modulation sawtooth")
    assert process(said)["range"] == pytest.approx(distance[:, 0], abs=0.05)
