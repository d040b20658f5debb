import numpy as np
import pytest

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.cli.inspect import likelihood_map
from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.simulation.echo import synthesize

CONFIG = "/**:\n  ros__parameters:\n    sensor: {periods: 1}\n    scan: {columns: 3, rings: 1}\n"


@pytest.fixture
def inspect(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    iq = synthesize(Sensor(), [40.0, 333.0, 70.0], [0.0, -12.0, 0.0], [20.0, 30.0, 20.0], rng)
    iq[2] = np.nan
    np.save("beams.npy", iq)
    (tmp_path / "sensor.yaml").write_text(CONFIG)
    return lambda *options: main(["inspect", "beams.npy", "--config", "sensor.yaml", *options])


def test_draws_the_strongest_beam(inspect, tmp_path, capsys):
    assert inspect("--method", "iff_paper") == 0
    words = capsys.readouterr().out.split("beam 1, iff_paper: ")[1].split()
    assert (float(words[0]), float(words[4])) == pytest.approx((333.0, -12.0), abs=0.3)
    assert (tmp_path / "beam.png").stat().st_size > 20_000


def test_draws_a_beam_without_an_echo(inspect, capsys):
    assert inspect("--beam", "2", "--method", "periodogram") == 0
    assert "no valid return" in capsys.readouterr().out


@pytest.mark.parametrize(("option", "message"), [("--beam", "no beam 7"), ("--scan", "no scan 7")])
def test_names_what_is_missing(inspect, capsys, option, message):
    assert inspect(option, "7") == 1
    assert message in capsys.readouterr().err


def test_likelihood_peaks_at_the_target(rng):
    beam = synthesize(Sensor(), 333.0, -12.0, 20.0, rng)[0]
    likelihood = likelihood_map(Sensor(), beam, np.arange(300, 360) * 2 / 299_792_458)
    row, column = np.unravel_index(likelihood.argmax(), likelihood.shape)
    velocity = 155 * ((column + 0.5) / likelihood.shape[1] - 0.5)
    assert (300 + row, velocity) == pytest.approx((333, -12), abs=1.3)
