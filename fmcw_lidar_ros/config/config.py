"""One ROS 2 parameter file as the settings of every node and command."""

import dataclasses
import functools
import os
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from fmcw_lidar_ros.config.capture_settings import (
    NO_BACKGROUND,
    BackgroundSettings,
    CaptureSettings,
    names_files,
)
from fmcw_lidar_ros.config.driver_settings import DriverSettings, IntakeSettings
from fmcw_lidar_ros.config.parameter_file import flatten, node_sections
from fmcw_lidar_ros.config.tables import read_direction_table, read_sweep_table
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.inputs.errors import InputError, suggest, warn
from fmcw_lidar_ros.inputs.settings import Spec
from fmcw_lidar_ros.inputs.text import StrPath, naming
from fmcw_lidar_ros.inputs.versions import check_version
from fmcw_lidar_ros.inputs.yaml import read_yaml
from fmcw_lidar_ros.perception.settings import OutputSettings
from fmcw_lidar_ros.sensor.frame import Description
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.sensor.sensor import Sensor, kept_samples
from fmcw_lidar_ros.simulation.settings import SimulatorSettings
from fmcw_lidar_ros.tracking.settings import TrackingSettings

T = TypeVar("T")

VERSION = 1

_NODE_NAME = "(driver|estimator|simulator|tracker)"
_TABLES = ("sensor.modulation", "scan.directions")
_ROS_KEYS = ("use_sim_time", "start_type_description_service", "qos_overrides")


def _section(kind: Callable[[], T], *nodes: str, prefix: str = "") -> T:
    """A field of `Config` that these `nodes` read. Its keys in a file start with `prefix`."""
    return dataclasses.field(default_factory=kind, metadata={"nodes": nodes, "prefix": prefix})


@dataclasses.dataclass(frozen=True)
class Config:
    """The settings of all nodes and commands, in sections."""

    sensor: Sensor = _section(Sensor, "driver", "estimator", "simulator", prefix="sensor.")
    scan: ScanPattern = _section(ScanPattern, "driver", "estimator", "simulator", prefix="scan.")
    estimator: EstimatorSettings = _section(EstimatorSettings, "estimator")
    intake: IntakeSettings = _section(IntakeSettings, "estimator")
    outputs: OutputSettings = _section(OutputSettings, "estimator", "tracker")
    tracking: TrackingSettings = _section(TrackingSettings, "tracker", prefix="tracking.")
    driver: DriverSettings = _section(DriverSettings, "driver", "simulator")
    capture: CaptureSettings = _section(CaptureSettings, "driver", "estimator", prefix="capture.")
    covered: BackgroundSettings = _section(BackgroundSettings, "driver", "estimator")
    simulator: SimulatorSettings = _section(SimulatorSettings, "simulator")
    given: Mapping[str, Any] | None = dataclasses.field(default=None, compare=False, repr=False)
    """The values that the user set, by dotted key. None if all count as set."""
    files: tuple[Path, ...] = dataclasses.field(default=(), compare=False, repr=False)
    """The files that it was read from: the parameter file and its tables."""

    @functools.cached_property
    def description(self) -> Description:
        """The sensor and the scan pattern, without a background."""
        return Description(self.sensor, self.scan)

    @functools.cached_property
    def straight_ahead(self) -> ScanPattern:
        """The pattern of a bench without a scanner: each beam is a scan."""
        return ScanPattern(self.scan.rate, 1, 1, (0.0, 0.0), (0.0, 0.0))

    @property
    def sets_directions(self) -> bool:
        """Whether the user said where the beams point."""
        keys = ("scan.",) if self.given is None else self.given
        return any(key.startswith("scan.") and key != "scan.rate" for key in keys)

    def sets(self, name: str) -> bool:
        """Whether the user set the top-level key `name`, or any key in the group `name`."""
        return self.given is None or any(key.split(".")[0] == name for key in self.given)

    def amend(self, recorded: Description) -> Description:
        """The `recorded` description, with each key that the user set in place of its own."""
        if self.given is None:
            return Description(self.sensor, self.scan, recorded.background)
        sensor = _build(recorded.sensor, "sensor.", self.given)
        return Description(sensor, _build(recorded.scan, "scan.", self.given), recorded.background)

    def overrule(self, recorded: Description, path: StrPath) -> Description:
        """Like `amend`, but warn of each value that it replaces in the capture at `path`."""
        amended, replaced = self.amend(recorded), []
        for group in ("sensor", "scan"):
            was, now = (_walk(getattr(each, group), f"{group}.") for each in (recorded, amended))
            for (key, old, _), (_, new, _) in zip(was, now, strict=True):
                if old != new and key in (self.given or ()):
                    replaced.append(f"{key} {_show(old)} by {_show(new)}")
        if recorded.background and self.covered.background:
            replaced.append(f"background by {self.covered.background.splitlines()[0]}")
        if replaced:
            warn(f"{path}: the config replaces its recorded {', '.join(replaced)}")
        if recorded.background and not self.covered.background:
            with naming(path):
                _check_background_holds(recorded.sensor, amended.sensor)
        return amended


_SECTIONS = {field.name: field.metadata for field in dataclasses.fields(Config) if field.metadata}


def _check_background_holds(recorded: Sensor, amended: Sensor) -> None:
    """What was learned from a background leaves out the samples that were blanked then."""
    before, after = (kept_samples(s, s.samples_per_beam) for s in (recorded, amended))
    if before.shape != after.shape or (before != after).any():
        raise InputError(
            "its background was learned from other samples of a beam than the config keeps; "
            f"set background to that capture again, or to {NO_BACKGROUND}"
        )


def _show(value: Any) -> str:
    if isinstance(value, tuple):
        is_table = isinstance(value[0], tuple)
        return (
            f"(a table of {len(value)} rows)" if is_table else f"[{', '.join(map(_show, value))}]"
        )
    return f"{value:.9g}" if isinstance(value, float) else str(value).lower() or "(none)"


def parameters(*sections: str) -> list[tuple[str, Any, Spec]]:
    """The dotted key, default and meaning of every setting in these sections, or in all."""
    defaults = Config()
    found = (
        p
        for s in sections or _SECTIONS
        for p in _walk(getattr(defaults, s), _SECTIONS[s]["prefix"])
    )
    return list({key: (key, default, spec) for key, default, spec in found}.values())


def load_config(path: StrPath | None = None, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read any parameter file at `path`, and then apply `overrides`, which has dotted keys."""
    typed = _clean(flatten(overrides or {}), Path())
    given = typed if path is None else read_parameters(path) | typed
    files = [path, *(value for key, value in given.items() if _names_table(key, value))]
    try:
        _read_tables(given)
        defaults = Config()
        sections = {
            s: _build(getattr(defaults, s), _SECTIONS[s]["prefix"], given) for s in _SECTIONS
        }
    except InputError as error:
        if path is None or str(error).split(" ")[0] in typed:
            raise
        raise InputError(f"{path}: {error}") from None
    return Config(**sections, given=given, files=tuple(Path(file) for file in files if file))


def read_parameters(path: StrPath) -> dict[str, Any]:
    """What a parameter file sets for our nodes, by dotted key, with absolute paths."""
    document = read_yaml(path)
    with naming(path):
        sections = node_sections(document)
        ours = [(name, values) for name, values in sections if _is_ours(name, values)]
        if not ours:
            names = ", ".join(name for name, _ in sections)
            raise InputError(f"has sections for {names}, but none for '/**' or our nodes")
        return _merge([(name, _clean(values, Path(path).parent)) for name, values in ours])


def _read_tables(given: dict[str, Any]) -> None:
    """Put each table in the place of its path."""
    sweep, directions = _TABLES
    if _names_table(sweep, given.get(sweep)):
        given[sweep] = read_sweep_table(given[sweep])
    if _names_table(directions, given.get(directions)):
        rate = ScanPattern(given.get("scan.rate", ScanPattern.rate)).rate
        given[directions] = read_direction_table(given[directions], rate)


def _is_ours(name: str, values: dict[str, Any]) -> bool:
    """A robot's one parameter file also has sections for other packages' nodes."""
    return (
        name.endswith("*")
        or "fmcw" in name
        or re.search(f"/{_NODE_NAME}(_node)?$", name) is not None
        or any("." in key and key in _nodes_by_key() for key in values)
    )


def _clean(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Check the keys, drop those of ROS itself, and locate the files that values name."""
    check_version(values.get("version"), VERSION, "the config")
    known, cleaned = _nodes_by_key(), {}
    for key, value in values.items():
        is_empty_group = value is None and any(k.startswith(f"{key}.") for k in known)
        if key == "version" or key.split(".")[0] in _ROS_KEYS or is_empty_group:
            continue
        if key not in known:
            if any(k.startswith(f"{key}.") for k in known):
                raise InputError(f"{key} is a group: its keys go on indented lines below it")
            raise InputError(f"unknown key {key[:80]!r}; {suggest(key[:80], known)}")
        if value is None:
            raise InputError(f"{key} has no value")
        cleaned[key] = locate(key, value, folder)
    return cleaned


def locate(key: str, value: Any, folder: Path) -> Any:
    """The absolute path if this `value` of `key` names a file, from `folder` on; else `value`."""
    if key in ("source", "background") and isinstance(value, list):
        return [locate(key, item, folder) for item in value]
    if not isinstance(value, str) or not (text := value.strip()):
        return value
    file = folder / os.path.expanduser(text.replace("\\", "/"))
    if key == "background":
        is_file = text != NO_BACKGROUND and "\n" not in value
    elif key == "scene":  # Or the name of a shipped scene.
        is_file = bool(file.suffix) and names_files(file)
    elif key == "source" or (key.startswith("capture.") and not text.isdigit()):
        is_file = names_files(file)  # Or an address, or the name of a channel.
    else:
        is_file = _names_table(key, value)
    return os.path.abspath(file) if is_file else value


def _names_table(key: str, value: Any) -> bool:
    if key not in _TABLES or not isinstance(value, str):
        return False
    return bool(value.strip()) if key == "scan.directions" else bool(Path(value).suffix)


def _merge(sections: list[tuple[str, dict[str, Any]]]) -> dict[str, Any]:
    """Later sections win, as in ROS, but two that name nodes may not disagree."""
    merged: dict[str, Any] = {}
    named: dict[str, tuple[str, Any]] = {}
    for name, values in sections:
        role = re.search(f"{_NODE_NAME}[^/]*$", name)
        for key, value in values.items():
            if role and role[1] not in _nodes_by_key()[key]:
                warn(f"{key} is ignored: the node '{name}' does not read it")
                continue
            other, theirs = (name, value) if name == "/**" else named.setdefault(key, (name, value))
            if other != name and theirs != value:
                raise InputError(
                    f"{key} differs between the sections '{other}' and '{name}'; "
                    "give a file that describes one sensor"
                )
            merged[key] = value
    return merged


@functools.cache
def _nodes_by_key() -> dict[str, tuple[str, ...]]:
    by_key: dict[str, tuple[str, ...]] = {}
    for section, facts in _SECTIONS.items():
        for key, _, _ in parameters(section):
            by_key[key] = by_key.get(key, ()) + facts["nodes"]
    return by_key


def _walk(settings: Any, prefix: str) -> Iterator[tuple[str, Any, Spec]]:
    """The key, value and meaning of each setting in a dataclass, and in those that it holds."""
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if "spec" in field.metadata:
            yield prefix + field.name, value, field.metadata["spec"]
        elif dataclasses.is_dataclass(value):
            yield from _walk(value, f"{prefix}{field.name}.")


def _build(settings: Any, prefix: str, values: Mapping[str, Any]) -> Any:
    """A copy of the dataclass `settings`, with those of the dotted `values` that are its own."""
    changes = {}
    for field in dataclasses.fields(settings):
        key, value = prefix + field.name, getattr(settings, field.name)
        if "spec" not in field.metadata and dataclasses.is_dataclass(value):
            changes[field.name] = _build(value, f"{key}.", values)
        elif key in values:
            changes[field.name] = values[key]
    return dataclasses.replace(settings, **changes) if changes else settings
