from pathlib import Path

import pytest
from scene_tools import simulator_of

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.simulation.scene_file import load_scene

FROZEN = Path(__file__).parents[1] / "stored" / "scene_v1.yaml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_opens(encoding, tmp_path):
    path = tmp_path / "scene.yaml"
    path.write_bytes(FROZEN.read_text().replace("\n", "\r\n").encode(encoding))
    truth = simulator_of(str(path)).look(0)
    assert truth.range[:, 0] == pytest.approx([5.5, 29.967, 8.4245], abs=1e-3)


def test_the_config_outranks_the_scenes_pattern():
    pattern = simulator_of("warehouse", **{"scan.rings": 4}).description.scan
    assert (pattern.rings, pattern.azimuth_deg) == (4, (-180, 180))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("[1, 2]", "must be a mapping"),
        ("version: 2\nclouds: 1", "version 2"),
        ("object: []", "'object'; did you mean 'objects'"),
        ("objects: {shape: box}", "objects must be a list"),
        ("objects: [{shape: cube, size: 1}]", r"objects\[0\].shape is 'cube'"),
        ("objects: [{size: 1}]", r"objects\[0\].shape"),
        ("objects: [{shape: box}]", "size is missing"),
        ("objects: [{shape: box, size: [1, 0, 1]}]", "size is 0"),
        ("objects: [{shape: box, size: 1, position: [1, .nan, 0]}]", "finite"),
        ("objects: [{shape: box, size: 1, count: 2}]", "needs a spacing"),
        ("objects: [{shape: box, size: 1, count: 9999999}]", "limits"),
        ("models: {a: []}\nobjects: [{shape: a}]", "no parts"),
        (
            "models: {a: [{shape: box, size: 1}]}\nobjects: [{shape: a, size: 2}]",
            "set by the model",
        ),
        ("vehicle: {speed: 3}", "vehicle.speed needs a path"),
        ("vehicle: {path: [[0, 0], [1, 0]]}", "needs a speed"),
        ("vehicle: {path: [[0, 0], [0, 0]], speed: 1}", "repeats"),
        ("vehicle: {path: [[0, 0], [1, 0]], speed: [1, 2]}", "list of 1"),
        ("vehicle: {path: [[0, 0], [1, 0]], velocity: [1, 0, 0]}", "with a path"),
        ("scan: {rings: 0}", "scan.rings"),
    ],
)
def test_a_bad_scene_is_refused_by_name(text, message, tmp_path):
    path = tmp_path / "bad.yaml"
    path.write_text(text)
    with pytest.raises(InputError, match=f"bad.yaml: .*{message}"):
        load_scene(str(path))


def test_an_unknown_name_lists_the_shipped_scenes():
    with pytest.raises(InputError, match="highway, street, tunnel, warehouse"):
        load_scene("stret")
