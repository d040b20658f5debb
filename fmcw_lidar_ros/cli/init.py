"""fmcw-lidar init: a short config to edit, or one measured from a capture."""

import argparse
import os
import shlex
import sys
from pathlib import Path
from typing import Any

import numpy as np

from fmcw_lidar_ros.config.config import parameters
from fmcw_lidar_ros.config.tables import write_sweep_table
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.formats.output_path import make_room, whole_file
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import convert
from fmcw_lidar_ros.plots.profile_picture import draw_profile
from fmcw_lidar_ros.plots.progress import progress_bar
from fmcw_lidar_ros.sensor.sweeps import NAMED_SWEEPS
from fmcw_lidar_ros.survey.findings import Basis, Finding, Findings, show, to_config
from fmcw_lidar_ros.survey.survey import Survey, survey

# What a data sheet says: each key's help. A question follows this order.
_KNOWN = {
    "sensor.sample_rate": "as in 125MS/s; most files state it",
    "sensor.bandwidth": "the laser's sweep in one chirp, as in 30GHz",
    "sensor.chirp_duration": "of one ramp, as in 520us; measured if turns show",
    "sensor.reference_delay": "of a reference interferometer, as in 226ns; 0 for none",
    "sensor.modulation": f"{', '.join(NAMED_SWEEPS)} (default: measured)",
    "sensor.wavelength": "as in 1550nm, which is the default",
    "sensor.frequency_offset": "of an acousto-optic shifter or an IF, as in 80MHz",
    "sensor.group_index": "of the medium in which ranges are lengths, as in 1.468 for fibre",
    "sensor.reference_dispersion": "of a fibre reference, s/Hz; -1.36e-25 for each metre of SMF-28",
}
_CHIRP = "sensor.chirp_duration"
_STARTER = ("modulation", "bandwidth", "chirp_duration", "sample_rate", "wavelength", "linewidth")
_STARTER_KEYS = (*(f"sensor.{name}" for name in (*_STARTER, "real_valued")), "source")
_UNITS_NOTE = "A number may have a unit, as in 500 MHz or 2 us."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "capture", type=Path, nargs="*", help="as for 'process', or a file for each channel"
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("lidar.yaml"), help="(default: lidar.yaml)"
    )
    for key, text in _KNOWN.items():
        parser.add_argument(_flag(key), dest=key, metavar="VALUE", help=text)
    parser.add_argument("--namespace", help="which sensor, in a bag of several")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def run(args: argparse.Namespace) -> None:
    given = {key: _parse(key, vars(args)[key]) for key in _KNOWN if vars(args)[key] is not None}
    if args.output.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{args.output}: a config's name must end in .yaml")
    make_room(args.output, args.overwrite)
    if not args.capture:
        _write(args.output, _starter(given), "Edit what differs for your sensor.")
        print(f"Wrote {args.output}. To measure these settings, run: fmcw-lidar init CAPTURE")
        return
    found = _survey(args, given)
    while sys.stdin.isatty() and (answers := _ask(found.findings)):
        given |= answers
        found = _survey(args, given)
    if found.sensor and "sensor.modulation" in found.findings:
        _write_table(found.findings, args)
    _make_relative(found.findings, args.output.parent)
    _write(args.output, found.findings, f"For {args.capture[0]}. Check what is GUESSED.")
    _report(found, args)


def _flag(key: str) -> str:
    return "--" + key.removeprefix("sensor.").replace("_", "-")


def _parse(key: str, text: str) -> Any:
    default, spec = next((d, s) for name, d, s in parameters("sensor") if name == key)
    if key == "sensor.modulation":
        spec = type(spec)("", choices=tuple(NAMED_SWEEPS))
    return convert(_flag(key), text, default, spec)


def _starter(given: dict[str, Any]) -> Findings:
    findings = Findings()
    for key, default, spec in parameters():
        if key in given or key in (*_STARTER_KEYS, "min_range", "max_range"):
            findings[key] = Finding(given.get(key, default), Basis.DEFAULT, spec.description)
    return findings


def _survey(args: argparse.Namespace, given: dict[str, Any]) -> Survey:
    with progress_bar("Measuring", delay=0.5) as show_progress:
        return survey(args.capture, given, args.namespace, show_progress)


def _ask(findings: Findings) -> dict[str, Any]:
    """An empty answer leaves a key for the user to fill in."""
    needed = findings.keys_that_are(Basis.NEEDED)
    answers: dict[str, Any] = {}
    # The chirp's duration may be measured once the others are known.
    for key in sorted((key for key in _KNOWN if key in needed), key=_CHIRP.__eq__):
        if key == _CHIRP and answers:
            break
        while key not in answers:
            try:
                text = input(f"{key} ({findings[key].reason})? ").strip()
            except EOFError:
                return {}
            if not text:
                break
            try:
                answers[key] = _parse(key, text)
            except InputError as error:
                print(error, file=sys.stderr)
    return answers


def _make_relative(findings: Findings, folder: Path) -> None:
    """A config's paths count from its own folder, so that it can move with the data."""
    for key, finding in findings.items():
        if key.startswith("capture.") and os.path.isabs(finding.value):
            path = os.path.relpath(os.path.realpath(finding.value), folder.resolve())
            findings[key] = finding._replace(value=path)


def _write_table(findings: Findings, args: argparse.Namespace) -> None:
    """A sweep that is no named one lies in a file beside the config."""
    sweep, path = findings["sensor.modulation"], args.output.with_suffix(".sweep.csv")
    if not isinstance(sweep.value, str):
        make_room(path, args.overwrite)
        write_sweep_table(path, np.array(sweep.value))
        findings["sensor.modulation"] = sweep._replace(value=path.name)


def _draw(found: Survey, args: argparse.Namespace) -> None:
    path = args.output.with_suffix(".png")
    if not (found.sensor and found.beams and found.returns):
        return
    if path.exists() and not args.overwrite:
        print(f"{path} exists, so the range profile is not drawn.")
        return
    draw_profile(found.sensor, found.beams, found.returns, args.capture[0].name, path)
    print(f"Drew the range profile in {path}. Each target should be one narrow peak.")


def _write(path: Path, findings: Findings, title: str) -> None:
    with whole_file(path) as new:
        new.write_text(to_config(findings, f"{title} {_UNITS_NOTE}"), "utf-8", "replace")


def _report(found: Survey, args: argparse.Namespace) -> None:
    findings, path = found.findings, args.output
    for key, finding in findings.in_order():
        print(f"{finding.basis.value:9}{key:24}{show(key, finding):14} {finding.reason}".rstrip())
    print(*findings.remarks, sep="\n", end="\n" * bool(findings.remarks))
    if found.returns is not None:
        print(_summary(found.returns))
    _draw(found, args)
    if needed := findings.keys_that_are(Basis.NEEDED):
        flags = " ".join(f"{_flag(key)} VALUE" for key in _KNOWN if key in needed)
        print(f"Wrote {path}, but {', '.join(needed)} must still be filled in.")
        print(f"More is measured if you run this again with: {flags} --overwrite")
    else:
        print(f"Wrote {path}.")
    words = [*map(str, found.capture), "--config", str(path), "--table", "-o", "ranges.csv"]
    print(f"Next: fmcw-lidar process {shlex.join(words)}")


def _summary(returns: Returns) -> str:
    ranges = np.array([echo.range for echo in returns.echoes])
    count = f"{returns.valid.sum()} of {len(returns.valid)} beams tried"
    if not returns.valid.any():
        return f"{count} give a point; 'fmcw-lidar inspect' says why."
    return f"{count} give a point, at {np.nanmin(ranges):.4g} to {np.nanmax(ranges):.4g} m."
