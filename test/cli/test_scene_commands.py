import matplotlib.image
import numpy as np
import pytest

from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.perception.cloud import POINT
from fmcw_lidar_ros.plots.cloud_picture import save_cloud_picture


@pytest.fixture
def small(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "small.yaml").write_text("/**: {ros__parameters: {scan: {columns: 16}}}")
    return ["--config", "small.yaml", "--scans", "2"]


def test_a_simulated_capture_explains_itself_and_matches_its_truth(small, capsys):
    assert main(["simulate", *small, "--scene", "warehouse", "-o", "hall"]) == 0
    assert main(["process", "hall.sigmf-meta", "-o", "points.csv"]) == 0
    truth = np.genfromtxt("hall_truth.csv", delimiter=",", names=True)
    points = np.genfromtxt("points.csv", delimiter=",", names=True)
    assert len(truth) == 256
    assert len(points) > 250
    truth = truth[np.rint(128 * (points["scan"] + 10 * points["time"])).astype(int)]
    distance = np.linalg.norm([points[axis] for axis in "xyz"], axis=0)
    assert np.abs(distance - truth["range"]).max() < 0.4
    assert np.abs(points["velocity"] - truth["velocity"]).max() < 0.4

    assert main(["simulate", *small, "-o", "hall"]) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_evaluate_shows_that_an_fft_stops_at_120_m(small, capsys):
    assert main(["evaluate", *small, "--method", "periodogram", "iff"]) == 0
    (row,) = (line for line in capsys.readouterr().out.splitlines() if "Farthest" in line)
    fft, _, iff, _ = row.split()[-4:]
    assert float(fft) < 120 < 200 < float(iff)
    assert matplotlib.image.imread("street_evaluation.png").std() > 0.02


@pytest.mark.parametrize(
    ("flag", "value"),
    [("--scene", "moon"), ("--scans", "-3"), ("--method", "ifff"), ("-o", "a.txt")],
)
def test_bad_flags_are_named(flag, value, small, capsys):
    assert main(["evaluate", *small, flag, value]) == 1
    assert value in capsys.readouterr().err


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("count", [0, 1])
def test_a_cloud_of_next_to_nothing_can_be_drawn(count, tmp_path):
    save_cloud_picture(np.zeros(count, POINT), tmp_path / "cloud.png")
    assert matplotlib.image.imread(tmp_path / "cloud.png").shape[0] > 100


def test_an_interrupted_simulation_keeps_the_old_capture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    old = {tmp_path / f"a{end}": b"old" for end in (".sigmf-meta", ".sigmf-data", "_truth.csv")}
    for path, content in old.items():
        path.write_bytes(content)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("fmcw_lidar_ros.cli.simulate.with_progress", lambda _: map(interrupt, [0]))
    assert main(["simulate", "-o", "a", "--overwrite"]) == 130
    assert "the old a.sigmf-meta is kept" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in old} == old


@pytest.mark.parametrize("words", ["evaluate -o p.png", "evaluate", "demo --snapshot p.png"])
def test_a_picture_is_not_replaced_unasked(words, small, tmp_path, capsys):
    picture = tmp_path / ("p.png" if "p.png" in words else "street_evaluation.png")
    picture.write_text("old")
    assert main(words.split()) == 1 and "--overwrite" in capsys.readouterr().err
    assert picture.read_text() == "old"
    if words == "evaluate":
        assert main(["evaluate", *small, "--overwrite"]) == 0 and picture.stat().st_size > 1000


def test_the_folder_that_simulate_fills_is_a_capture(tmp_path, capsys):
    assert main(["simulate", "--scans", "1", "-o", str(tmp_path / "drive" / "street")]) == 0
    assert main(["process", str(tmp_path / "drive"), "-o", str(tmp_path / "points.csv")]) == 0
    assert "from 4,096 beams" in "".join(capsys.readouterr())
