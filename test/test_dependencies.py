"""The versions that we state are those that are tested, and the README installs them all."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LOWEST = dict(re.findall(r'"(\w+)>=([\d.]+)"', (ROOT / "setup.py").read_text()))
# What matplotlib and mcap bring along, and the names that Debian spells otherwise.
BROUGHT = {"pillow", "lz4", "zstandard"}
OPTIONAL = {"RigolWFM"}
DEBIAN_NAMES = {"yaml": "pyyaml"}


def test_the_jazzy_environment_holds_each_dependency_to_its_lowest_version():
    pins = dict(re.findall(r"(?m)^(\w+)==([\d.]+)", (ROOT / ".ci" / "jazzy.txt").read_text()))
    stated = {name: ".".join([*low.split("."), "0"][:3]) for name, low in LOWEST.items()}
    assert {"numba": stated["numba"], **pins} == stated


@pytest.mark.parametrize("file", ["README.md", ".github/workflows/test.yaml"])
def test_the_steps_for_a_workspace_install_every_dependency(file):
    steps = (ROOT / file).read_text(encoding="utf-8")
    by_pip = re.search("pip install (numba .*)", steps)[1]
    by_rosdep = re.findall(r"<exec_depend>python3-(\w+)", (ROOT / "package.xml").read_text())
    installed = {*re.findall(r"\w+", by_pip), *(DEBIAN_NAMES.get(n, n) for n in by_rosdep)}
    assert set(LOWEST) <= installed | BROUGHT | OPTIONAL
    # Numba fails to import beside an older coverage, such as Ubuntu 24.04's.
    assert "'coverage>=7.6.1'" in by_pip and f"'rosbags>={LOWEST['rosbags']}'" in by_pip
    assert "python3-venv" in steps
