"""Imports run one way, only one folder knows ROS, and the public API is the listed one."""

import ast
import re
from pathlib import Path

import pytest

import fmcw_lidar_ros

PACKAGE = Path(fmcw_lidar_ros.__file__).parent
LAYERS = ["inputs", "compiled", "sensor", "tracking", "estimation", "simulation", "perception"]
LAYERS += ["config", "formats", "survey", "device", "ros", "plots", "view", "studies", "cli"]
ROS = re.compile(r"rclpy|launch|launch_ros|ament_\w+|\w+_msgs(_py)?|\w+_interfaces")


def imports(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path.name} has a relative import"
                yield from ((path.name, [*node.module.split("."), a.name]) for a in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    later = LAYERS[LAYERS.index(layer) + 1 :]
    ours = [(file, name) for file, name in imports(layer) if name[0] == PACKAGE.name]
    assert ours
    assert [(file, name) for file, name in ours if name[1] in later] == []


@pytest.mark.parametrize("layer", [layer for layer in LAYERS if layer != "ros"])
def test_only_one_folder_imports_ros(layer):
    assert [(file, name) for file, name in imports(layer) if ROS.fullmatch(name[0])] == []


def test_every_folder_is_a_layer_and_the_public_names_are_documented():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    assert fmcw_lidar_ros.__all__ == ["Estimator", "InputError", "Returns", "Sensor", "Tracker"]
    docs = Path(__file__).parents[1] / "docs"
    page = (docs / "python.md").read_text() + (docs / "tracking.md").read_text()
    assert all(f"`{name}" in page for name in fmcw_lidar_ros.__all__)
