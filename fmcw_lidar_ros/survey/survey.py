"""From an unknown capture to its config: the whole of `fmcw-lidar init`, step by step."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.estimation.calibration.from_wavelengths import table_from_wavelengths
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.formats.captures.capture import Capture, describes_itself, open_capture
from fmcw_lidar_ros.inputs.units import with_prefix
from fmcw_lidar_ros.sensor.ambiguity import separates_velocity
from fmcw_lidar_ros.sensor.sensor import Sensor, sweep_period
from fmcw_lidar_ros.survey.echoes import find_clipping, find_echoes, find_gate
from fmcw_lidar_ros.survey.explanations import TURNING_SHAPES, Explanation, Progress, explain
from fmcw_lidar_ros.survey.findings import Basis, Finding, Findings
from fmcw_lidar_ros.survey.roles import Roles, find_roles
from fmcw_lidar_ros.survey.timing import Timing, find_rate, find_timing
from fmcw_lidar_ros.survey.traces import read_traces, read_wavelengths
from fmcw_lidar_ros.survey.trial import Beams, estimate, read_beams

# In sample rates. Any bandwidth fits the beats, with all ranges off by one factor.
_PLACEHOLDER_BANDWIDTH = 10
_PLACEHOLDER_BEAT = 0.1  # Of the reference, in sample rates: well clear of 0 and of aliasing.
_AT_OPEN, _FOR_SWEEP, _AT_GATE = 0.2, 0.6, 0.9  # Shares of the progress bar.
_USUAL_LINEWIDTH = Sensor.linewidth / Sensor.sample_rate  # A slower digitizer needs a narrower one.
_UNEXPLAINED = (
    "No single echo explains these beams, so the sweep could not be checked. Try a capture of one "
    "strong target; if the sweep is bent, 'calibrate' measures it."
)
_RIVAL_LINEWIDTHS = (1 / 4, 4)
_GATE_BEAMS = 12  # If they are there. Fewer may share an echo by chance.
_BEST = "it explains the beams best"
_ESTIMATOR_KEYS = ("min_range", "max_range", "max_echoes")
_STILL_REASON = "one ramp cannot tell a velocity, so targets must be still"
_SIGN = "a receding target must show a positive velocity"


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
    findings = Findings()
    findings.update({key: Finding(value, Basis.GIVEN) for key, value in given.items()})
    if is_described := describes_itself(paths):
        sources = list(paths)
        capture = open_capture(sources, load_config(None, findings.settings()), namespace)
        _read_description(capture.description.sensor, findings)
    else:
        traces = read_traces(paths, findings)
        roles = find_roles(traces, findings)
        main = roles.signal.parts[0]
        sources = list(paths) if len({trace.source for trace in traces}) == 1 else [main.source]
        find_rate(main, findings)
        timing = find_timing(roles, findings)
        _ask_for_the_rest(roles, findings)
        is_timed = findings["sensor.sample_rate"].basis is not Basis.NEEDED
        if not is_timed or (
            timing is not Timing.CHIRP and not _may_compare_periods(roles, findings)
        ):
            if timing is Timing.RECORD:
                _take_one_ramp(findings)
            return Survey(findings, sources, None)
        capture = _open(sources, findings)
    show(_AT_OPEN)
    with _quietly():
        sensor, beams = capture.description.sensor, read_beams(capture)
    find_clipping(beams, findings)
    beams, few = beams.some(least=_GATE_BEAMS), beams.some().levelled()
    if not is_described:
        sensor = _find_sweep(
            sensor,
            few,
            timing,
            findings,
            lambda share: show(_AT_OPEN + _FOR_SWEEP * share),
        )
        sensor = _with_wavelengths(sensor, main.source, findings)
    if not separates_velocity(sensor):
        is_guess = "sensor.modulation" in findings.keys_that_are(Basis.GUESSED)
        basis = Basis.GUESSED if is_guess else Basis.MEASURED
        findings.add("distance_only", True, basis, _STILL_REASON)
    if findings.keys_that_are(Basis.NEEDED):
        return Survey(findings, sources, None)
    show(_AT_GATE)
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


def _open(sources: list[Path], findings: Findings) -> Capture:
    with _quietly():
        return open_capture(sources, load_config(None, findings.settings()))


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


def _take_one_ramp(findings: Findings) -> None:
    """The plainest reading of a record that shows no turn."""
    findings.add("sensor.modulation", "sawtooth", Basis.GUESSED, "no turn shows")
    if findings["sensor.modulation"].value == "sawtooth":
        findings.add("distance_only", True, Basis.GUESSED, _STILL_REASON)
    findings.remarks.append("If a record is part of a ramp, set sensor.periods to that share.")


def _find_sweep(
    sensor: Sensor, beams: Beams, timing: Timing, findings: Findings, show: Progress
) -> Sensor:
    kind = findings["sensor.modulation"]
    is_open = kind.value == "triangular" and kind.basis is not Basis.GIVEN
    shapes = TURNING_SHAPES if is_open and beams.reference is None else (kind.value,)
    best, *others = explain(
        sensor, beams, shapes + ("sawtooth",) * (timing is not Timing.CHIRP), show
    )
    sensor, turns = best.sensor, best.sensor.modulation != "sawtooth"
    is_sure = best.nearly_fits and findings["sensor.bandwidth"].basis is not Basis.NEEDED
    if timing is not Timing.CHIRP:
        rivals = [each for each in others if (each.sensor.modulation != "sawtooth") != turns]
        is_clear = all(map(best.beats, rivals))
        # A sync's edge starts the sweep, unless the beams say otherwise.
        is_plainest = best.explains and not sensor.trigger_delay and timing is Timing.PERIOD
        is_plainest &= all(each.sensor.trigger_delay for each in rivals)
        if not (is_clear or is_plainest) or (timing is Timing.RECORD and not turns):
            if timing is Timing.RECORD:
                _take_one_ramp(findings)
            return sensor
        basis, how = (Basis.MEASURED, _BEST) if is_clear else (Basis.GUESSED, "it needs no trigger")
        reason = f"{sensor.chirp_duration * sensor.sample_rate:.7g} samples; {how}"
        findings.add("sensor.chirp_duration", sensor.chirp_duration, basis, reason)
        kind = Finding(sensor.modulation, basis, how)
    is_guess = kind.basis is Basis.GUESSED
    # Two chirps of a sweep that turns may pass for two ramps, or half of them for one.
    is_borne_out = best.nearly_fits if turns else best.fits and not is_guess
    if not is_borne_out and "capture.sync" not in findings:
        _doubt_chirp(findings)
    if not best.explains:
        findings.remarks.append(_UNEXPLAINED)
        kind = Finding(sensor.modulation, Basis.GUESSED, "the beams do not bear it out")
    elif others and not (is_sure and all(map(best.beats, others))):
        kind = Finding(sensor.modulation, Basis.GUESSED, "no other shape fits the beats better")
    elif sensor.modulation != kind.value:
        kind = Finding(sensor.modulation, Basis.MEASURED, _BEST)
    if is_guess and not best.nearly_fits and findings.is_given("sensor.chirp_duration"):
        kind = Finding(sensor.modulation, Basis.NEEDED, "triangular, sinusoidal or sawtooth")
    findings.add("sensor.modulation", *kind)
    _enter_start(sensor, is_sure, findings)
    _enter_linewidth(best, findings)
    return sensor


def _enter_start(sensor: Sensor, is_sure: bool, findings: Findings) -> None:
    if sensor.trigger_delay and "sensor.trigger_delay" not in findings:
        basis = Basis.MEASURED if is_sure else Basis.GUESSED
        reason = f"{sensor.trigger_delay * sensor.sample_rate:g} samples, by the turns"
        findings.add("sensor.trigger_delay", sensor.trigger_delay, basis, reason)
    turns = sensor.modulation != "sawtooth"
    if sensor.swap_iq:
        reason = f"or the trigger is a chirp later; {_SIGN}" if turns else "the beats are negative"
        findings.add("sensor.swap_iq", True, Basis.GUESSED, reason)
    elif turns:
        remedy = "add a chirp_duration to trigger_delay"
        remedy += "" if sensor.real_valued else ", and set swap_iq"
        findings.remarks.append(f"Check the sign: {_SIGN}. If not, {remedy}.")


def _with_wavelengths(sensor: Sensor, source: Path, findings: Findings) -> Sensor:
    """A swept source's maker gives its wavelength at each sample, which is the sweep itself."""
    is_open = sensor.periods == 1 and not findings.keys_that_are(Basis.NEEDED)
    if not (is_open and (values := read_wavelengths(source, sensor.samples_per_beam)).any()):
        return sensor
    table, wavelength = table_from_wavelengths(sensor, values)
    half = sweep_period(sensor) / 2
    sensor = dataclasses.replace(
        sensor, modulation=table, chirp_duration=half, wavelength=wavelength
    )
    for key in ("modulation", "bandwidth", "wavelength"):
        reason = "from the file's wavelengths"
        findings[f"sensor.{key}"] = Finding(getattr(sensor, key), Basis.READ, reason)
    findings["sensor.chirp_duration"] = Finding(half, Basis.READ, "a table spans twice this")
    return sensor


def _enter_linewidth(best: Explanation, findings: Findings) -> None:
    sensor = best.sensor
    if sensor.linewidth == findings["sensor.linewidth"].value:
        return
    rivals = (best.but(linewidth=k * sensor.linewidth) for k in _RIVAL_LINEWIDTHS)
    if best.beams.reference is None:
        is_clear = best.fits and all(map(best.beats, rivals))
    else:  # The likelihood is blind to it then. A real beat that slows down blurs its own phase.
        is_clear = not (sensor.real_valued and sensor.modulation == "sinusoidal")
    basis = Basis.MEASURED if is_clear else Basis.GUESSED
    findings.add("sensor.linewidth", sensor.linewidth, basis, "by the beat's phase noise")


def _doubt_chirp(findings: Findings) -> None:
    """The chirp's duration scales every range, so it is asked for."""
    key = "sensor.chirp_duration"
    chirp = findings[key].value
    reason = f"of one ramp; it seemed {with_prefix(chirp, 's')}, but the beams leave a doubt"
    findings.add(key, chirp, Basis.NEEDED, reason)
