"""Imports run one way and in no circle, only one folder knows ROS, and the API is as listed."""

import ast
import functools
import graphlib
import re
from pathlib import Path

import pytest

import fmcw_lidar_ros

PACKAGE = Path(fmcw_lidar_ros.__file__).parent
LAYERS = ["inputs", "compiled", "sensor", "tracking", "estimation", "simulation", "perception"]
LAYERS += ["config", "formats", "survey", "device", "ros", "plots", "view", "studies", "cli"]
ROS = re.compile(r"rclpy|launch|launch_ros|ament_\w+|\w+_msgs(_py)?|\w+_interfaces")


@functools.cache
def imports_of(path):
    """The parts of each imported name, also from inside functions and under TYPE_CHECKING."""
    names = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path.name} has a relative import"
            names += [[*node.module.split("."), alias.name] for alias in node.names]
    return names


def imports(layer):
    paths = (PACKAGE / layer).rglob("*.py")
    return [(path.name, name) for path in paths for name in imports_of(path)]


def find_circle(package):
    """Modules that import each other in a circle, or an empty list."""
    paths = {}
    for path in package.rglob("*.py"):
        name = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        paths[name.removesuffix(".__init__")] = path

    def module(name):  # What is imported is a module, or a name in one.
        return ".".join(name if ".".join(name) in paths else name[:-1])

    graph = {name: set(map(module, imports_of(path))) for name, path in paths.items()}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def test_no_modules_import_each_other_in_a_circle():
    assert find_circle(PACKAGE) == []


@pytest.mark.parametrize(
    "way_back",
    ["import p.a", "def f():\n from p import a", "if TYPE_CHECKING:\n from p.a import A"],
)
def test_a_circle_is_found_wherever_its_imports_stand(tmp_path, way_back):
    (package := tmp_path / "p").mkdir()
    for name, text in {"a": "from p.b import B", "b": "import p.c", "c": way_back}.items():
        (package / f"{name}.py").write_text(text)
    assert set(find_circle(package)) == {"p.a", "p.b", "p.c"}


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
