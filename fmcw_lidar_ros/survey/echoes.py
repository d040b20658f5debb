"""What the beams hold once the sensor is known: clipping, a fixed reflection, further echoes."""

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.fringes.analytic import given_pair
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.sensor.ambiguity import separates_velocity
from fmcw_lidar_ros.sensor.sensor import Sensor, range_per_delay, to_delay, to_doppler, to_range
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.survey.findings import Basis, Findings
from fmcw_lidar_ros.survey.spectra import Records, levelled
from fmcw_lidar_ros.survey.trial import FASTEST, Beams, estimate, tells_aliases, unaliased_range

_ECHOES = 4  # Sought in each beam.
_NOTABLE_SHARE = 0.1  # Of the beams.
_PLACE = "range", "velocity"
# A fixed echo is in so many beams at least, within this share of a cell: the pull of other echoes.
_LEAST_SHARING, _SAME_CELLS = 4, 0.15
_CLEARANCE_CELLS = 3  # From there to `min_range`.
_BELOW_MIRROR = 0.49  # Of the reach. Real samples mirror an echo about half of it.
_LINE_WIDTHS = 2  # So far from its peak, a Lorentzian line is 12 dB down.


def clipped_share(records: Records) -> float:
    """Of the beams."""
    parts = [records.real, records.imag] if np.iscomplexobj(records) else [records]
    return float(given_pair(np.stack(parts, axis=-1))[1].mean())


def find_clipping(beams: Beams, findings: Findings) -> None:
    for name, records in zip(beams._fields, beams, strict=True):
        if records is not None and (share := clipped_share(records)) > _NOTABLE_SHARE:
            findings.remarks.append(
                f"The {name} is clipped in {share:.0%} of the beams, which makes harmonics and "
                "hides weak echoes. Lower its gain."
            )


def find_gate(sensor: Sensor, beams: Beams, findings: Findings) -> Returns:
    """A gate may put a far echo at a near alias, so it is set only if beams need it."""
    gate = {key: findings[key].value for key in ("min_range", "max_range") if key in findings}
    returns = estimate(sensor, beams, max_echoes=_ECHOES, **gate)
    if _are_one_line(sensor, returns):
        findings.add("max_echoes", 1, Basis.MEASURED, "more would split this broad laser's echo")
        returns = estimate(sensor, beams, **gate)
    reach = _fft_reach(sensor)
    far = np.mean(returns.range > reach)
    # On one ramp only a bend tells aliases apart, so a far reading may be a near echo's.
    is_blind = not tells_aliases(sensor) and far < 0.5 if separates_velocity(sensor) else far > 0
    if is_blind or np.isin(returns.status, ("ambiguous", "too_near")).mean() > _NOTABLE_SHARE:
        gate |= {"max_range": reach, "max_echoes": len(returns.echoes)}
        gated = estimate(sensor, beams, **gate)
        if gated.valid.sum() + is_blind > returns.valid.sum():
            reason = "m; these echoes do not tell their aliases apart, and farther beats alias"
            findings.add("max_range", reach, Basis.GUESSED, reason)
            return gated
    return returns


def _fft_reach(sensor: Sensor) -> float:
    """On one ramp, I and Q have the whole sample rate for positive beats."""
    return unaliased_range(sensor) * (1 if sensor.real_valued or separates_velocity(sensor) else 2)


def _are_one_line(sensor: Sensor, returns: Returns) -> bool:
    """Whether second echoes lie within the first one's own width.

    Beyond the coherence length, a beat is twice as wide as the laser's line.
    """
    first, second = returns.echoes[:2]
    if sensor.reference_delay:
        return False
    is_broad = 2 * np.pi * sensor.linewidth * to_delay(sensor, first.range) > 1
    width = 2 * sensor.linewidth * sensor.chirp_duration / sensor.bandwidth
    is_inside = np.abs(second.range - first.range) / range_per_delay(sensor) < _LINE_WIDTHS * width
    return bool(np.mean(is_broad & is_inside) > _NOTABLE_SHARE)


def find_echoes(sensor: Sensor, beams: Beams, returns: Returns, findings: Findings) -> None:
    """Enter a `min_range` past a reflection in the sensor, and `max_echoes`."""
    ranges = np.array([echo.range for echo in returns.echoes])
    ranges[ranges < _enter_reflection(sensor, returns, findings)] = np.nan
    # What is left of a strong echo may show at its aliases, so the count ends at a far or fast one.
    reach = max(_fft_reach(sensor), np.nanmax([0, *returns.range]))
    shifts = to_doppler(sensor, np.array([echo.velocity for echo in returns.echoes]))
    is_alias = (ranges > reach) | (np.abs(shifts) > FASTEST * sensor.sample_rate)
    # A receiver's distortion moves with the echoes that cause it, so only steady ones count.
    is_steady = _alike(sensor, ranges).any(axis=1).mean(axis=1).reshape(ranges.shape) > 0.5
    is_counted = is_steady & ~np.logical_or.accumulate(is_alias)
    usual = int(np.median(is_counted.sum(axis=0)))
    if usual > 1 and not clipped_share(beams.signal):  # Clipping makes echoes of its own.
        has_baseline = levelled(beams.signal) is not beams.signal  # That may leave something.
        basis = Basis.GUESSED if has_baseline else Basis.MEASURED
        findings.add("max_echoes", usual, basis, "most beams hold so many")


def _alike(sensor: Sensor, ranges: Floats) -> NDArray[np.bool_]:
    """For each of the (echoes, beams) ranges in turn, which of them all are the same."""
    cell = range_per_delay(sensor) / sensor.bandwidth
    return np.asarray(np.abs(ranges - ranges.reshape(-1, 1, 1)) < _SAME_CELLS * cell)


def _enter_reflection(sensor: Sensor, returns: Returns, findings: Findings) -> float:
    """An echo that stays put while those behind it vary lies in the sensor. Returns `min_range`."""
    ranges, speeds = (np.array([getattr(e, key) for e in returns.echoes]) for key in _PLACE)
    count, cell = len(returns.valid), range_per_delay(sensor) / sensor.bandwidth
    shifts = to_doppler(sensor, speeds) * sensor.chirp_duration  # In cells.
    # A tone has no delay, and so looks like a moving target at the sensor itself.
    is_tone = (np.abs(ranges - to_range(sensor, 0.0)) < cell) & (np.abs(shifts) > 1)
    fixed = np.where(is_tone | (np.abs(shifts) < 1), ranges, np.nan)
    is_alike = _alike(sensor, fixed)
    sharing = is_alike.any(axis=1).sum(axis=1)
    is_common = sharing >= max(_LEAST_SHARING, count / 3)
    if not is_common.any():
        return 0.0
    nearest = int(np.where(is_common, fixed.ravel(), np.inf).argmin())
    distance, has_it = fixed.ravel()[nearest], is_alike[nearest].any(axis=0)
    clear = float(f"{distance + _CLEARANCE_CELLS * cell:.3g}")
    targets = np.fmin.reduce(np.where(ranges > clear, ranges, np.nan))
    is_seen, is_most = np.isfinite(targets), has_it.mean() > 0.5
    is_varied = (
        is_seen.mean() > _NOTABLE_SHARE and np.ptp(np.nanpercentile(targets, [25, 75])) > cell
    )
    # In fewer beams, it may be a target that rested for a while, unless it has others behind it.
    is_varied &= is_most or is_seen[has_it].mean() > 0.5
    what = "steady tone" if is_tone.ravel()[nearest] else f"echo at {distance:#.3g} m"
    if not (is_varied or is_tone.ravel()[nearest]):
        if is_most:
            findings.remarks.append(
                f"Most beams share one {what}. If that is no target but a reflection in the "
                f"sensor, set min_range to {clear:g}."
            )
        return 0.0
    reason = f"m; {'most' if is_most else 'many'} beams share one {what}, so it lies in the sensor"
    findings.add("min_range", clear, Basis.MEASURED if is_most else Basis.GUESSED, reason)
    findings.remarks.append(
        "A fixed reflection hides weak echoes. Record some beams with the aperture covered, and "
        "name that capture as background."
    )
    if sensor.real_valued and "max_range" not in findings and separates_velocity(sensor):
        reach = float(f"{_BELOW_MIRROR * sensor.max_range:.3g}")
        reason = "m; beyond it lie the mirror images of near echoes"
        findings.add("max_range", reach, Basis.GUESSED, reason)
    return clear
