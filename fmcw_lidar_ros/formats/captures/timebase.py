"""The sample rate of a file, from a column of times or from a stated number."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.config.delimited import is_time_name
from fmcw_lidar_ros.formats.captures.channel import Channel, Rate
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.units import PER_SECOND, SECONDS, to_base, unit_in
from fmcw_lidar_ros.sensor.sweeps import Floats

_RATE = r"fs|sr|f_?samp(le)?|samp(le|ling)?_?(rate|freq(uency)?)"
_INTERVAL = r"dt|delta_?t|[xt]_?inc(r|rement)?|(wf_)?increment|t_?interval|sampl(e|ing)_?interval"
_STATED_TOLERANCE = 5e-5  # Instruments print an interval with five digits or more.
_MIN_TOLERANCE = 1e-5  # For a rate from times, even if they lie exactly on a line.
MAX_RATE_IN_OTHER_UNITS = 5e4  # Whoever counts time in µs has fewer samples than this in one.
_TIMES_READ = 1 << 20
_TIMES_PROBED = 64  # So many values tell a beat from a ramp.
_MAX_BEND = 0.05  # Times printed with two digits leave the straight line by this share.
_MAX_FALLING = 0.25  # Steps back for each step forward.
_GAP_STEPS = 1.5  # One lost row doubles a step.
# Times are exact enough to show a gap if under 1% of their steps are a quarter off.
_UNEVEN_STEP, _MAX_UNEVEN_SHARE = 0.25, 0.01


def stated_rate(facts: Iterable[tuple[str, Any]]) -> Rate | None:
    """The rate from the first (name, value) that gives one, such as `Fs` or `Sample Interval`."""
    for key, value in facts:
        name, _, unit = re.sub(r"[\s:=)\]]", "", key.lower().replace("[", "(")).partition("(")
        name = re.sub("_(hz|s)$", "", name)
        is_rate = re.fullmatch(_RATE, name) is not None
        if not (is_rate or re.fullmatch(_INTERVAL, name)) or np.size(value) != 1:
            continue
        text = str(np.ravel(value)[0]).lower().replace(",", ".").strip()
        units = PER_SECOND if is_rate else SECONDS
        number = to_base(text if text[-1:].isalpha() else text + (unit or next(iter(units))), units)
        if number and 0 < number < math.inf:
            return Rate(number if is_rate else 1 / number, _STATED_TOLERANCE)
    return None


def rises(values: NDArray[Any]) -> bool:
    """Whether these may be times, although a few are out of order. A beat falls as often."""
    steps = np.diff(values.astype(np.float64))
    return bool(np.count_nonzero(steps < 0) <= _MAX_FALLING * np.count_nonzero(steps > 0))


def as_axis(channel: Channel) -> Channel | None:
    """The channel marked as an axis, with the rate that it gives, if it rises evenly."""
    if channel.is_iq or len(channel.shape) != 1:
        return None
    is_named = is_time_name(channel.name)
    if not (is_named or (np.diff(channel.head(_TIMES_PROBED).astype(np.float64)) >= 0).all()):
        return None
    times = channel.head(_TIMES_READ).astype(np.float64)
    if not np.isfinite(times).all():
        times = times[: np.isfinite(times).argmin()]
    if not rises(times):  # A name such as 'Time Domain' says nothing of its values.
        return None
    if len(times) < 2:
        return channel.replace(is_axis=True) if is_named else None
    steps, span = np.diff(times), times[-1] - times[0]
    bend = np.abs(times - np.linspace(times[0], times[-1], len(times))).max()
    if steps.min() < 0 or not bend < _MAX_BEND * span:
        if is_named and steps.min() < 0:
            raise InputError(f"its time goes back at sample {(steps < 0).argmax() + 2}")
        if is_named:  # Printed too coarsely to tell the rate, unless there is a gap.
            _check_gaps(steps)
        return channel.replace(is_axis=True) if is_named else None
    _check_gaps(steps)
    unit = unit_in(channel.name, SECONDS)
    if not unit and (steps == 1).all():  # Sample numbers.
        return channel.replace(is_axis=True)
    seconds = span * (unit or 1)
    # Each end is rounded about as much as the times between them stray from the line.
    rate = Rate((len(times) - 1) / seconds, 2 * bend / span + _MIN_TOLERANCE, bool(unit))
    is_better = channel.rate is None or rate.tolerance < channel.rate.tolerance
    return channel.replace(is_axis=True, rate=rate if is_better else channel.rate)


def _check_gaps(steps: Floats) -> None:
    """Rounding makes many steps uneven; lost rows make few."""
    usual = np.median(steps)
    is_gap = steps > _GAP_STEPS * usual
    is_uneven = np.abs(steps - usual) > _UNEVEN_STEP * usual
    if usual > 0 and is_gap.any() and is_uneven.mean() < _MAX_UNEVEN_SHARE:
        raise InputError(
            f"its time jumps by {steps[is_gap][0] / usual:.3g} samples after sample "
            f"{is_gap.argmax() + 1}, so rows are missing"
        )


def check_rate(rate: Rate | None, configured: float) -> None:
    """Refuse a file whose stated `rate` is not the `configured` samples per second."""
    if rate is None:
        return
    is_seconds = rate.has_unit or rate.hertz > MAX_RATE_IN_OTHER_UNITS
    scales = [1.0] if is_seconds else [1.0, 1e3, 1e6, 1e9, 1e12]
    if not any(abs(rate.hertz * scale / configured - 1) <= rate.tolerance for scale in scales):
        digits = max(3, math.ceil(-math.log10(rate.tolerance)) + 1)
        raise InputError(
            f"was recorded at a sample rate of {float(f'{rate.hertz:.{digits}g}'):.10g}, "
            f"but the config's sensor.sample_rate is {configured:.10g}"
        )
