import os
import resource
import signal
from pathlib import Path

import numpy as np
import pytest
from rosbags.rosbag2 import Reader
from stored_iq import (
    BEAMS,
    CONFIG,
    DESCRIPTION,
    OTHER,
    START_NS,
    all_samples,
    bag_records,
    make_frames,
    reuse_estimators,  # noqa: F401
    true_range,
    write_bag,
    write_config,
    write_sigmf,
)

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.config.tables import write_sweep_table
from fmcw_lidar_ros.formats.bags.messages import POINT_CLOUD, deserialize
from fmcw_lidar_ros.formats.bags.reader import BagReader
from fmcw_lidar_ros.formats.captures.sample_capture import SampleCapture
from fmcw_lidar_ros.formats.point_cloud import read_table, stamp_ns
from fmcw_lidar_ros.formats.point_files import Table, to_csv
from fmcw_lidar_ros.sensor.sensor import sweep_of
from fmcw_lidar_ros.simulation.echo import synthesize

COLUMNS = "scan,x,y,z,intensity,velocity,time,ring,snr,range_std,velocity_std,stamp"
START = "2023-11-14T22:13:20.123456789Z"


@pytest.fixture
def process(tmp_path, monkeypatch, capsys):
    """Runs the command beside a.sigmf-meta and c.yaml, and returns its code and messages."""
    monkeypatch.chdir(tmp_path)
    write_sigmf(tmp_path / "a", all_samples())
    write_config(tmp_path / "c.yaml")

    def run(words):
        return main(["process", *words.split()]), capsys.readouterr().err

    return run


def read_csv(path):
    return np.genfromtxt(path, np.float32, delimiter=",", names=True)


def ranges(points):
    return np.linalg.norm([points["x"], points["y"], points["z"]], axis=0)


def assert_true_points(points, scans=(0, 1, 2)):
    assert ranges(points) == pytest.approx(np.concatenate([*map(true_range, scans)]), abs=0.5)


def test_the_street_has_every_true_return_and_no_point_from_the_sky(process, reference):
    code, _ = process(f"{reference}/street.sigmf-meta --config {reference}/street.yaml -o p.csv")
    points, truth = read_csv("p.csv"), read_csv(reference / "street_truth.csv")
    truth = truth[np.isfinite(truth["range"])]
    assert code == 0 and len(points) == len(truth) == 1256
    assert np.array_equal(points[["scan", "ring"]].tolist(), truth[["scan", "ring"]].tolist())
    assert ranges(points) == pytest.approx(truth["range"], abs=0.4)
    assert points["velocity"] == pytest.approx(truth["velocity"], abs=0.4)
    assert np.arctan2(points["y"], points["x"]) == pytest.approx(truth["azimuth"], abs=1e-5)
    assert np.arcsin(points["z"] / ranges(points)) == pytest.approx(truth["elevation"], abs=1e-5)


def test_all_formats_hold_the_same_points(process, tmp_path):
    write_bag(tmp_path / "iq", bag_records(make_frames(), "/front"))
    write_sigmf(tmp_path / "a", all_samples(), captures=[{"datetime": START}])
    code, said = process("a.sigmf-meta --config c.yaml -o p.csv")
    assert code == 0 and "100%" in said and "72 points from 72 beams in 3 scans" in said
    assert [process(f"iq -o {name}")[0] for name in ("p.npy", "pcd/p.pcd", "clouds")] == [0] * 3
    points = np.load("p.npy")
    assert_true_points(points)
    assert (tmp_path / "p.csv").read_text().splitlines()[0] == COLUMNS
    assert np.array_equal(np.loadtxt("p.csv", points.dtype, delimiter=",", skiprows=1), points)
    assert (tmp_path / "p.csv").read_text().endswith(",1700000000.323456789\n")
    assert points["stamp"] == pytest.approx(START_NS / 1e9 + points["scan"] / 10, 0, 1e-6)
    with Reader(tmp_path / "clouds") as reader:
        assert list(reader.topics) == ["/front/points"]
        messages = [deserialize(data, POINT_CLOUD) for _, _, data in reader.messages()]
    assert len(messages) == len(os.listdir("pcd")) == 3
    for scan, message in enumerate(messages):
        rows = [row[1:-1] for row in points[points["scan"] == scan].tolist()]
        assert read_table(message).tolist() == rows
        assert stamp_ns(message.header) == START_NS + scan * 10**8
        assert message.header.frame_id == "front_lidar"
        text, data = (tmp_path / f"pcd/p_00000{scan}.pcd").read_bytes().split(b"DATA binary\n")
        head = {line.split()[0]: line.split()[1:] for line in text.decode().splitlines()}
        types = [f"<{t.lower()}{size}" for t, size in zip(head["TYPE"], head["SIZE"], strict=True)]
        assert np.frombuffer(data, ",".join(types)).tolist() == rows
        assert head["POINTS"] == [str(BEAMS)] and head["FIELDS"] == COLUMNS.split(",")[1:-1]


def test_csv_reads_back_exactly(rng):
    values = rng.integers(2**32, size=20_000, dtype=np.uint32).view(np.float32)
    values = np.append(values, np.float32([np.inf, -np.inf, np.nan, 0.01, 1, 100]))
    lines = to_csv(values.view("f4,f4"), "7", "1.5").decode().splitlines()
    found = np.loadtxt(lines, delimiter=",")[:, 1:3].astype(np.float32)
    assert np.array_equal(found.ravel(), values, equal_nan=True)
    assert lines[-3:] == ["7,inf,-inf,1.5", "7,nan,0.01,1.5", "7,1.0,100.0,1.5"]
    mixed = np.array([(0, np.nan, 1), (1023, 2, 0), (65535, -np.inf, 255)], "u2,f4,u1")
    assert to_csv(mixed, "7", "1") == b"7,0,nan,1,1\n7,1023,2.0,0,1\n7,65535,-inf,255,1\n"


def test_a_bag_whose_sensor_changes_gives_true_points_throughout(process, tmp_path):
    frames = make_frames(2) + make_frames(1, description=OTHER, start_ns=0)
    write_bag(tmp_path / "iq.db3", bag_records(frames))
    assert process("iq.db3 -o p.npy")[0] == 0
    assert_true_points(np.load("p.npy"), scans=(0, 1, 0))
    assert process("iq.db3 -o t.npy --table")[0] == 0
    assert np.load("t.npy")["range"] == pytest.approx(ranges(np.load("p.npy")), abs=1e-3)


def test_a_bag_of_clouds_keeps_their_order_when_the_clock_goes_back(process, tmp_path):
    write_bag(tmp_path / "iq", bag_records(make_frames(2) + make_frames(1, start_ns=0)))
    assert process("iq -o clouds")[0] == 0
    with Reader(tmp_path / "clouds") as reader:  # It sorts by the time of recording.
        clouds = [deserialize(data, POINT_CLOUD) for _, _, data in reader.messages()]
    assert [stamp_ns(cloud.header) for cloud in clouds] == [START_NS, START_NS + 10**8, 0]


def test_tables_of_sweep_and_directions_are_used(process, tmp_path, rng):
    time = np.linspace(0, 4e-6, 401)
    sweep = np.column_stack([time, sweep_of(Sensor("smooth_stair")).frequency(time)])
    (tmp_path / "lab").mkdir()
    write_sweep_table(tmp_path / "lab" / "sweep.csv", sweep)
    (tmp_path / "lab" / "mems.csv").write_text("azimuth;elevation\n90;0\n0;30,0\n")
    tables = {"sensor.modulation": "sweep.csv", "scan.directions": "mems.csv"}
    write_config(tmp_path / "lab" / "c.yaml", **tables)
    np.save("a.npy", synthesize(Sensor(sweep), [300, 40], 0, 30, rng))
    assert process("a.npy --config lab/c.yaml -o p.npy")[0] == 0
    found = np.array(np.load("p.npy")[["x", "y", "z"]].tolist())
    assert found == pytest.approx(np.array([[0, 300, 0], [34.64, 0, 20]]), abs=0.3)


def test_the_robots_body_gives_no_points(process, tmp_path):
    body = {"body.min_corner": [-20, -20, -20], "body.max_corner": [20, 20, 20]}
    write_config(tmp_path / "c.yaml", **body)
    assert process("a.sigmf-meta --config c.yaml -o p.npy")[0] == 0
    outside = np.concatenate([true_range(scan)[1:] for scan in range(3)])
    assert ranges(np.load("p.npy")) == pytest.approx(outside, abs=0.5)


def test_a_beam_with_nan_gives_no_point(process, tmp_path):
    samples = all_samples(1).astype(np.float32)
    samples[5] = np.nan
    np.save("a.npy", samples)
    write_config(tmp_path / "c.yaml", **{"cloud.organized": True})
    assert process("a.npy --config c.yaml -o p.csv")[0] == 0
    by_beam = ranges(read_csv("p.csv")).reshape(4, 6).T.ravel()
    assert np.flatnonzero(np.isnan(by_beam)).tolist() == [5]


def test_real_samples_go_to_a_method_that_takes_them(process, tmp_path, rng):
    iq = synthesize(DESCRIPTION.sensor, np.linspace(15, 50, CONFIG.scan.beams), 0, 30, rng)
    write_sigmf(tmp_path / "a", iq.real, "rf32_le")
    code, said = process("a.sigmf-meta --config c.yaml -o p.npy --method tsuchida")
    assert code == 1 and "holds real-valued samples" in said and "use iff" in said
    for method in ("iff", "Periodogram"):
        assert process(f"a.sigmf-meta --config c.yaml -o {method}.npy --method {method}")[0] == 0
        found = ranges(np.load(f"{method}.npy"))
        assert found == pytest.approx(np.linspace(15, 50, BEAMS), abs=0.5)


@pytest.mark.parametrize("name", ["p.csv", "p.npy", "p.pcd", "p", "p.mcap", "p.db3"])
def test_nothing_is_overwritten_unasked(process, tmp_path, name):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    assert process(f"a.sigmf-meta --config c.yaml -o {name}")[0] == 0
    write_sigmf(tmp_path / "a", all_samples(1))
    before = files()
    code, said = process(f"a.sigmf-meta --config c.yaml -o {name}")
    assert code == 1 and "exists" in said and files() == before
    assert process(f"a.sigmf-meta --config c.yaml -o {name} --overwrite")[0] == 0
    assert files() != before and len(os.listdir()) == 4


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("gone.sigmf-meta --config c.yaml -o p.csv", "gone.sigmf-meta: No such file"),
        ("a.sigmf-meta --config gone.yaml -o p.csv", "gone.yaml: No such file"),
        ("a.sigmf-meta -o p.csv", "does not say which sensor"),
        ("c.yaml -o p.csv", "not a capture"),
        ("empty -o p.csv", "a bag's folder has .mcap or .db3"),
        ("a.sigmf-meta --config c.yaml -o p.ply", "no format ends in '.ply'"),
        ("a.sigmf-meta --config c.yaml -o p.csv --method lorenz", "did you mean 'lorentzian'"),
        ("b.npy --config c.yaml -o b.npy --overwrite", "would replace"),
        ("a.sigmf-meta --config c.yaml -o /dev/full", "cannot write /dev/full: the disk is full"),
    ],
)
def test_a_fault_is_one_line_and_leaves_no_file(process, words, message):
    np.save("b.npy", all_samples(1))
    os.mkdir("empty")
    before = os.listdir()
    code, said = process(words)
    assert code == 1 and message in said and said.count("\n") == 1 and os.listdir() == before


def contents(pattern="*"):
    files = (path for top in Path().glob(pattern) for path in (top, *top.rglob("*")))
    return {path: path.read_bytes() for path in files if path.is_file()}


@pytest.mark.parametrize("name", ["p.csv", "p.npy", "p.pcd", "p", "p.db3"])
def test_a_write_that_fails_midway_keeps_the_old_output_and_whole_scans(process, name):
    assert process(f"a.sigmf-meta --config c.yaml -o {name}")[0] == 0
    before, room = contents(), os.path.getsize(name) - 500 if name in ("p.csv", "p.npy") else 900
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        code, said = process(f"a.sigmf-meta --config c.yaml -o {name} --overwrite")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert code == 1 and "error: cannot write p" in said and f"the old {name} is kept" in said
    assert before.items() <= contents().items()
    if name in ("p.csv", "p.npy"):
        part = Path(said.split()[-1], name)
        assert_true_points(read_csv(part) if name == "p.csv" else np.load(part), scans=(0, 1))


@pytest.fixture
def in_scan_2(monkeypatch):
    """Holds what to do when the third scan is read."""
    frames, steps = SampleCapture.frames, []

    def disturbed(*args):
        for frame in frames(*args):
            if frame.scan == 2 and steps:
                steps.pop()()
            yield frame

    monkeypatch.setattr(SampleCapture, "frames", disturbed)
    return steps


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("name", ["p.npy", "p.db3"])
def test_a_signal_leaves_the_finished_scans_and_says_so(process, in_scan_2, name, number):
    words, handler = f"a.sigmf-meta --config c.yaml -o {name}", signal.getsignal(number)
    in_scan_2 += [lambda: signal.raise_signal(number)] * 2
    code, said = process(words)
    assert code == 128 + number and f"interrupted; the output so far is in {name}" in said
    assert sorted(Path().glob("p*")) == [Path(name)] and signal.getsignal(number) == handler
    if name == "p.npy":
        assert_true_points(np.load(name), scans=(0, 1))
    else:
        assert len(list(BagReader(name).messages(["/fmcw_lidar/points"]))) == 2
    before = contents(name)
    code, said = process(f"{words} --overwrite")
    assert contents(name) == before and Path(said.split()[-1], name).is_file()
    assert process(f"{words} --overwrite")[0] == 0 and contents(name) != before


def test_npy_loads_even_if_the_run_is_killed(tmp_path):
    file = Table(tmp_path / "p.npy", np.dtype([("x", "<f4")]))
    file.add(np.ones(3, [("x", "<f4")]))
    assert np.load(tmp_path / "p.npy").tolist() == [(1.0,)] * 3
    file.close()


@pytest.mark.parametrize(
    "words",
    [
        "a.sigmf-meta --config t.yaml -o sweep.csv",
        "a.sigmf-meta --config t.yaml -o link.csv",
        "a.sigmf-meta --config t.yaml -o data.npy",
        "b.npy --config r.yaml -o data.npy",
        "bag -o bag",
        "bag/metadata.yaml -o bag",
    ],
)
def test_an_output_never_replaces_an_input(process, tmp_path, words):
    write_sweep_table("sweep.csv", [(0, 0), (2e-6, 5e8), (4e-6, 0)])
    write_config(tmp_path / "t.yaml", **{"sensor.modulation": "sweep.csv"})
    write_bag(tmp_path / "bag", bag_records(make_frames(1)))
    os.symlink("sweep.csv", "link.csv")
    os.link("a.sigmf-data", "data.npy")
    if "r.yaml" in words:
        for name in ("b.npy", "data.npy"):
            np.save(name, all_samples(1)[..., 0])
        write_config(tmp_path / "r.yaml", **{"capture.quadrature": "data.npy"})
    before = contents()
    code, said = process(f"{words} --overwrite")
    assert code == 1 and "an input of this run" in said and contents() == before


def test_an_overwritten_link_stays_a_link_and_a_file_keeps_its_mode(process):
    Path("old.npy").touch(0o600)
    os.symlink("old.npy", "p.npy")
    assert process("a.sigmf-meta --config c.yaml -o p.npy --overwrite")[0] == 0
    assert Path("p.npy").is_symlink() and os.stat("old.npy").st_mode & 0o777 == 0o600
    assert_true_points(np.load("old.npy"))


@pytest.mark.parametrize("output", ["--output=~/p.npy", "-o~/p.npy", "-o ~/p.npy"])
def test_a_tilde_is_the_home_folder(process, tmp_path, monkeypatch, output):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (tmp_path / "home").mkdir()
    os.rename("c.yaml", "home/c.yaml")
    assert process(f"a.sigmf-meta --config=~/c.yaml {output}")[0] == 0
    assert os.path.exists("home/p.npy") and not os.path.exists("~")
