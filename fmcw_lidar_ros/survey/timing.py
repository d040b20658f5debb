"""The sample rate, the chirp's duration, whether the sweep turns, and how long a beam is."""

import enum
import math

import numpy as np

from fmcw_lidar_ros.formats.captures.cutting.beat import beats_of
from fmcw_lidar_ros.formats.captures.cutting.records import MAX_RECORD_RATIO
from fmcw_lidar_ros.formats.captures.timebase import MAX_RATE_IN_OTHER_UNITS
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.units import with_prefix
from fmcw_lidar_ros.sensor.sensor import MAX_SAMPLES_PER_BEAM, MIN_SAMPLES_PER_PERIOD, Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.survey.findings import Basis, Findings
from fmcw_lidar_ros.survey.repeats import (
    chirps_in_record,
    find_dips,
    is_mirrored,
    power_period,
    repeating_chirp,
    significance,
)
from fmcw_lidar_ros.survey.roles import Roles
from fmcw_lidar_ros.survey.spectra import head, levelled
from fmcw_lidar_ros.survey.traces import Trace

_MAX_PERIODS = 4  # A record of more is a run of beams, not one.
_MIN_PERIODS = 0.001  # That a sensor may have in a beam.
_TOLERANCE = 0.02  # Two measures of one length agree within this share.
_JOINED_TOLERANCE = 0.1  # Of a chirp, over a whole record that is also a multiple of its count.
_FRINGE_TOLERANCE = 0.15  # A stated bandwidth may be off by this share.
_MAX_DRIFT = 1.5  # Samples by which a period may slip over all that was read, and count as whole.
_ROUNDING = 1e-6  # Samples. A period so near a whole number is off only by floating point.
_OF_A_BEAM = {"sensor.periods", "sensor.trigger_delay"}
_MIN_RATE_DIGITS = 3  # However coarse the file's times, as 125 MS/s needs three.


class Timing(enum.Enum):
    """The length that is known."""

    CHIRP = enum.auto()
    CHIRPS = enum.auto()
    """That of a chirp too, but a record holds several, and a period may have one or two."""
    PERIOD = enum.auto()
    """It holds one chirp or two."""
    RECORD = enum.auto()
    """It may be a period of two chirps, one ramp, or a part of one."""


def find_rate(trace: Trace, findings: Findings) -> None:
    rate, key = trace.rate, "sensor.sample_rate"
    if rate is None:
        findings.add(key, Sensor.sample_rate, Basis.NEEDED, "as in 125 MS/s")
        return
    digits = max(math.floor(-math.log10(rate.tolerance)), _MIN_RATE_DIGITS)
    hertz = float(f"{rate.hertz:.{digits}g}")
    if rate.has_unit or hertz > MAX_RATE_IN_OTHER_UNITS:
        findings.add(key, hertz, Basis.READ, "from the file")
    else:
        findings.add(key, hertz, Basis.GUESSED, "the file's times are taken to be seconds")


def find_timing(roles: Roles, findings: Findings) -> Timing:
    beat = roles.reference or roles.signal
    length = min(part.length for part in beat.parts)
    rate = findings["sensor.sample_rate"]
    gap, timing = _sync_period(roles.edges), Timing.CHIRP
    if findings.is_given("sensor.chirp_duration") and rate.basis is not Basis.NEEDED:
        chirp = findings["sensor.chirp_duration"].value * rate.value
        _check_chirp(chirp, length)
    else:
        chirp, timing, reason = _measure_chirp(roles, length, gap, findings)
        if timing is not Timing.CHIRP:
            is_one_ramp = findings.settings().get("sensor.modulation") == "sawtooth"
            span = with_prefix(chirp / rate.value, "s", 6)
            span = f"{chirp:.7g} samples" if rate.basis is Basis.NEEDED else span
            reason = f"of one ramp, as in 520 us; the samples do not show it, and {reason} {span}"
            chirp /= 2 - is_one_ramp
            findings.add("sensor.modulation", "triangular", Basis.GUESSED, "or sawtooth")
        _enter_chirp(chirp, timing is Timing.CHIRP, reason, findings)
    if "sensor.modulation" not in findings:
        timing = _find_kind(chirp, gap, length, findings)
    find_beam(roles, findings)
    return timing


def _check_chirp(chirp: float, length: int) -> None:
    longest_period = min(length, MAX_SAMPLES_PER_BEAM) / _MIN_PERIODS
    if not MIN_SAMPLES_PER_PERIOD <= 2 * chirp <= longest_period:
        raise InputError(
            f"the chirp's duration and the sample rate give {chirp:.4g} samples a chirp, and a "
            f"record has {length}; check their units"
        )


def _enter_chirp(chirp: float, is_known: bool, reason: str, findings: Findings) -> None:
    """`chirp` is in samples. Either of the rate and the duration then gives the other."""
    rate, key = findings["sensor.sample_rate"], "sensor.chirp_duration"
    if findings.is_given(key):
        placeholder = chirp / findings[key].value
        hint = f"{with_prefix(placeholder, 'S/s')} if a chirp has {chirp:.7g} samples; {reason}"
        findings.add(
            "sensor.sample_rate", placeholder, Basis.NEEDED, hint if is_known else rate.reason
        )
        return
    basis = Basis.MEASURED if is_known and rate.basis is not Basis.NEEDED else Basis.NEEDED
    findings.add(key, chirp / rate.value, basis, f"{chirp:.7g} samples; " * is_known + reason)


def _sync_period(edges: list[Floats]) -> float | None:
    gaps = np.concatenate([np.diff(each) for each in edges] or [np.empty(0)])
    if not len(gaps):
        return None
    usual = gaps[np.abs(gaps - np.sort(gaps)[len(gaps) // 2]) <= 2 + _TOLERANCE * np.median(gaps)]
    return _round_if_whole(float(usual.mean()), len(usual))


def _round_if_whole(period: float, count: float) -> float:
    return float(round(period)) if abs(period - round(period)) * count <= _MAX_DRIFT else period


def _measure_chirp(
    roles: Roles, length: int, gap: float | None, findings: Findings
) -> tuple[float, Timing, str]:
    """A length in samples, what it is the length of, and how that is known."""
    records = (roles.reference or roles.signal).records
    dips = find_dips(records)
    chirp, named = repeating_chirp(dips), findings.settings().get("sensor.modulation")
    if gap and named == "sawtooth":
        return gap, Timing.CHIRP, "by the sync"
    if gap and (named or (chirp and abs(2 * chirp / gap - 1) < _TOLERANCE)):
        return gap / 2, Timing.CHIRP, "by the sync"
    if gap:  # A real beat may pass one of its two turns without a break.
        start = int(roles.edges[0][:1].sum())
        if is_mirrored(records[0, start : start + round(gap)]):
            return gap / 2, Timing.CHIRP, "by the sync, and the beats mirror each other"
        return _in_period(roles, gap, "the sync rises every", findings)
    few = (chirps_in_record(dips, length) if length <= MAX_SAMPLES_PER_BEAM else None) or 1
    if few > 2 - bool(roles.reference) and not (
        chirp and significance(dips, chirp) > significance(dips, length / few)
    ):
        return length / few, Timing.CHIRP, f"a record holds {few} chirps"
    if chirp:
        count = round(length / chirp)
        # Triggered beams fill their record. The slack is what its few turns leave open.
        slack = _TOLERANCE if len(records) > 1 else _JOINED_TOLERANCE
        is_filled = abs(count * chirp - length) < slack * chirp
        if is_filled and (len(records) > 1 or not 2 * length % count):
            return length / count, Timing.CHIRP, "the beat breaks that often"
        periods = records.shape[1] / chirp / 2 / (1 + chirp * _TOLERANCE)
        chirp = _round_if_whole(2 * chirp, periods) / 2
        return chirp, Timing.CHIRP, "the beat breaks that often"
    if roles.reference and (period := power_period(records)):
        return _in_period(roles, period, "the laser's power repeats every", findings)
    return length, Timing.RECORD, "a record has"


def _in_period(
    roles: Roles, period: float, reason: str, findings: Findings
) -> tuple[float, Timing, str]:
    """A chirp gives a reference as many fringes as the bandwidth times its delay."""
    keys, values = ("sensor.bandwidth", "sensor.reference_delay"), findings.settings()
    if roles.reference and all(map(findings.is_given, keys)):
        fringes = np.abs(beats_of(levelled(head(roles.reference.records)))).mean() * period
        chirps = fringes / math.prod(values[key] for key in keys)
        for count, shape in enumerate(("sawtooth", "triangular"), 1):
            if abs(chirps / count - 1) < _FRINGE_TOLERANCE:
                findings.add("sensor.modulation", shape, Basis.MEASURED, "by the fringes")
                return period / count, Timing.CHIRP, f"{reason} {period:.7g}"
    return period, Timing.PERIOD, reason


def _find_kind(chirp: float, gap: float | None, length: int, findings: Findings) -> Timing:
    """Triangular stands for any sweep that turns, until its shape has been tried."""
    key = "sensor.modulation"
    if gap:
        turns = gap > 2 * (1 - _TOLERANCE) * chirp
        reason = f"the sync rises every {'second ' * turns}chirp"
        is_sure = findings["sensor.chirp_duration"].basis in (Basis.GIVEN, Basis.MEASURED)
        basis = Basis.MEASURED if is_sure else Basis.GUESSED
        findings.add(key, "triangular" if turns else "sawtooth", basis, reason)
    elif length < 2 * (1 - _TOLERANCE) * chirp:
        is_sure = findings.is_given("sensor.chirp_duration")
        basis = Basis.MEASURED if is_sure else Basis.GUESSED
        findings.add(key, "sawtooth", basis, "a record holds one ramp at most")
    else:
        findings.add(key, "triangular", Basis.GUESSED, "or sawtooth")
        return Timing.CHIRPS
    return Timing.CHIRP


def find_beam(roles: Roles, findings: Findings) -> None:
    """Enter how many periods a beam has, once the chirp and the kind of sweep are entered."""
    values, length = (
        findings.settings(),
        min(p.length for p in (roles.reference or roles.signal).parts),
    )
    period = values["sensor.chirp_duration"] * values["sensor.sample_rate"]
    period = round(period * (1 if values["sensor.modulation"] == "sawtooth" else 2), 6)
    for key in set(findings.keys_that_are(Basis.GUESSED, Basis.MEASURED)) & _OF_A_BEAM:
        del findings[key]
    periods, whole = length / period, math.floor((length + 1) / period)
    is_rows = len(roles.signal.records) > 1 and length <= MAX_SAMPLES_PER_BEAM
    drifts = abs(period - round(period)) > _ROUNDING
    if periods < 1 and not whole:
        findings.add("sensor.periods", periods, Basis.MEASURED, f"a record has {length} samples")
    elif period > MAX_SAMPLES_PER_BEAM:
        reason = f"a beam may have {MAX_SAMPLES_PER_BEAM} samples"
        findings.add("sensor.periods", MAX_SAMPLES_PER_BEAM / period, Basis.GUESSED, reason)
    elif is_rows and not roles.edges and (whole > 1 or periods > MAX_RECORD_RATIO):
        is_whole = periods <= MAX_RECORD_RATIO * whole
        if periods <= _MAX_PERIODS * MAX_RECORD_RATIO or roles.signal.parts[0].rate is None:
            reason = f"each record of {length} samples is taken to be one beam"
            findings.add("sensor.periods", whole if is_whole else periods, Basis.GUESSED, reason)
    elif whole > 1 and not (roles.edges or roles.reference) and drifts:
        findings.remarks.append(
            f"A period has {period:.7g} samples, no whole number, so the beams drift against the "
            "sweep. Record a sync channel too, or trigger each beam."
        )
        reason = "it drifts from beam to beam"
        findings.add("sensor.trigger_delay", 0.0, Basis.GUESSED, reason)
