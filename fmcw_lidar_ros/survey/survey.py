"""From an unknown capture to its config: the whole of `fmcw-lidar init`, step by step."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.formats.captures.capture import Capture, describes_itself, open_capture
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.units import with_prefix
from fmcw_lidar_ros.sensor.ambiguity import separates_velocity
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.survey.alignment import TURNING_SHAPES, align, align_by_reference, is_backwards
from fmcw_lidar_ros.survey.echoes import find_clipping, find_echoes, find_gate
from fmcw_lidar_ros.survey.findings import Basis, Finding, Findings
from fmcw_lidar_ros.survey.linewidth import measure_linewidth
from fmcw_lidar_ros.survey.roles import Roles, find_roles, is_quadrature
from fmcw_lidar_ros.survey.spectra import signal_share
from fmcw_lidar_ros.survey.timing import find_rate, find_timing
from fmcw_lidar_ros.survey.traces import Trace, read_traces
from fmcw_lidar_ros.survey.trial import Beams, estimate, explained, read_beams, try_out

Progress = Callable[[float], object]

# In sample rates. Any bandwidth fits the beats, with all ranges off by one factor.
_PLACEHOLDER_BANDWIDTH = 10
_PLACEHOLDER_BEAT = 0.1  # Of the reference, in sample rates: well clear of 0 and of aliasing.
_AT_OPEN, _FOR_SWEEP, _AT_GATE = 0.2, 0.6, 0.9  # Shares of the progress bar.
_MIN_DEVIATIONS = 3  # Of a linewidth from 0.
_MIN_VALID = 0.25  # With fewer points than this, the settings that gave them may be chance.
_MIN_EXPLAINED = 0.4  # Of the power that stands over the noise.
_ESTIMATOR_KEYS = ("min_range", "max_range", "max_echoes")
_STILL_REASON = "one ramp cannot tell a velocity, so targets must be still"
_SIGN = "a receding target must show a positive velocity"


class Survey(NamedTuple):
    findings: Findings
    capture: list[Path]
    """What `process` takes. Any other files are named in the config."""
    returns: Returns | None
    """Of some beams, under this config; None if it could not be tried."""
    is_unconfirmed: bool = False


def survey(
    paths: Sequence[Path],
    given: Mapping[str, Any],
    namespace: str | None = None,
    show: Progress = lambda share: None,
) -> Survey:
    known = {key: Finding(value, Basis.GIVEN) for key, value in given.items()}
    first, key = _measure(paths, known, namespace, show), "sensor.modulation"
    if not first.is_unconfirmed or key in known:
        return first
    other = "triangular" if first.findings[key].value == "sawtooth" else "sawtooth"
    known[key] = Finding(other, Basis.MEASURED, "it fits the beats best")
    with contextlib.suppress(InputError):  # The records may be too short for it.
        second = _measure(paths, known, namespace, show)
        if second.returns is not None and not second.is_unconfirmed:
            return second
    return first


def _measure(
    paths: Sequence[Path], known: dict[str, Finding], namespace: str | None, show: Progress
) -> Survey:
    findings = Findings()
    findings.update(known)
    if is_described := describes_itself(paths):
        sources = list(paths)
        capture = open_capture(sources, load_config(None, findings.settings()), namespace)
        _read_description(capture.description.sensor, findings)
    else:
        traces = [_as_iq(trace, findings) for trace in read_traces(paths)]
        roles = find_roles(traces, findings)
        main = roles.signal.parts[0]
        sources = list(paths) if len({trace.source for trace in traces}) == 1 else [main.source]
        find_rate(main, findings)
        is_timed = find_timing(roles, findings)
        _ask_for_the_rest(roles, findings)
        if not is_timed:
            if findings.settings().get("sensor.modulation") == "sawtooth":
                findings.add("distance_only", True, Basis.GUESSED, _STILL_REASON)
            return Survey(findings, sources, None)
        capture = _open(sources, findings)
    show(_AT_OPEN)
    with _quietly():
        sensor, beams = capture.description.sensor, read_beams(capture)
    find_clipping(beams, findings)
    if not is_described:
        sensor = _find_sweep(
            sensor, beams, findings, lambda share: show(_AT_OPEN + _FOR_SWEEP * share)
        )
    if not separates_velocity(sensor):
        findings.add("distance_only", True, Basis.MEASURED, _STILL_REASON)
    if findings.keys_that_are(Basis.NEEDED):
        return Survey(findings, sources, None)
    if not is_described:
        sensor = _find_linewidth(sensor, beams.some(), findings)
    show(_AT_GATE)
    returns = find_gate(sensor, beams.some(), findings)
    if is_unconfirmed := not (is_described or _is_confirmed(sensor, beams.some(), returns)):
        _mark_unconfirmed(findings)
    else:
        find_echoes(sensor, returns, findings)
    gate = {key: findings[key].value for key in _ESTIMATOR_KEYS if key in findings}
    return Survey(findings, sources, estimate(sensor, beams.some(), **gate), is_unconfirmed)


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


def _as_iq(trace: Trace, findings: Findings) -> Trace:
    """Bare numbers may be I and Q in turn."""
    if not trace.sample_format:
        return trace
    findings.add("sample_format", trace.sample_format, Basis.MEASURED, "no other type makes sense")
    end = trace.records.shape[1] // 2 * 2
    i, q = trace.records[:, 0:end:2], trace.records[:, 1:end:2]
    if not is_quadrature(i, q):
        return trace
    return trace._replace(records=i + 1j * q, length=trace.length // 2)


def _ask_for_the_rest(roles: Roles, findings: Findings) -> None:
    is_real = not np.iscomplexobj(roles.signal.records)
    reason = "one photodiode" if is_real else "I and Q"
    findings.add("sensor.real_valued", is_real, Basis.MEASURED, reason)
    rate = findings["sensor.sample_rate"].value
    reason = "the laser's sweep in one chirp, as in 30 GHz; it scales every range"
    findings.add("sensor.bandwidth", _PLACEHOLDER_BANDWIDTH * rate, Basis.NEEDED, reason)
    if roles.reference:
        values, beat = findings.settings(), _PLACEHOLDER_BEAT * rate
        placeholder = beat * values["sensor.chirp_duration"] / values["sensor.bandwidth"]
        reason = "of the reference interferometer, as in 226 ns; a metre of fibre is 4.9 ns"
        findings.add("sensor.reference_delay", placeholder, Basis.NEEDED, reason)
    findings.add("sensor.wavelength", Sensor.wavelength, Basis.GUESSED, "it scales every velocity")


def _find_sweep(sensor: Sensor, beams: Beams, findings: Findings, show: Progress) -> Sensor:
    kind = findings["sensor.modulation"]
    is_open = kind.value == "triangular" and kind.basis is not Basis.GIVEN
    shapes = TURNING_SHAPES if is_open else (kind.value,)
    basis = Basis.GUESSED if findings.keys_that_are(Basis.NEEDED) else Basis.MEASURED
    if beams.reference is not None:
        sensor = align_by_reference(sensor, beams.reference, shapes)
    elif sensor.periods < 1:
        sensor = dataclasses.replace(sensor, swap_iq=is_backwards(sensor, beams.signal))
    else:
        sensor = align(sensor, beams, shapes, show).sensor
    if sensor.modulation != kind.value:
        findings.add("sensor.modulation", sensor.modulation, basis, "it fits the beats best")
    if sensor.trigger_delay and "sensor.trigger_delay" not in findings:
        late = round(sensor.trigger_delay * sensor.sample_rate, 2)
        reason = f"{late:g} samples, by the turns"
        is_timed = findings["sensor.sample_rate"].basis is not Basis.NEEDED
        value = late / sensor.sample_rate
        findings.add("sensor.trigger_delay", value, basis if is_timed else Basis.NEEDED, reason)
    turns = sensor.modulation != "sawtooth"
    if sensor.swap_iq:
        reason = f"or the trigger is a chirp later; {_SIGN}" if turns else "the beats are negative"
        findings.add("sensor.swap_iq", True, Basis.GUESSED if turns else basis, reason)
    elif turns:
        remedy = "add a chirp_duration to trigger_delay"
        remedy += "" if sensor.real_valued else ", and set swap_iq"
        findings.remarks.append(f"Check the sign: {_SIGN}. If not, {remedy}.")
    return sensor


def _find_linewidth(sensor: Sensor, beams: Beams, findings: Findings) -> Sensor:
    before = try_out(sensor, beams).returns
    found = measure_linewidth(sensor, beams, before)
    if found and found.hertz > _MIN_DEVIATIONS * found.error:
        measured = dataclasses.replace(sensor, linewidth=float(f"{found.hertz:.2g}"))
        # Several echoes in a beam, or a steep filter, pass for phase noise.
        if try_out(measured, beams).returns.valid.sum() >= before.valid.sum():
            reason = "by the beat's phase noise"
            findings.add("sensor.linewidth", measured.linewidth, Basis.MEASURED, reason)
            return measured
    reason = "the echoes are too near or too weak to show it"
    findings.add("sensor.linewidth", sensor.linewidth, Basis.GUESSED, reason)
    return sensor


def _is_confirmed(sensor: Sensor, beams: Beams, returns: Returns) -> bool:
    """Whether the echoes explain the beams. A wrong sweep may give points too."""
    if returns.valid.mean() < _MIN_VALID:
        return False
    if beams.reference is not None or sensor.periods < 1:
        return True
    share = sum(explained(sensor, beams.signal, echo) for echo in returns.echoes)
    return share > _MIN_EXPLAINED * signal_share(beams.signal)


def _mark_unconfirmed(findings: Findings) -> None:
    findings.setdefault("sensor.trigger_delay", Finding(0.0, Basis.MEASURED))
    for key in ("sensor.modulation", "sensor.trigger_delay", "sensor.linewidth"):
        findings.add(key, findings[key].value, Basis.GUESSED, "the beams do not bear it out")
    key = "sensor.chirp_duration"
    chirp = findings[key].value
    reason = f"of one ramp; it seemed {with_prefix(chirp, 's')}, which the beams do not bear out"
    findings.add(key, chirp, Basis.NEEDED, reason)
    findings.remarks.append(
        "The echoes that were found explain little of these beams, so their ranges may be wrong. "
        "Try a capture of one strong target; if the sweep is bent, 'calibrate' measures it."
    )
