"""One ROS 2 parameter file as the settings of every node and command."""

import dataclasses
import functools
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from fmcw_lidar_ros.estimation._method import EstimatorSettings
from fmcw_lidar_ros.io._driver_settings import DriverSettings, IntakeSettings
from fmcw_lidar_ros.io._parameter_file import flatten, matches, node_sections
from fmcw_lidar_ros.io._tables import read_direction_table, read_sweep_table
from fmcw_lidar_ros.io._text import StrPath, naming, read_yaml
from fmcw_lidar_ros.io._versions import check_version
from fmcw_lidar_ros.model._errors import InputError, suggest
from fmcw_lidar_ros.model._frame import Description
from fmcw_lidar_ros.model._scan_pattern import ScanPattern
from fmcw_lidar_ros.model._sensor import Sensor
from fmcw_lidar_ros.model._settings import Spec
from fmcw_lidar_ros.perception._settings import OutputSettings
from fmcw_lidar_ros.simulation._settings import SimulatorSettings

VERSION = 1

# Section: the nodes that read it. `sensor` and `scan` are dotted groups; the rest are top-level.
_READERS = {
    "sensor": ("driver", "simulator"),
    "scan": ("driver", "simulator"),
    "estimator": ("estimator",),
    "intake": ("estimator",),
    "outputs": ("estimator",),
    "driver": ("driver",),
    "simulator": ("simulator",),
}
_TABLES = {"sensor.modulation": read_sweep_table, "scan.directions": read_direction_table}
_MAYBE_PATHS = ("scene", "source")
_ROS_KEYS = ("use_sim_time", "start_type_description_service", "qos_overrides")


@dataclasses.dataclass(frozen=True)
class Config:
    sensor: Sensor = dataclasses.field(default_factory=Sensor)
    scan: ScanPattern = dataclasses.field(default_factory=ScanPattern)
    estimator: EstimatorSettings = dataclasses.field(default_factory=EstimatorSettings)
    intake: IntakeSettings = dataclasses.field(default_factory=IntakeSettings)
    outputs: OutputSettings = dataclasses.field(default_factory=OutputSettings)
    driver: DriverSettings = dataclasses.field(default_factory=DriverSettings)
    simulator: SimulatorSettings = dataclasses.field(default_factory=SimulatorSettings)
    given: Mapping[str, Any] | None = dataclasses.field(default=None, compare=False, repr=False)
    """The values that the user set, by dotted key. None if all count as set."""

    @functools.cached_property
    def description(self) -> Description:
        return Description(self.sensor, self.scan)

    def amend(self, recorded: Description) -> Description:
        """A recording's own description, with the keys that the user set in their place."""
        if self.given is None:
            return self.description
        sensor = _build(recorded.sensor, "sensor.", self.given)
        return Description(sensor, _build(recorded.scan, "scan.", self.given))


def parameters(*sections: str) -> list[tuple[str, Any, Spec]]:
    """The dotted key, default and meaning of every setting in these sections, or in all."""
    defaults = Config()
    found = (p for s in sections or _READERS for p in _walk(getattr(defaults, s), _prefix(s)))
    return list({key: (key, default, spec) for key, default, spec in found}.values())


def load_config(
    path: StrPath | None = None, overrides: Mapping[str, Any] | None = None, node: str | None = None
) -> Config:
    """Read a parameter file, then put `overrides` over it.

    Given a fully qualified `node`, only its sections count. Otherwise each setting comes from the
    sections of the node that would read it, which is known by its name.
    """
    given = _resolve(flatten(overrides or {}), Path())
    sections = [] if path is None else _read_sections(Path(path), node)
    try:
        return _configure(sections, given)
    except InputError as error:
        if path is None or any(re.match(rf"{re.escape(key)}\b", str(error)) for key in given):
            raise
        raise InputError(f"{path}: {error}") from None


def _read_sections(path: Path, node: str | None) -> list[tuple[str, dict[str, Any]]]:
    document = read_yaml(path)
    with naming(path):
        found = node_sections(document)
        if node is not None:
            ours = [("/**", values) for name, values in found if matches(name, node)]
        else:
            ours = [(name, values) for name, values in found if _is_ours(name, values)]
            if not ours:
                names = ", ".join(name for name, _ in found)
                raise InputError(f"has sections for {names}, but none for '/**' or our nodes")
        return [(name, _resolve(values, path.parent)) for name, values in ours]


def _is_ours(name: str, values: dict[str, Any]) -> bool:
    """A robot's one parameter file also has sections for other packages' nodes."""
    known = {key for key, _, _ in parameters()}
    return (
        name.endswith("*")
        or "fmcw" in name
        or re.search("/(driver|estimator|simulator)(_node)?$", name) is not None
        or any("." in key and key in known for key in values)
    )


def _resolve(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Check the keys, and read or locate the files that values name."""
    check_version(values.get("version"), VERSION, "the config")
    known = [key for key, _, _ in parameters()]
    resolved = {}
    for key, value in values.items():
        is_empty_group = value is None and any(k.startswith(f"{key}.") for k in known)
        if key == "version" or key.split(".")[0] in _ROS_KEYS or is_empty_group:
            continue
        if key not in known:
            # A key in the wrong group is nearer to itself than to any other spelling.
            same = [k for k in known if k.split(".")[-1] == key.split(".")[-1].lower()]
            raise InputError(f"unknown key '{key[:80]}'; {suggest(key[:80], same or known)}")
        if value is None:
            raise InputError(f"{key} has no value")
        if isinstance(value, str) and (key in _TABLES or key in _MAYBE_PATHS) and value.strip():
            file = folder / Path(value.strip().replace("\\", "/")).expanduser()
            if key in _TABLES and (file.suffix or key == "scan.directions"):
                value = _TABLES[key](file)
            elif key in _MAYBE_PATHS and os.path.exists(file) and (file.suffix or key == "source"):
                value = str(file.resolve())
        resolved[key] = value
    return resolved


def _configure(sections: list[tuple[str, dict[str, Any]]], overrides: dict[str, Any]) -> Config:
    defaults, built, given = Config(), {}, {}
    for section in _READERS:
        values = _values_for(section, sections) | overrides
        built[section] = _build(getattr(defaults, section), _prefix(section), values)
        given.update(values)
    return Config(**built, given=given)


def _values_for(section: str, sections: list[tuple[str, dict[str, Any]]]) -> dict[str, Any]:
    """Later sections win, as in ROS, but two nodes may not disagree."""
    keys = {key for key, _, _ in parameters(section)}
    values: dict[str, Any] = {}
    setter: dict[str, str] = {}
    for name, found in sections:
        role = re.search("(driver|estimator|simulator)[^/]*$", name)
        if role and role[1] not in _READERS[section] and not _prefix(section):
            continue
        for key in keys & found.keys():
            if name != "/**":
                other = setter.setdefault(key, name)
                if other != name and repr(values[key]) != repr(found[key]):
                    raise InputError(
                        f"{key} differs between the sections '{other}' and '{name}'; "
                        "give a file that describes one sensor"
                    )
            values[key] = found[key]
    return values


def _prefix(section: str) -> str:
    return f"{section}." if section in ("sensor", "scan") else ""


def _walk(settings: Any, prefix: str) -> Iterator[tuple[str, Any, Spec]]:
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if "spec" in field.metadata:
            yield prefix + field.name, value, field.metadata["spec"]
        elif dataclasses.is_dataclass(value):
            yield from _walk(value, f"{prefix}{field.name}.")


def _build(settings: Any, prefix: str, values: Mapping[str, Any]) -> Any:
    changes = {}
    for field in dataclasses.fields(settings):
        key, value = prefix + field.name, getattr(settings, field.name)
        if "spec" not in field.metadata and dataclasses.is_dataclass(value):
            changes[field.name] = _build(value, f"{key}.", values)
        elif key in values:
            changes[field.name] = values[key]
    return dataclasses.replace(settings, **changes) if changes else settings
