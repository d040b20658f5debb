"""What the beams hold once the sensor is known: clipping, a fixed reflection, further echoes."""

import dataclasses

import numpy as np

from fmcw_lidar_ros.estimation.fringes.analytic import given_pair
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.perception.fixed_echo import find_fixed_echo
from fmcw_lidar_ros.sensor.ambiguity import separates_velocity
from fmcw_lidar_ros.sensor.sensor import Sensor, range_per_delay, to_delay, to_doppler
from fmcw_lidar_ros.survey.findings import Basis, Findings
from fmcw_lidar_ros.survey.spectra import Records, levelled
from fmcw_lidar_ros.survey.trial import FASTEST, Beams, estimate, tells_aliases, unaliased_range

_ECHOES = 4  # Sought in each beam.
_NOTABLE_SHARE = 0.1  # Of the beams.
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
    count, resolution = len(returns.valid), range_per_delay(sensor) / sensor.bandwidth
    ranges = np.array([echo.range for echo in returns.echoes])
    fixed = find_fixed_echo(sensor, _nearest(returns), count)
    if fixed:
        clear = float(f"{fixed.range + fixed.clearance:.3g}")
        with np.errstate(invalid="ignore"):
            behind = np.where(ranges > clear, ranges, np.nan)
        targets = np.fmin.reduce(behind)
        targets = targets[np.isfinite(targets)]
        is_varied = (
            len(targets) > _NOTABLE_SHARE * count
            and np.subtract(*np.percentile(targets, [75, 25])) > resolution
        )
        what = f"echo at {fixed.range:#.3g} m" if fixed.tone is None else "steady tone"
        if is_varied or fixed.tone is not None:
            reason = f"m; most beams share one {what}, so it lies in the sensor"
            findings.add("min_range", clear, Basis.MEASURED, reason)
            findings.remarks.append(
                "A fixed reflection hides weak echoes. Record some beams with the aperture "
                "covered, and name that capture as background."
            )
            if sensor.real_valued and "max_range" not in findings and separates_velocity(sensor):
                reason = "m; beyond it lie the mirror images of near echoes"
                reach = float(f"{_BELOW_MIRROR * sensor.max_range:.3g}")
                findings.add("max_range", reach, Basis.GUESSED, reason)
            ranges = behind
        else:
            findings.remarks.append(
                f"Most beams share one {what}. If that is no target but a reflection in the "
                f"sensor, set min_range to {clear:g}."
            )
    # What is left of a strong echo may show at its aliases, so the count ends at a far or fast one.
    reach = max(_fft_reach(sensor), np.nanmax([0, *returns.range]))
    shifts = to_doppler(sensor, np.array([echo.velocity for echo in returns.echoes]))
    is_alias = (ranges > reach) | (np.abs(shifts) > FASTEST * sensor.sample_rate)
    is_counted = np.isfinite(ranges) & ~np.logical_or.accumulate(is_alias)
    usual = int(np.median(is_counted.sum(axis=0)))
    if usual > 1 and not clipped_share(beams.signal):  # Clipping makes echoes of its own.
        has_baseline = levelled(beams.signal) is not beams.signal  # That may leave something.
        basis = Basis.GUESSED if has_baseline else Basis.MEASURED
        findings.add("max_echoes", usual, basis, "most beams hold so many")


def _nearest(returns: Returns) -> Returns:
    """Of each beam's echoes. A reflection in the sensor may be the weaker one."""
    echoes = returns.echoes
    first = np.argmin([np.where(echo.valid, echo.range, np.inf) for echo in echoes], axis=0)
    fields = [field.name for field in dataclasses.fields(returns) if field.init]
    beams = np.arange(len(first))
    return Returns(**{f: np.array([getattr(e, f) for e in echoes])[first, beams] for f in fields})
