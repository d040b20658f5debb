"""The versions that we state are those that are tested, and a workspace gets them all."""

import re
from pathlib import Path
from xml.etree import ElementTree

from packaging.requirements import Requirement

import fmcw_lidar_ros

ROOT = Path(__file__).parents[1]
SETUP = (ROOT / "setup.py").read_text()
MANIFEST = ElementTree.parse(ROOT / "package.xml")
LOWEST = dict(re.findall(r'"(\w+)>=([\d.]+)"', SETUP))
OPTIONAL = {"RigolWFM", "sigmf"}
ROSDEP_NAMES = {"pillow": "pil", "pyyaml": "yaml"}
# Ubuntu 24.04 has no Numba, and rosdep would give rosbags to the system's pip.
SKIPPED_KEYS = "python3-numba python3-rosbags-pip"


def test_the_version_is_that_of_the_manifest():
    assert fmcw_lidar_ros.__version__ == MANIFEST.findtext("version")


def test_the_jazzy_environment_holds_each_dependency_to_its_lowest_version():
    pins = dict(re.findall(r"(?m)^(\w+)==([\d.]+)", (ROOT / ".ci" / "jazzy.txt").read_text()))
    stated = {name: ".".join([*low.split("."), "0"][:3]) for name, low in LOWEST.items()}
    assert {"numba": stated["numba"], **pins} == stated


def test_a_workspace_gets_each_dependency_from_rosdep_or_pip():
    lines = (ROOT / "requirements.txt").read_text().splitlines()
    by_pip = {each.name: each for each in map(Requirement, filter(re.compile(r"\w").match, lines))}
    by_rosdep = {key.text for key in MANIFEST.iter("exec_depend")} - set(SKIPPED_KEYS.split())
    for name in LOWEST.keys() - OPTIONAL:
        if f"python3-{ROSDEP_NAMES.get(name, name)}" not in by_rosdep:
            assert by_pip[name].specifier == f">={LOWEST[name]}"
    assert f'"{by_pip["viser"]}"' in SETUP
    # NumPy 1 has no wheel for the Python of Lyrical.
    holds_numpy_back = by_pip["numpy"].marker.evaluate
    assert holds_numpy_back({"python_version": "3.12"})
    assert not holds_numpy_back({"python_version": "3.14"})


def test_the_workflow_installs_as_the_tutorial_does():
    for file in ("docs/tutorial_robot.md", ".github/workflows/test.yaml"):
        steps = (ROOT / file).read_text(encoding="utf-8")
        assert f'--skip-keys "{SKIPPED_KEYS}"' in steps
        assert "pip install -r src/fmcw_lidar_ros/requirements.txt" in steps
