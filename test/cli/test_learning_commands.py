"""`process` and the pipeline learn as the API does, and say what they learned."""

import numpy as np
import pytest

from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.formats.captures.capture import open_capture
from fmcw_lidar_ros.perception.pipeline import Pipeline
from fmcw_lidar_ros.sensor.frame import select_beams

CONFIG = """/**:
  ros__parameters:
    scan: {columns: 32, rings: 16}
    receiver: {bandwidth_error: 0.01, sweep_nonlinearity: 0.02, trigger_error: 1.5e-8}
"""


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drive")
    (folder / "off.yaml").write_text(CONFIG)
    words = ["--config", str(folder / "off.yaml"), "--scene", "highway", "--scans", "2"]
    assert main(["simulate", *words, "-o", str(folder / "drive")]) == 0
    return folder / "drive.sigmf-meta"


def test_process_says_what_it_learned_and_writes_profiles_on_that_sweep(drive, tmp_path, capsys):
    table, profiles = tmp_path / "beams.npy", tmp_path / "profiles.npz"
    words = ["process", str(drive), "--table", "-o", str(table), "--profile", str(profiles)]
    assert main(words) == 0
    assert "learned from the beams: " in capsys.readouterr().err
    rows, saved = np.load(table), np.load(profiles)
    assert saved["amplitude"].shape == (1024, len(saved["range"]))
    assert np.isfinite(rows["phase"][rows["status"] == "valid"]).all()
    table.unlink()
    assert main(words) == 1
    assert "--overwrite" in capsys.readouterr().err and not table.exists()


def test_the_points_depend_neither_on_the_frames_nor_on_an_earlier_replay(drive):
    config = load_config(None)
    frames = list(open_capture([drive], config).frames())
    pieces = [
        select_beams(f, np.arange(len(f.beam))[k : k + 50])
        for f in frames
        for k in range(0, len(f.beam), 50)
    ]

    def scans(frames):
        pipeline = Pipeline(config.estimator)
        return [scan for frame in frames for scan in pipeline.add(frame)]

    whole, twice = scans(frames), scans(pieces + pieces)
    assert len(twice) == 4 and "bend" in whole[0].learned
    for one, other in zip(whole + whole, twice, strict=True):
        assert one.returns.valid.mean() > 0.82
        np.testing.assert_array_equal(one.returns.range, other.returns.range)
