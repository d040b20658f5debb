import numpy as np
import pytest

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.sensor.sensor import sweep_of
from fmcw_lidar_ros.simulation.echo import synthesize, synthesize_channels
from fmcw_lidar_ros.simulation.laser import nonlinear_laser

LASER = nonlinear_laser(Sensor(), 0.05)
CONFIG = "/**:\n  ros__parameters:\n    sensor: {swap_iq: true}\n    scan: {columns: 200, rings: 1}"


@pytest.fixture
def calibrate(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sensor.yaml").write_text(CONFIG)

    def run(distance, stated):
        iq = 20 * synthesize(LASER, np.full(200, distance), 0.0, 25.0, rng)
        np.save("wall.npy", (np.stack([iq.imag, iq.real], axis=-1) + 2048).astype(np.int16))
        return main(["calibrate", "wall.npy", "--config", "sensor.yaml", "--range", str(stated)])

    return run


def test_writes_a_table_that_a_config_takes(calibrate, tmp_path, capsys):
    assert calibrate(27.0, 27.5) == 0
    assert "not 27.5 m" in capsys.readouterr().err
    sensor = load_config(None, {"sensor.modulation": "sweep.csv"}).sensor
    time = np.linspace(0, 4e-6, 500)
    assert np.std(sweep_of(sensor).frequency(time) - sweep_of(LASER).frequency(time)) < 2e5
    assert (tmp_path / "sweep.png").stat().st_size > 20_000
    assert calibrate(27.0, 27.0) == 1
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(("stated", "message"), [(150, "cannot determine"), (-1, "--range")])
def test_refuses_and_writes_nothing(calibrate, tmp_path, capsys, stated, message):
    assert calibrate(150.0, stated) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.glob("sweep.*"))


def test_one_reference_sweep_gives_a_table_and_the_config_for_it(
    tmp_path, monkeypatch, capsys, rng
):
    monkeypatch.chdir(tmp_path)
    settings = {"bandwidth": 4e9, "real_valued": True, "reference_delay": 5e-8}
    ramp = {"modulation": "sawtooth", "chirp_duration": 2e-5}
    laser = nonlinear_laser(Sensor(**settings, **ramp), 0.03)
    np.savetxt("mzi.txt", synthesize_channels(laser, [5.0], 0.0, -np.inf, rng)[1][0])

    def write_config(lines):
        lines = [*lines, *(f"{key}: {value}" for key, value in settings.items())]
        text = "".join(f"      {line.strip()}\n" for line in lines)
        (tmp_path / "sensor.yaml").write_text(f"/**:\n  ros__parameters:\n    sensor:\n{text}")

    write_config(f"{key}: {value}" for key, value in ramp.items())
    assert main(["calibrate", "mzi.txt", "--config", "sensor.yaml"]) == 0
    write_config(capsys.readouterr().out.split("in the config:\n")[1].splitlines())
    sensor, time = load_config(tmp_path / "sensor.yaml").sensor, np.arange(4000) / 200e6
    assert sensor.samples_per_beam == 4000
    assert np.std(sweep_of(sensor).frequency(time) - sweep_of(laser).frequency(time)) < 4e5


def test_a_target_needs_its_range(calibrate, capsys):
    calibrate(150.0, -1)
    assert main(["calibrate", "wall.npy", "--config", "sensor.yaml"]) == 1
    assert "target's --range" in capsys.readouterr().err


@pytest.mark.parametrize("unit", [1.0, 1e6, 1e9])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_vector_of_wavelengths_gives_the_table(
    direction, unit, tmp_path, monkeypatch, capsys, rng
):
    monkeypatch.chdir(tmp_path)
    wavelengths = np.linspace(830e-9, 920e-9, 1024)[::direction]
    mirror = np.cos(4 * np.pi * 700e-6 / wavelengths) + rng.normal(0, 0.05, (4, 1024))
    np.savez("oct.npz", spectra=mirror, lam=unit * wavelengths, noise=mirror[0])
    keys = "modulation: sawtooth, bandwidth: 3.0e13, chirp_duration: 1.024e-3, sample_rate: 1.0e6"
    text = f"/**:\n  ros__parameters:\n    sensor: {{{keys}, real_valued: true, linewidth: 0}}"
    (tmp_path / "oct.yaml").write_text(text)
    words = ["calibrate", "oct.npz", "--config", "oct.yaml", "--wavelengths"]
    assert main(words) == 1
    assert "lam, noise" in capsys.readouterr().err
    assert main([*words, "lam"]) == 0
    assert "wavelength: 8.72" in capsys.readouterr().out
    changes = {"sensor.modulation": "sweep.csv", "sensor.chirp_duration": 5.12e-4}
    sensor = load_config(tmp_path / "oct.yaml", changes).sensor
    returns = Estimator(sensor, max_range=1.5e-3, distance_only=True).estimate(mirror)
    assert returns.range == pytest.approx(700e-6, abs=1e-7)
