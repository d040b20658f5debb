"""Enter the sweep that explains a capture's beams, and say how sure each of its keys is."""

import dataclasses
from pathlib import Path

from fmcw_lidar_ros.estimation.calibration.from_wavelengths import table_from_wavelengths
from fmcw_lidar_ros.inputs.units import with_prefix
from fmcw_lidar_ros.sensor.sensor import Sensor, sweep_period
from fmcw_lidar_ros.survey.explanations import Explanation
from fmcw_lidar_ros.survey.findings import Basis, Finding, Findings
from fmcw_lidar_ros.survey.periods import (
    BEST,
    CHOICES,
    chirps_in_period,
    may_hide_turns,
    turns_or_ramps,
)
from fmcw_lidar_ros.survey.search import TURNING_SHAPES, Progress, explain
from fmcw_lidar_ros.survey.timing import Timing
from fmcw_lidar_ros.survey.traces import read_wavelengths
from fmcw_lidar_ros.survey.trial import Beams

STILL_REASON = "one ramp cannot tell a velocity, so targets must be still"
_KIND, _CHIRP = "sensor.modulation", "sensor.chirp_duration"
_UNEXPLAINED = (
    "No single echo explains these beams, so the sweep could not be checked. Try a capture of one "
    "strong target; if the sweep is bent, 'calibrate' measures it."
)
_SIGN = "a receding target must show a positive velocity"
_RIVAL_LINEWIDTHS = (1 / 2, 2)
_LEAST_TRIGGER = 0.25  # Samples. The estimator fits a smaller one at no cost.


def find_sweep(
    sensor: Sensor, beams: Beams, timing: Timing, findings: Findings, show: Progress
) -> Sensor | None:
    """Enter the sweep's keys, and return the sensor with them.

    None means that a period has turned out to be one chirp, so that the beams must be cut anew.
    """
    kind, is_timed = findings[_KIND], timing in (Timing.CHIRP, Timing.CHIRPS)
    is_open = kind.value == "triangular" and kind.basis is not Basis.GIVEN
    shapes = TURNING_SHAPES if is_open and beams.reference is None else (kind.value,)
    best, *others = explain(sensor, beams, shapes + ("sawtooth",) * (not is_timed), show)
    sensor = best.sensor
    if timing is Timing.CHIRPS:
        kind = findings[_KIND] = turns_or_ramps(best)
        if kind.value == "sawtooth":
            # Any part of a ramp is a ramp too, so the flyback must show.
            if explain(sensor, beams, ("sawtooth",))[0].nearly_fits:
                _doubt_chirp(findings)
            return None
    elif not is_timed:
        if not (chosen := chirps_in_period(best, others, timing, findings)):
            if timing is Timing.RECORD:
                take_one_ramp(findings)
            return sensor
        kind = chosen
    is_guess = kind.basis is Basis.GUESSED
    # Two chirps of a sweep that turns may pass for two ramps, or half of them for one.
    is_ramp = sensor.modulation == "sawtooth"
    is_borne_out = best.fits and not is_guess if is_ramp else best.nearly_fits
    if timing is Timing.CHIRPS and findings[_CHIRP].basis is Basis.MEASURED:
        is_borne_out = is_borne_out and not may_hide_turns(best)
    if not is_borne_out and "capture.sync" not in findings:
        _doubt_chirp(findings)
    is_sure = best.nearly_fits and findings["sensor.bandwidth"].basis is not Basis.NEEDED
    if not best.explains:
        findings.remarks.append(_UNEXPLAINED)
        must_ask = timing is Timing.CHIRPS and findings.is_given(_CHIRP)
        reason = CHOICES if must_ask else "the beams do not bear it out"
        kind = Finding(sensor.modulation, Basis.NEEDED if must_ask else Basis.GUESSED, reason)
    elif kind.basis is Basis.NEEDED:
        kind = kind._replace(value=sensor.modulation)
    elif others and not (is_sure and all(map(best.beats, others))):
        kind = Finding(sensor.modulation, Basis.GUESSED, "no other shape fits the beats better")
    elif sensor.modulation != kind.value:
        kind = Finding(sensor.modulation, Basis.MEASURED, BEST)
    findings.add(_KIND, *kind)
    if abs(sensor.trigger_delay * sensor.sample_rate) < _LEAST_TRIGGER:
        sensor = dataclasses.replace(sensor, trigger_delay=0.0)
    # Under a reference, the likelihood does not check the trigger.
    _enter_start(sensor, is_sure and beams.reference is None, findings)
    _enter_linewidth(best, findings)
    return sensor


def take_one_ramp(findings: Findings) -> None:
    """The plainest reading of a record that shows no turn."""
    findings.add(_KIND, "sawtooth", Basis.GUESSED, "no turn shows")
    if findings[_KIND].value == "sawtooth":
        findings.add("distance_only", True, Basis.GUESSED, STILL_REASON)
    findings.remarks.append("If a record is part of a ramp, set sensor.periods to that share.")


def _doubt_chirp(findings: Findings) -> None:
    """The chirp's duration scales every range, so it is asked for."""
    chirp = findings[_CHIRP].value
    reason = f"of one ramp; it seemed {with_prefix(chirp, 's')}, but the beams leave a doubt"
    findings.add(_CHIRP, chirp, Basis.NEEDED, reason)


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


def with_wavelengths(sensor: Sensor, source: Path, findings: Findings) -> Sensor:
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
    else:  # The likelihood is blind to it then. A beat that slows down blurs its own phase.
        is_clear = sensor.modulation != "sinusoidal"
    basis = Basis.MEASURED if is_clear else Basis.GUESSED
    findings.add("sensor.linewidth", sensor.linewidth, basis, "by the beat's phase noise")
