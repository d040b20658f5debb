import numpy as np
import pytest
import yaml
from saved_files import TIME, keysight
from stored_iq import all_samples, reuse_estimators, true_range, write_config  # noqa: F401

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.simulation.echo import synthesize, synthesize_channels

COLUMNS = "beam,time,range,velocity,range_std,velocity_std,snr,echo,status,phase"


@pytest.fixture
def process(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(words):
        return main(["process", *words.split()]), capsys.readouterr().err

    return run


def read_table(path):
    return np.genfromtxt(path, None, delimiter=",", names=True, encoding="utf-8", ndmin=1)


def test_a_bench_gets_a_row_for_each_beam(process, tmp_path, rng):
    beams = synthesize(Sensor(), [20, 250, 99], [1, -20, 0], [30, 30, -np.inf], rng)
    for number, beam in zip((8, 9, 10), beams, strict=True):
        (tmp_path / f"s{number}.csv").write_text(keysight(TIME, beam.real, beam.imag, empty=(3, 0)))
    (tmp_path / "c.yaml").write_text("sensor.periods: 1\ncapture: {signal: 1, quadrature: 2}")
    for words in ("s10.csv s8.csv s9.csv -o t.csv", ". -o t.csv --overwrite", ". -o t.npy"):
        code, said = process(f"{words} --config c.yaml")
        assert code == 0 and "2 points from 3 beams" in said and "warning" not in said
    assert (tmp_path / "t.csv").read_text().splitlines()[0] == COLUMNS
    for table in (read_table("t.csv"), np.load("t.npy")):
        assert table["status"].tolist() == ["valid", "valid", "empty"]
        assert table["beam"].tolist() == [0, 1, 2] and table["time"].tolist() == [0, 0.1, 0.2]
        assert table["range"] == pytest.approx([20, 250, np.nan], abs=0.3, nan_ok=True)
        assert table["velocity"] == pytest.approx([1, -20, np.nan], abs=0.3, nan_ok=True)
        assert (table["range_std"][:2] > 0).all() and (table["velocity_std"][:2] < 0.2).all()
    assert process(". --config c.yaml -o p.pcd")[0] == 0
    point = np.frombuffer((tmp_path / "p_000001.pcd").read_bytes().split(b"binary\n")[1][:12], "f4")
    assert point == pytest.approx([250, 0, 0], abs=0.3)
    code, said = process(". --config c.yaml -o s9.csv --overwrite")
    assert code == 1 and "would replace" in said


def test_any_capture_gives_a_table_on_request(process, tmp_path):
    np.save("a.npy", all_samples(2))
    write_config(tmp_path / "c.yaml")
    assert process("a.npy --config c.yaml -o t.csv --table")[0] == 0
    table = read_table("t.csv")
    assert table["range"] == pytest.approx(np.append(true_range(0), true_range(1)), abs=0.5)
    assert table["time"] == pytest.approx(np.arange(48) / 240, abs=1e-7)
    code, said = process("a.npy --config c.yaml -o t.pcd --table")
    assert code == 1 and "must end in .csv or .npy" in said


def test_a_ramp_with_its_reference_in_two_text_files_gives_a_row_an_echo(process, tmp_path, rng):
    keys = {"bandwidth": 4e9, "chirp_duration": 64e-6, "sample_rate": 125e6}
    keys |= {"modulation": "sawtooth", "reference_delay": 226e-9}
    sensor = Sensor(real_valued=True, **keys)
    channels = synthesize_channels(sensor, [[1.8, 9.8]], 0, [[15, 0]], rng, bend=0.02)
    for name, (beam,) in zip(("beat.txt", "mzi.txt"), channels, strict=True):
        np.savetxt(name, np.append(beam, beam[:192]))
    more = {"capture.reference": "mzi.txt", "distance_only": True, "max_echoes": 3, "max_range": 20}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump({"sensor": keys} | more))
    code, said = process("beat.txt --config c.yaml -o t.csv")
    assert code == 0 and "2 points from 1 beam " in said
    assert said.count("warning") == 1 and "past max_range but short of the sensor's reach" in said
    table = read_table("t.csv")
    assert table[["beam", "echo"]].tolist() == [(0, 0), (0, 1)]
    assert table["range"] == pytest.approx([1.8, 9.8], abs=0.01)


def test_a_folder_of_real_parts_of_a_ramp_gives_a_range_a_file(process, tmp_path, rng):
    keys = {"bandwidth": 20e9, "chirp_duration": 20e-6, "periods": 0.2, "modulation": "sawtooth"}
    sensor = Sensor(real_valued=True, trigger_delay=8e-6, **keys)
    for number, beam in enumerate(synthesize_channels(sensor, [4, 5, 6], 0, 20, rng)[0]):
        (tmp_path / f"scope_{number + 9}.csv").write_text(keysight(TIME, beam, empty=(3, 0)))
    more = {"distance_only": True, "max_range": 7}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump({"sensor": keys} | more))
    code, said = process(". --config c.yaml -o t.csv")
    assert code == 0 and "warning" not in said
    assert read_table("t.csv")["range"] == pytest.approx([4, 5, 6], abs=0.03)
