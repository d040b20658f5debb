"""What is known of each key and how, and the config file that says so."""

import enum
import json
from typing import Any, NamedTuple

from fmcw_lidar_ros.config.config import parameters
from fmcw_lidar_ros.inputs.units import with_prefix

UNITS = {
    "sensor.bandwidth": "Hz",
    "sensor.chirp_duration": "s",
    "sensor.sample_rate": "S/s",
    "sensor.wavelength": "m",
    "sensor.linewidth": "Hz",
    "sensor.trigger_delay": "s",
    "sensor.reference_delay": "s",
    "sensor.frequency_offset": "Hz",
}
_DIGITS = 10  # A beam of the greatest length then keeps its count of samples.
_COMMENT_COLUMN = 34
_SCAN_EXAMPLE = """\
    # scan:                       # For a cloud in place of a table: where the beams point
    #   rate: 10.0                # Scans per second
    #   columns: 128
    #   rings: 32
    #   azimuth_deg: [-30.0, 30.0]
    #   elevation_deg: [-10.0, 5.5]
"""


class Basis(enum.Enum):
    GIVEN = "given"
    READ = "read"
    MEASURED = "measured"
    GUESSED = "GUESSED"
    NEEDED = "NEEDED"
    DEFAULT = "default"


class Finding(NamedTuple):
    value: Any
    """A placeholder, if the basis is NEEDED."""
    basis: Basis
    reason: str = ""


class Findings(dict[str, Finding]):
    """By dotted key."""

    def __init__(self) -> None:
        super().__init__()
        self.remarks: list[str] = []
        """What no key can say."""

    def add(self, key: str, value: Any, basis: Basis, reason: str = "") -> None:
        """A value that the user gave is kept."""
        if not self.is_given(key):
            self[key] = Finding(value, basis, reason)

    def is_given(self, key: str) -> bool:
        return key in self and self[key].basis is Basis.GIVEN

    def keys_that_are(self, *bases: Basis) -> list[str]:
        return [key for key, finding in self.items() if finding.basis in bases]

    def in_order(self) -> list[tuple[str, Finding]]:
        """As the manual lists them."""
        return [(key, self[key]) for key, _, _ in parameters() if key in self]

    def settings(self) -> dict[str, Any]:
        return {key: finding.value for key, finding in self.items()}


def show(key: str, finding: Finding) -> str:
    """The value as a person would write it."""
    value = finding.value
    if finding.basis is Basis.NEEDED:
        return ""
    if key in UNITS and value:
        return with_prefix(value, UNITS[key], _DIGITS)
    if isinstance(value, str):
        is_plain = value.isalpha() and not key.startswith("capture.")
        return value if is_plain else json.dumps(value, ensure_ascii=False)
    return f"{value:.{_DIGITS}g}" if isinstance(value, float) else json.dumps(value)


def to_config(findings: Findings, title: str) -> str:
    """A parameter file. A key that is needed has no value, so that nothing runs without it."""
    lines = [f"# {' '.join(line.split())}" for line in (title, *findings.remarks)]
    lines += ["/**:", "  ros__parameters:"]
    for group in ("sensor", "capture", ""):
        keys = [key for key, _ in findings.in_order() if key.rpartition(".")[0] == group]
        lines += [f"    {group}:"] * bool(group and keys)
        for key in keys:
            _, basis, reason = finding = findings[key]
            entry = f"{'  ' * bool(group)}    {key.rpartition('.')[2]}: {show(key, finding)}"
            note = reason if basis is Basis.DEFAULT else basis.value + (reason and f": {reason}")
            lines.append(f"{entry + ' ':{_COMMENT_COLUMN}}# {' '.join(note.split())}")
    is_described = "sensor.periods" in findings.keys_that_are(Basis.READ)
    return "\n".join(lines) + "\n" + _SCAN_EXAMPLE * (not is_described)
