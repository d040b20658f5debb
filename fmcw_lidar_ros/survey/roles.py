"""Which channel is the signal, its Q, the reference and the sync, by what each looks like."""

import itertools
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from fmcw_lidar_ros.estimation.fringes.analytic import analytic
from fmcw_lidar_ros.formats.captures.cutting.beat import TINY, centred
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.noise import STD_PER_MAD
from fmcw_lidar_ros.sensor.sensor import MIN_SAMPLES_PER_PERIOD
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.survey.findings import Basis, Finding, Findings
from fmcw_lidar_ros.survey.spectra import (
    MIN_QUADRATURE,
    Records,
    head,
    levelled,
    prominence,
    quadrature,
)
from fmcw_lidar_ros.survey.traces import Trace

_REFERENCE_NAME = re.compile(r"(?<![a-z])(ref|reference|mzi|aux|k.?clock)(?![a-z])", re.IGNORECASE)
# A sync spends this share of its time within a fifth of its swing from either level; a sine 59%.
_AT_LEVELS, _LEVEL_WIDTH = 0.9, 0.2
_AT_TOP = 0.7  # The same for its upper half alone, where a filter's settling has 0.57.
_HYSTERESIS = 0.25  # Of the swing, to each side of the middle.
_SPIKE_SHARE = 1e-4  # Of the samples at either extreme, which do not count for the levels.
_MIN_CROSSINGS = 16  # In a period or record. A drive has two.
# The envelope's ripple is 0.52 for noise, and 0.33 for a tone at 6 dB, the least for a reference.
_MAX_RIPPLE = 0.35
# The envelope's moving average. A short one follows the laser's power, but also the ripple.
_AVERAGES_IN_A_RECORD, _MAX_AVERAGE_SAMPLES = 8, 4096
_MIN_FRINGE_SHARE = 0.01  # Of the power of a channel that is called the reference.
_CLEAR_RATIO = 1.5  # The next beat's ripple over that of a clear reference.
_LOGIC_LEVELS = 8  # A comparator or a counter that was saved beside the beats has no more.


class Beat(NamedTuple):
    """One channel, or two that are I and Q."""

    parts: tuple[Trace, ...]
    records: Records


class Roles(NamedTuple):
    signal: Beat
    reference: Beat | None
    edges: list[Floats]
    """Where the sync rises in each record; empty if there is none."""


def find_roles(traces: list[Trace], findings: Findings) -> Roles:
    """Also enters the `capture` keys that this takes."""
    live = [trace for trace in traces if np.ptp(trace.records.real, axis=1).any()]
    syncs = [(trace, edges) for trace in live if (edges := _rising_edges(trace.records))]
    sync, edges = min(syncs, key=lambda found: sum(map(len, found[1])), default=(None, []))
    periods = max(sum(map(len, edges)), len(traces[0].records))
    fast = [
        t
        for t in live
        if t is not sync and _crossings(levelled(t.records)) > _MIN_CROSSINGS * periods
    ]
    analog = [trace for trace in fast if len(np.unique(head(trace.records))) > _LOGIC_LEVELS]
    beats = _pair_up(analog or fast or [trace for trace in live if trace is not sync])
    if not beats:
        raise InputError(f"{traces[0].source}: no channel holds a beat; each is constant or a sync")
    if _are_beams(beats, findings):
        parts = tuple(beat.parts[0] for beat in beats)
        findings.add("capture.signal", "*", Basis.GUESSED, "each channel is a beam of its own")
        _enter_receiver(beats[0], True, findings)
        return Roles(Beat(parts[:1], np.vstack([beat.records for beat in beats])), None, [])
    signal, reference, basis = _choose(beats, findings)
    main = signal.parts[0]
    _enter_receiver(signal, len(beats) == 1 + bool(reference), findings)
    if main.key and "capture.signal" not in findings:
        reason = "the beat" if len(beats) == 1 else "the beat that is less steady"
        findings.add("capture.signal", main.key, basis, reason)
    elif basis is Basis.GUESSED and not main.key:
        findings.remarks.append(f"{main.name} is GUESSED to be the signal.")
    if len(signal.parts) > 1:
        reason = "a quarter of a cycle from the signal"
        findings.add("capture.quadrature", _key(signal.parts[1], main), Basis.MEASURED, reason)
    if reference:
        reference = _order_iq_like(reference, signal)
        key = ",".join(_key(part, main) for part in reference.parts)
        findings.add("capture.reference", key, basis, "the steadiest beat")
    if sync and (
        sum(map(len, edges)) > len(edges) or traces[0].length > 2 * edges[0][:1].sum() > 0
    ):
        findings.add("capture.sync", _key(sync, main), Basis.MEASURED, "it has two levels")
    else:
        sync, edges = None, []
    used = [*signal.parts, *(reference.parts if reference else ()), sync]
    if unused := [trace.name for trace in traces if all(trace is not each for each in used)]:
        findings.remarks.append(f"Not used: {', '.join(unused)}.")
    return Roles(signal, reference, edges)


def _enter_receiver(signal: Beat, is_alone: bool, findings: Findings) -> None:
    """A beat that is left over may be a Q, however far from quadrature."""
    is_real = not np.iscomplexobj(signal.records)
    basis = Basis.GUESSED if is_real and not is_alone else Basis.MEASURED
    reason = "one photodiode" if is_real else "I and Q"
    findings.setdefault("sensor.real_valued", Finding(is_real, basis, reason))


def _order_iq_like(reference: Beat, signal: Beat) -> Beat:
    """Two channels do not say which is I. Both beats must turn the same way on each chirp."""
    if len(reference.parts) == 1:
        return reference
    values = (centred(head(beat.records)) for beat in (reference, signal))
    ours, theirs = ((each[:, 1:] * each[:, :-1].conj()).imag for each in values)
    if np.sum(ours * theirs) >= 0:
        return reference
    return Beat(reference.parts[::-1], 1j * reference.records.conj())


def _key(trace: Trace, main: Trace) -> str:
    return trace.key if trace.source == main.source else os.path.abspath(Path(trace.source))


def _are_beams(beats: list[Beat], findings: Findings) -> bool:
    """No bench has three beats at once."""
    is_one_file = len({part.source for beat in beats for part in beat.parts}) == 1
    are_lone = all(len(beat.parts) == 1 for beat in beats)
    return len(beats) > 2 and is_one_file and are_lone and "sensor.reference_delay" not in findings


def _choose(beats: list[Beat], findings: Findings) -> tuple[Beat, Beat | None, Basis]:
    """A reference is strong, steady and the same in each beam. An echo is seldom all three."""
    if len(beats) == 1:
        return beats[0], None, Basis.MEASURED
    ripples = [_ripple(beat.records) for beat in beats]
    order = [int(place) for place in np.argsort(ripples)]
    named = [n for n in order if _REFERENCE_NAME.search(beats[n].parts[0].name)]
    best = (named or order)[0]
    rest = [beats[n] for n in order if n != best]
    delay = findings.get("sensor.reference_delay")
    is_reference = delay.value > 0 if delay else _may_be_reference(beats[best], bool(named))
    if not is_reference:
        return max(rest if named else beats, key=_strength), None, Basis.GUESSED
    alike = [b for b in rest if b.records.dtype == beats[best].records.dtype]
    if not alike:
        findings.remarks.append("A reference must be real, or I and Q, as the signal is.")
        return rest[0], None, Basis.GUESSED
    is_clear = named or ripples[order[1]] > _CLEAR_RATIO * ripples[best]
    basis = Basis.MEASURED if is_clear and len(rest) == 1 else Basis.GUESSED
    return max(alike, key=_strength), beats[best], basis


def _may_be_reference(beat: Beat, is_named: bool) -> bool:
    """Swept sources' users also give that name to the bare spectrum, which is mostly a baseline."""
    if is_named:
        return bool(levelled(beat.records).var() > _MIN_FRINGE_SHARE * centred(beat.records).var())
    return _ripple(beat.records) < _MAX_RIPPLE


def _strength(beat: Beat) -> float:
    return prominence(beat.records)


def _ripple(records: Records) -> float:
    """How far the envelope strays from its own moving average, as a deviation."""
    envelope = np.abs(analytic(levelled(head(records))))
    span = min(envelope.shape[1] // _AVERAGES_IN_A_RECORD, _MAX_AVERAGE_SAMPLES)
    slow = uniform_filter1d(envelope, span, mode="reflect")
    return float(np.median(np.abs(envelope / (slow + TINY) - 1)) * STD_PER_MAD)


def _pair_up(traces: list[Trace]) -> list[Beat]:
    real = [n for n, trace in enumerate(traces) if not np.iscomplexobj(trace.records)]
    scores = {
        (i, q): quadrature(traces[i].records, traces[q].records)
        for i, q in itertools.combinations(real, 2)
    }
    partner: dict[int, int] = {}
    for i, q in sorted(scores, key=scores.__getitem__, reverse=True):
        names = [traces[n].key.lower() for n in (i, q)]
        is_free = not {i, q} & {*partner, *partner.values()}
        if is_free and (scores[i, q] > MIN_QUADRATURE or sorted(names) == ["i", "q"]):
            partner |= {q: i} if names == ["q", "i"] else {i: q}
    return [
        Beat((trace, traces[partner[n]]), trace.records + 1j * traces[partner[n]].records)
        if n in partner
        else Beat((trace,), trace.records)
        for n, trace in enumerate(traces)
        if n not in partner.values()
    ]


def _states(records: Records) -> tuple[Floats, list[Floats]]:
    """The samples from 0 to 1 between their levels, and where each record goes from low to high."""
    low, high = np.quantile(records, [_SPIKE_SHARE, 1 - _SPIKE_SHARE])
    upper = records > (low + high) / 2
    if upper.any() and not upper.all():
        low, high = np.median(records[~upper]), np.median(records[upper])
    scaled, edges = (records - low) / (high - low or 1.0), []
    for record in scaled:
        decided = np.flatnonzero(np.abs(record - 0.5) > _HYSTERESIS)
        is_high = record[decided] > 0.5
        edges.append(decided[1:][is_high[1:] & ~is_high[:-1]].astype(float))
    return scaled, edges


def _crossings(records: Records) -> int:
    return 2 * sum(map(len, _states(records.real)[1]))


def _rising_edges(records: Records) -> list[Floats]:
    """Empty unless this is a square wave or a pulse."""
    if np.iscomplexobj(records):
        return []
    scaled, edges = _states(records)
    is_at_level = np.minimum(np.abs(scaled), np.abs(scaled - 1)) < _LEVEL_WIDTH
    is_slow = sum(map(len, edges)) * MIN_SAMPLES_PER_PERIOD <= records.size
    is_flat = np.sum(is_at_level[scaled > 0.5]) > _AT_TOP * np.sum(scaled > 0.5)
    return edges if is_slow and is_flat and is_at_level.mean() > _AT_LEVELS else []
