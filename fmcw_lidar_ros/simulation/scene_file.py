"""Scenes as YAML: the shipped ones by name, and the user's own by path."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fmcw_lidar_ros.inputs.errors import InputError, suggest
from fmcw_lidar_ros.inputs.settings import Spec, convert
from fmcw_lidar_ros.inputs.text import naming
from fmcw_lidar_ros.inputs.versions import check_version
from fmcw_lidar_ros.inputs.yaml import read_yaml
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.simulation.motion import Route
from fmcw_lidar_ros.simulation.scene import SHAPES, Body, Part, Scene

VERSION = 1
MAX_PARTS, MAX_WAYPOINTS = 10_000, 100_000
_SHIPPED = Path(__file__).with_name("scenes")

_ZERO = (0.0, 0.0, 0.0)
# Of any number, so that no square or quotient in the ray caster overflows.
_SMALLEST, _LARGEST = 1e-6, 1e7
_SCENE_KEYS = ("version", "ground_reflectivity", "repeat", "scan", "vehicle", "models", "objects")
_SCAN_KEYS = ("rate", "columns", "rings", "azimuth_deg", "elevation_deg")
_PART_KEYS = ("shape", "size", "reflectivity", "position", "yaw_deg")
_PATH_KEYS = ("path", "speed", "loop", "turn_time")
_MOTION_KEYS = ("position", "yaw_deg", "velocity", "yaw_rate_deg", *_PATH_KEYS)
_MEANINGS = {
    **dict.fromkeys(("size", "position", "spacing", "mount", "repeat", "path"), "Length, m"),
    **dict.fromkeys(("velocity", "speed"), "Speed, m/s"),
    "turn_time": "Time, s",
}


def load_scene(name: str) -> Scene:
    """The shipped scene of this name, or else the file at this path."""
    shipped = {path.stem: path for path in sorted(_SHIPPED.glob("*.yaml"))}
    path = shipped.get(name.lower(), Path(name).expanduser())
    if not path.is_file():
        raise InputError(f"scene '{name}' is neither a file nor one of {', '.join(shipped)}")
    document = read_yaml(path)
    with naming(path):
        if isinstance(document, dict):
            check_version(document.get("version"), VERSION, "the scene")
        if document is None:
            raise InputError("the scene is empty")
        return _scene(_Entry(document, "", _SCENE_KEYS))


class _Entry:
    """A mapping with known keys, which names itself in errors."""

    def __init__(self, values: Any, where: str, known: tuple[str, ...] | None) -> None:
        self.values, self.where = {} if values is None else values, where
        if not isinstance(self.values, dict):
            raise InputError(f"{where.rstrip('.') or 'a scene'} must be a mapping of keys")
        for key in self.values:
            if known is not None and key not in known:
                word = str(key)[:80]
                raise InputError(f"unknown key '{where}{word}'; {suggest(word, known)}")

    def get(self, key: str, default: Any, low: float = -_LARGEST) -> Any:
        spec = Spec(_MEANINGS.get(key, ""), low, _LARGEST)
        return convert(self.where + key, self.values.get(key, default), default, spec)

    def entries(self, key: str, known: tuple[str, ...]) -> Iterator["_Entry"]:
        items = self.values.get(key) or []
        if not isinstance(items, list):
            raise InputError(f"{self.where}{key} must be a list, with a '-' before each item")
        return (_Entry(item, f"{self.where}{key}[{n}].", known) for n, item in enumerate(items))

    def refuse(self, keys: tuple[str, ...], reason: str) -> None:
        for key in keys:
            if key in self.values:
                raise InputError(f"{self.where}{key} {reason}")


def _scene(top: _Entry) -> Scene:
    library = _Entry(top.values.get("models"), "models.", None)
    library.refuse(SHAPES, "has the name of a plain shape")
    models = {
        str(name): tuple(map(_part, library.entries(name, _PART_KEYS))) for name in library.values
    }
    bodies: list[Body] = []
    part_count = corner_count = 0
    for entry in top.entries("objects", (*_PART_KEYS, *_MOTION_KEYS, "count", "spacing")):
        parts, route, count = _parts(entry, models), _route(entry), entry.get("count", 1, 1)
        part_count += count * len(parts)
        corner_count += count * len(route.corners)
        if part_count > MAX_PARTS or corner_count > MAX_WAYPOINTS:
            raise InputError(f"the limits are {MAX_PARTS} shapes and {MAX_WAYPOINTS} waypoints")
        spacing = np.array(entry.get("spacing", _ZERO))
        if count > 1 and not spacing.any():
            raise InputError(f"{entry.where}count needs a spacing")
        bodies += [Body(parts, route.shifted(copy * spacing)) for copy in range(count)]
    vehicle = _Entry(top.values.get("vehicle"), "vehicle.", (*_MOTION_KEYS, "mount"))
    scan = _Entry(top.values.get("scan"), "scan.", _SCAN_KEYS)
    return Scene(
        tuple(bodies),
        _route(vehicle),
        vehicle.get("mount", (0.0, 0.0, 1.8)),
        top.get("ground_reflectivity", 0.25, 0.0),
        top.get("repeat", 0.0, 0.0),
        ScanPattern(**scan.values),
    )


def _parts(entry: _Entry, models: dict[str, tuple[Part, ...]]) -> tuple[Part, ...]:
    shape = str(entry.values.get("shape"))
    if shape not in models:
        return (_part(entry, tuple(models))._replace(position=_ZERO, yaw=0.0),)
    entry.refuse(("size", "reflectivity"), f"is set by the model '{shape}'")
    if not models[shape]:
        raise InputError(f"models.{shape} has no parts")
    return models[shape]


def _part(entry: _Entry, models: tuple[str, ...] = ()) -> Part:
    names = Spec("", choices=(*SHAPES, *models))
    shape = convert(f"{entry.where}shape", entry.values.get("shape"), "", names)
    if shape not in SHAPES:
        raise InputError(f"{entry.where}shape must be spelled as the model is, '{shape}'")
    if "size" not in entry.values:
        raise InputError(f"{entry.where}size is missing")
    is_list = isinstance(entry.values["size"], list)
    size = entry.get("size", _ZERO if is_list else 0.0, _SMALLEST)
    size = size if is_list else (size,) * 3
    yaw = math.radians(entry.get("yaw_deg", 0.0))
    return Part(shape, size, entry.get("position", _ZERO), yaw, entry.get("reflectivity", 0.4, 0.0))


def _route(entry: _Entry) -> Route:
    yaw, spin = (math.radians(entry.get(key, 0.0)) for key in ("yaw_deg", "yaw_rate_deg"))
    if "path" not in entry.values:
        entry.refuse(_PATH_KEYS, "needs a path")
        return Route.steady(entry.get("position", _ZERO), entry.get("velocity", _ZERO), yaw, spin)
    entry.refuse(("position", "velocity"), "cannot be given with a path")
    path, loop = entry.values["path"], entry.get("loop", False)
    if not isinstance(path, list) or not 2 <= len(path) <= MAX_WAYPOINTS:
        raise InputError(f"{entry.where}path must be a list of 2 to {MAX_WAYPOINTS} points")
    points = np.array([_waypoint(f"{entry.where}path[{n}]", p) for n, p in enumerate(path)])
    if loop and len(points) > 2 and (points[0] == points[-1]).all():
        points = points[:-1]
    repeated = np.linalg.norm(np.diff(points, axis=0), axis=1) < _SMALLEST
    if repeated.any():
        raise InputError(f"{entry.where}path[{repeated.argmax() + 1}] repeats the point before it")
    if "speed" not in entry.values:
        raise InputError(f"{entry.where}path needs a speed")
    legs = len(points) - (not loop)
    is_list = isinstance(entry.values["speed"], list)
    speed = entry.get("speed", (0.0,) * legs if is_list else 0.0, _SMALLEST)
    return Route.through(points, speed, loop, entry.get("turn_time", 2.0, 1e-3), yaw, spin)


def _waypoint(key: str, point: Any) -> Any:
    is_flat = isinstance(point, list) and len(point) == 2
    spec = Spec(_MEANINGS["path"], -_LARGEST, _LARGEST)
    return convert(key, [*point, 0.0] if is_flat else point, _ZERO, spec)
