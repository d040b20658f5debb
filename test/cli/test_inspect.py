import re

import numpy as np
import pytest

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.estimation.measured_sweep import measure_sweep
from fmcw_lidar_ros.plots.beam_picture import likelihood_map
from fmcw_lidar_ros.plots.range_profile import range_profile, track_laser
from fmcw_lidar_ros.sensor.sensor import to_delay, to_doppler, to_range
from fmcw_lidar_ros.simulation.echo import synthesize, synthesize_channels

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
    assert "no valid return (unusable)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("config", "option", "message"),
    [
        (CONFIG, "--beam", "no beam 7; the beams are 0 to 2"),
        (CONFIG, "--scan", "no scan 7; the only scan is 0"),
        ("sensor.periods: 1", "--beam", "no beam 7; the beams are 0 to 2"),
    ],
)
def test_names_what_is_missing(inspect, capsys, tmp_path, config, option, message):
    (tmp_path / "sensor.yaml").write_text(config)
    assert inspect(option, "7") == 1
    assert message in capsys.readouterr().err


def test_likelihood_peaks_at_the_target(rng):
    beam = synthesize(Sensor(), 333.0, -12.0, 20.0, rng)[0]
    likelihood = likelihood_map(Sensor(), beam, np.arange(300, 360) * 2 / 299_792_458)
    row, column = np.unravel_index(likelihood.argmax(), likelihood.shape)
    velocity = 155 * ((column + 0.5) / likelihood.shape[1] - 0.5)
    assert (300 + row, velocity) == pytest.approx((333, -12), abs=1.3)


def test_draws_a_beam_of_a_series_with_its_reference(tmp_path, monkeypatch, capsys, rng):
    monkeypatch.chdir(tmp_path)
    settings = {"modulation": "sawtooth", "real_valued": True, "reference_delay": 1e-7}
    sensor = Sensor(**settings)
    signal, reference = synthesize_channels(sensor, [10.0, 20.0, 30.0], 0.0, 20.0, rng)
    reference[2] = 0
    (tmp_path / "bench").mkdir()
    for beam in range(3):
        np.savez(f"bench/{beam}.npz", signal=signal[beam], reference=reference[beam])
    (tmp_path / "sensor.yaml").write_text(
        f"/**:\n  ros__parameters:\n    sensor: {settings}\n    distance_only: true\n"
        "    max_range: 50.0\n    method: matched_filter\n"
        "    capture: {signal: signal, reference: reference}\n"
    )
    assert main(["inspect", "bench", "--config", "sensor.yaml", "--beam", "1"]) == 0
    text = capsys.readouterr().out
    assert float(text.split("matched_filter: ")[1].split()[0]) == pytest.approx(20.0, abs=0.1)
    assert "reference" not in text
    assert main(["inspect", "bench", "--config", "sensor.yaml", "--beam", "2"]) == 0
    assert "the reference is missing" in capsys.readouterr().out


@pytest.mark.parametrize(("delay", "bend"), [(0.0, 0.0), (83e-9, 0.02)])
def test_the_range_profile_peaks_at_each_echo(delay, bend, rng):
    sensor = Sensor(
        "triangular", 4e9, 20e-6, 125e6, real_valued=True, reference_delay=delay, linewidth=1e4
    )
    signal, reference = synthesize_channels(sensor, [[7.0, 31.0]], 3.0, [[10.0, 0.0]], rng, bend)
    laser = track_laser(sensor, 5000, measure_sweep(sensor, reference) if delay else None)
    span, doppler = float(to_delay(sensor, 40.0)), float(to_doppler(sensor, 3.0))
    delays, power = range_profile(laser, signal[0], 0.0, span, doppler)
    distance = to_range(sensor, delays)
    near, far = (np.argmax(power * side) for side in (distance < 20, distance > 20))
    assert distance[[near, far]] == pytest.approx([7.0, 31.0], abs=0.02)
    assert 10 * np.log10(power[near] / power[far]) == pytest.approx(10.0, abs=1.5)


@pytest.mark.parametrize(
    ("laser", "snr_db", "keys", "cause"),
    [
        ({}, -np.inf, "", "only noise"),
        ({}, 15.0, "max_range: 30.0", "is beyond max_range, 30"),
        ({}, 15.0, "min_range: 50.0", "is nearer than min_range, 50"),
        ({"modulation": "sinusoidal"}, 15.0, "", "With sensor.modulation sinusoidal"),
        (
            {"trigger_delay": 8e-7},
            15.0,
            "max_range: 99.0",
            r"With sensor.trigger_delay (79[6-9]|80[0-4]) ",
        ),
        (
            {"swap_iq": True},
            15.0,
            "max_range: 99.0",
            "With sensor.swap_iq true it has an echo at 40",
        ),
    ],
)
def test_names_the_likeliest_cause(inspect, monkeypatch, capsys, rng, laser, snr_db, keys, cause):
    monkeypatch.setattr("fmcw_lidar_ros.cli.inspect.draw_beam", lambda *_: None)
    iq = synthesize(Sensor(**laser), [40.0] * 3, 3.0, snr_db, rng)
    np.save("beams.npy", iq.conj() if laser.get("swap_iq") else iq)
    with open("sensor.yaml", "a") as config:
        config.write(f"    {keys}\n")
    assert inspect() == 0
    assert re.search(cause, capsys.readouterr().out)


def test_a_right_point_far_out_is_not_doubted(inspect, monkeypatch, capsys, rng):
    monkeypatch.setattr("fmcw_lidar_ros.cli.inspect.draw_beam", lambda *_: None)
    np.save("beams.npy", synthesize(Sensor(linewidth=5e5), [450.0] * 3, 3.0, 15.0, rng))
    assert inspect() == 0
    text = capsys.readouterr().out
    assert re.search(r"iff: 4(49|50)\.", text)
    assert "cause" not in text


def test_draws_a_whole_capture(inspect, tmp_path, capsys):
    assert inspect("--all") == 0
    text = capsys.readouterr().out
    assert "Beams: 3; valid 66.7%, unusable 33.3%" in text
    assert "(--scan 0 --beam 2): 800 of the signal's 800 samples are missing" in text
    assert (tmp_path / "capture.png").stat().st_size > 10_000
