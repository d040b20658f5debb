"""From an unknown capture to its config: the whole of `fmcw-lidar init`, step by step."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.formats.captures.capture import describes_itself, open_capture
from fmcw_lidar_ros.sensor.ambiguity import separates_velocity
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.survey.echoes import find_clipping, find_echoes, find_gate
from fmcw_lidar_ros.survey.findings import Basis, Finding, Findings
from fmcw_lidar_ros.survey.roles import Roles, find_roles
from fmcw_lidar_ros.survey.search import Progress
from fmcw_lidar_ros.survey.sweep import STILL_REASON, find_sweep, take_one_ramp, with_wavelengths
from fmcw_lidar_ros.survey.timing import Timing, find_beam, find_rate, find_timing
from fmcw_lidar_ros.survey.traces import read_traces
from fmcw_lidar_ros.survey.trial import Beams, balanced, estimate, read_beams

# In sample rates. Any bandwidth fits the beats, with all ranges off by one factor.
_PLACEHOLDER_BANDWIDTH = 10
_PLACEHOLDER_BEAT = 0.1  # Of the reference, in sample rates: well clear of 0 and of aliasing.
_AT_OPEN, _FOR_SWEEP, _AT_GATE = 0.2, 0.6, 0.9  # Shares of the progress bar.
_USUAL_LINEWIDTH = Sensor.linewidth / Sensor.sample_rate  # A slower digitizer needs a narrower one.
_GATE_BEAMS = 12  # If they are there. Fewer may share an echo by chance.
_ESTIMATOR_KEYS = ("min_range", "max_range", "max_echoes")


class Survey(NamedTuple):
    findings: Findings
    capture: list[Path]
    """What `process` takes. Any other files are named in the config."""
    returns: Returns | None
    """Of some beams, under this config; None if it could not be tried."""
    sensor: Sensor | None = None
    beams: Beams | None = None


def survey(
    paths: Sequence[Path],
    given: Mapping[str, Any],
    namespace: str | None = None,
    show: Progress = lambda share: None,
) -> Survey:
    """Measure the settings of a capture, of which the user has `given` some by dotted key.

    `namespace` picks a sensor in a bag, and `show` is told the share of the work that is done.
    """
    findings = Findings()
    findings.update({key: Finding(value, Basis.GIVEN) for key, value in given.items()})
    if describes_itself(paths):
        capture = open_capture(paths, load_config(None, findings.settings()), namespace)
        _read_description(capture.description.sensor, findings)
        return _with_echoes(list(paths), capture.description.sensor, read_beams(capture), findings)
    traces = read_traces(paths, findings)
    roles = find_roles(traces, findings)
    main = roles.signal.parts[0]
    sources = list(paths) if len({trace.source for trace in traces}) == 1 else [main.source]
    find_rate(main, findings)
    timing = find_timing(roles, findings)
    _ask_for_the_rest(roles, findings)
    has_chirp = timing in (Timing.CHIRP, Timing.CHIRPS) or _may_compare_periods(roles, findings)
    if findings["sensor.sample_rate"].basis is Basis.NEEDED or not has_chirp:
        if timing is Timing.RECORD:
            take_one_ramp(findings)
        return Survey(findings, sources, None)

    def show_sweep(done: float) -> None:
        show(_AT_OPEN + _FOR_SWEEP * done)

    show(_AT_OPEN)
    while True:  # Twice, if the sweep turns out to be a sawtooth.
        with _quietly():
            capture = open_capture(sources, load_config(None, findings.settings()))
            stated, beams = capture.description.sensor, read_beams(capture)
        few = balanced(stated, beams).some().levelled()
        if sensor := find_sweep(stated, few, timing, findings, show_sweep):
            break
        timing = Timing.CHIRP
        find_beam(roles, findings)
    show(_AT_GATE)
    return _with_echoes(sources, with_wavelengths(sensor, main.source, findings), beams, findings)


def _with_echoes(sources: list[Path], sensor: Sensor, beams: Beams, findings: Findings) -> Survey:
    """Enter the estimator's keys, and try the whole config."""
    find_clipping(beams, findings)
    if not separates_velocity(sensor):
        is_guess = "sensor.modulation" in findings.keys_that_are(Basis.GUESSED)
        basis = Basis.GUESSED if is_guess else Basis.MEASURED
        findings.add("distance_only", True, basis, STILL_REASON)
    if findings.keys_that_are(Basis.NEEDED):
        return Survey(findings, sources, None)
    beams = balanced(sensor, beams).some(least=_GATE_BEAMS)
    find_echoes(sensor, beams, find_gate(sensor, beams, findings), findings)
    if "min_range" in findings:  # The echoes behind it may be the ones that need a gate.
        find_gate(sensor, beams, findings)
    gate = {key: findings[key].value for key in _ESTIMATOR_KEYS if key in findings}
    return Survey(findings, sources, estimate(sensor, beams, **gate), sensor, beams)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """These warnings are about settings that are not yet final."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _read_description(sensor: Sensor, findings: Findings) -> None:
    for field in dataclasses.fields(sensor):
        value = getattr(sensor, field.name)
        if value and not isinstance(value, tuple):  # A table stays in the capture.
            findings.add(f"sensor.{field.name}", value, Basis.READ, "from the capture")


def _ask_for_the_rest(roles: Roles, findings: Findings) -> None:
    rate = findings["sensor.sample_rate"].value
    reason = "the laser's sweep in one chirp, as in 30 GHz; it scales every range"
    findings.add("sensor.bandwidth", _PLACEHOLDER_BANDWIDTH * rate, Basis.NEEDED, reason)
    if roles.reference:
        values, beat = findings.settings(), _PLACEHOLDER_BEAT * rate
        placeholder = beat * values["sensor.chirp_duration"] / values["sensor.bandwidth"]
        reason = "of the reference interferometer, as in 226 ns; a metre of fibre is 4.9 ns"
        findings.add("sensor.reference_delay", placeholder, Basis.NEEDED, reason)
    findings.add("sensor.wavelength", Sensor.wavelength, Basis.GUESSED, "it scales every velocity")
    linewidth = float(f"{min(Sensor.linewidth, _USUAL_LINEWIDTH * rate):.2g}")
    reason = "the echoes are too near or too weak to show it"
    findings.add("sensor.linewidth", linewidth, Basis.GUESSED, reason)


def _may_compare_periods(roles: Roles, findings: Findings) -> bool:
    """Under a reference, any nominal sweep fits alike."""
    is_whole = "sensor.periods" not in findings
    return is_whole and not (roles.reference or findings["sensor.modulation"].value == "sawtooth")
