"""Pictures, configs and results are replaced whole or not at all."""

import os
import resource
import sys
from pathlib import Path

import pytest

from fmcw_lidar_ros.cli.main import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Under a limit on file size, Python would store cut bytecode, which breaks later imports.
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("init --overwrite", "lidar.yaml"),
        ("design -o d.png --overwrite", "d.png"),
        ("reproduce -o . --only timing", "results.json"),
    ],
)
def test_a_write_that_fails_keeps_the_old_file_and_leaves_no_other(words, name, capsys):
    old = '{"version": 1, "trials_factor": {"snr": 2}}'
    Path(name).write_text(old)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20, limits[1]))
    try:
        code = main(words.split())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert code == 1 and f"cannot write {name}" in capsys.readouterr().err
    assert os.listdir() == [name] and Path(name).read_text() == old


def test_a_link_and_its_files_mode_stay():
    Path("kept.yaml").touch(0o600)
    Path("lidar.yaml").symlink_to("kept.yaml")
    assert main(["init", "--overwrite"]) == 0
    assert Path("lidar.yaml").is_symlink() and "bandwidth" in Path("kept.yaml").read_text()
    assert Path("kept.yaml").stat().st_mode & 0o777 == 0o600


def test_a_pipe_is_written_to():
    os.mkfifo("pipe.yaml")
    with open(os.open("pipe.yaml", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        assert main(["init", "-o", "pipe.yaml"]) == 0
        assert "bandwidth" in pipe.read() and Path("pipe.yaml").is_fifo()
