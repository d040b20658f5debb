"""The sample rate, the chirp's duration, whether the sweep turns, and how long a beam is."""

import math

import numpy as np

from fmcw_lidar_ros.formats.captures.cutting.records import MAX_RECORD_RATIO
from fmcw_lidar_ros.formats.captures.timebase import MAX_RATE_IN_OTHER_UNITS
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.units import with_prefix
from fmcw_lidar_ros.sensor.sensor import MAX_SAMPLES_PER_BEAM, MIN_SAMPLES_PER_PERIOD, Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.survey.findings import Basis, Findings
from fmcw_lidar_ros.survey.roles import Roles
from fmcw_lidar_ros.survey.spectra import SHORTEST
from fmcw_lidar_ros.survey.traces import Trace
from fmcw_lidar_ros.survey.turns import (
    Dips,
    alternates,
    chirps_in_record,
    find_dips,
    first_turn,
    has_a_target_a_chirp,
    repeating_chirp,
    significance,
)

_MAX_PERIODS = 4  # A record of more is a run of beams, not one.
_MIN_PERIODS = 0.001  # That a sensor may have in a beam.
_TOLERANCE = 0.02  # Two measures of one length agree within this share.
_MAX_DRIFT = 1.5  # Samples by which a period may slip over all that was read, and count as whole.
_ROUNDING = 1e-6  # Samples. A period so near a whole number is off only by floating point.
_MIN_RATE_DIGITS = 3  # However coarse the file's times, as 125 MS/s needs three.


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


def find_timing(roles: Roles, findings: Findings) -> bool:
    """Whether it is known how many samples a chirp has."""
    beat = roles.reference or roles.signal
    records, length = beat.records, min(part.length for part in beat.parts)
    rate, dips = findings["sensor.sample_rate"], find_dips(records)
    gap, basis = _sync_period(roles.edges), Basis.GIVEN
    if findings.is_given("sensor.chirp_duration") and rate.basis is not Basis.NEEDED:
        chirp = findings["sensor.chirp_duration"].value * rate.value
        _check_chirp(chirp, length)
    else:
        chirp, basis, reason = _measure_chirp(roles, dips, length, gap, findings)
        _enter_chirp(chirp, basis, reason, findings)
        if chirp > MAX_SAMPLES_PER_BEAM and basis is Basis.NEEDED:
            return False
    if "sensor.modulation" not in findings:
        _find_kind(roles, dips, chirp, gap, length, findings)
    period = chirp * (1 if findings["sensor.modulation"].value == "sawtooth" else 2)
    _find_beam(roles, period, length, findings)
    if basis is Basis.NEEDED and not gap:
        findings.remarks.append("If a record is part of a ramp, set sensor.periods to that share.")
    return basis is not Basis.NEEDED


def _check_chirp(chirp: float, length: int) -> None:
    longest_period = min(length, MAX_SAMPLES_PER_BEAM) / _MIN_PERIODS
    if not MIN_SAMPLES_PER_PERIOD <= 2 * chirp <= longest_period:
        raise InputError(
            f"the chirp's duration and the sample rate give {chirp:.4g} samples a chirp, and a "
            f"record has {length}; check their units"
        )


def _enter_chirp(chirp: float, basis: Basis, reason: str, findings: Findings) -> None:
    """`chirp` is in samples. Either of the rate and the duration then gives the other."""
    rate, key = findings["sensor.sample_rate"], "sensor.chirp_duration"
    if findings.is_given(key):
        placeholder = chirp / findings[key].value
        hint = f"{with_prefix(placeholder, 'S/s')} if a chirp has {chirp:.7g} samples"
        reason = rate.reason if basis is Basis.NEEDED else f"{hint}; {reason}"
        findings.add("sensor.sample_rate", placeholder, Basis.NEEDED, reason)
        return
    is_timed = rate.basis is not Basis.NEEDED
    length = f"{chirp:.7g} samples"
    if basis is Basis.NEEDED:
        length = with_prefix(chirp / rate.value, "s") if is_timed else length
        reason = f"of one ramp, as in 520 us; no turn shows, and {reason} {length}"
    else:
        reason = f"{length}; {reason}"
    findings.add(key, chirp / rate.value, basis if is_timed else Basis.NEEDED, reason)


def _sync_period(edges: list[Floats]) -> float | None:
    gaps = np.concatenate([np.diff(each) for each in edges] or [np.empty(0)])
    if not len(gaps):
        return None
    usual = gaps[np.abs(gaps - np.sort(gaps)[len(gaps) // 2]) <= 2 + _TOLERANCE * np.median(gaps)]
    return _round_if_whole(float(usual.mean()), len(usual))


def _round_if_whole(period: float, count: float) -> float:
    return float(round(period)) if abs(period - round(period)) * count <= _MAX_DRIFT else period


def _measure_chirp(
    roles: Roles, dips: list[Dips], length: int, gap: float | None, findings: Findings
) -> tuple[float, Basis, str]:
    """It scales every range, so it is asked for unless a turn shows."""
    records = (roles.reference or roles.signal).records
    chirp = repeating_chirp(dips)
    named = findings["sensor.modulation"].value if "sensor.modulation" in findings else None
    each = 1 if named == "sawtooth" else 2
    if gap:
        for count in (each,) if named else (1, 2):
            if named or (chirp and abs(count * chirp / gap - 1) < _TOLERANCE):
                return gap / count, Basis.MEASURED, "by the sync"
        if alternates(records[:1], gap / 2, roles.edges[0][0]):
            return gap / 2, Basis.MEASURED, "by the sync"
        return gap, Basis.NEEDED, "the sync rises every"
    few = (chirps_in_record(dips, length) if length <= MAX_SAMPLES_PER_BEAM else None) or 1
    if few > 1 and not (chirp and significance(dips, chirp) > significance(dips, length / few)):
        return length / few, Basis.MEASURED, f"a record holds {few} chirps"
    if chirp:
        count = round(length / chirp)
        # Triggered beams fill their record. The slack is what its few turns leave open.
        is_filled = abs(count * chirp - length) < _TOLERANCE * chirp
        if is_filled and (len(records) > 1 or not 2 * length % count):
            return length / count, Basis.MEASURED, "the beat breaks that often"
        periods = records.shape[1] / chirp / 2 / (1 + chirp * _TOLERANCE)
        chirp = _round_if_whole(2 * chirp, periods) / 2
        return chirp, Basis.MEASURED, "the beat breaks that often"
    if length > MAX_SAMPLES_PER_BEAM:
        return length, Basis.NEEDED, "a record has"
    turn = first_turn(dips, length / 2) or 0.0
    # Only a change of sign counts here, as the beat of a bent ramp changes too.
    flips = np.iscomplexobj(records) and alternates(records, length / 2, turn, width=SHORTEST)
    if flips:
        return length / 2, Basis.GUESSED, "the beat changes sign once in a record"
    return length, Basis.NEEDED, "a record has"


def _find_kind(
    roles: Roles, dips: list[Dips], chirp: float, gap: float | None, length: int, findings: Findings
) -> None:
    """Triangular stands for any sweep that turns, until its shape has been tried."""
    key, turn = "sensor.modulation", first_turn(dips, chirp) or 0.0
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
    elif has_a_target_a_chirp(roles.signal.records[0], chirp):
        findings.add(key, "sawtooth", Basis.GUESSED, "each chirp seems to have another target")
    elif any(b and alternates(b.records, chirp, turn) for b in (roles.signal, roles.reference)):
        findings.add(key, "triangular", Basis.MEASURED, "the beat alternates")
    elif np.iscomplexobj(roles.signal.records):
        findings.add(key, "sawtooth", Basis.GUESSED, "the beat is the same on each chirp")
    else:
        reason = "or sawtooth: one photodiode shows a still target alike on both"
        findings.add(key, "triangular", Basis.GUESSED, reason)


def _find_beam(roles: Roles, period: float, length: int, findings: Findings) -> None:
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
