"""Find the surfaces that lie past the sensor's reach cT, and only seem to be near.

Such an echo has the beat of a near one, and differs only in its phase noise. A weak echo cannot
show that by itself, but its neighbours can: on a far surface, their velocities scatter widely.
A person's limbs scatter too, so a second sign must agree: the estimator has refused the surface's
clear echoes, or it has none, and is too faint for its range.
"""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from fmcw_lidar_ros.estimation.method import Fit
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT, Sensor, range_per_delay
from fmcw_lidar_ros.sensor.sweeps import Floats

_AROUND = 5  # Beams to each side that are an echo's neighbours, if they are on its surface.
_WINDOW = 2 * _AROUND + 1
# Two echoes are on one surface within these metres, and these deviations of a far echo's Doppler.
_SURFACE_DEPTH, _SURFACE_DEVIATIONS = 2.0, 7.0
# An echo this many times stronger than a surface is not on it: speckle does that once in 5e8.
_SPECKLE_PEAK = 20.0
_STRADDLE = 5.0  # Metres short of the reach, within which a weak echo may be read as a near one.
_ODDS = 500.0  # For the far reading. It counts as open space, so a mere doubt is not enough.
_MOST_ODDS = 3.0  # The logarithm of what one echo may add, since one in a deep fade may be far off.
_EXCESS = 4.0  # On a near echo's variance, which a method or a misstated linewidth may add.
# The estimator refuses over this share of a far surface's echoes once they are clear, which is
# from this SNR over a whole beam. It refuses under a hundredth of a near surface's.
_REFUSED, _CLEAR = 0.2, 2000.0
_BRIGHTEST = 10  # One in so many echoes is brighter than a common surface that is seen square on.
_CHI_SQUARE_MEDIAN = 0.455  # With one degree of freedom.

_Flags = NDArray[np.bool_]


def mark_far_surfaces(sensor: Sensor, fit: Fit, image: NDArray[np.intp]) -> Fit:
    """The same fit, with `too_far` for each echo on such a surface.

    `fit` is of a whole scan. `image` holds the beam at each of its (rings, columns), with the rings
    in the order of their elevations.
    """
    status = fit.status.copy()
    columns = (x.reshape(image.size, -1).T for x in (fit.delay, fit.doppler, fit.snr, status))
    for delay, doppler, snr, of_rank in zip(*columns, strict=True):  # The strongest echoes first.
        with np.errstate(all="ignore"):  # A beam without an echo may hold anything.
            is_far = _find(sensor, delay[image], doppler[image], snr[image], of_rank[image])
        of_rank[image[is_far]] = Status.TOO_FAR
    return fit._replace(status=status)


class _Surfaces:
    """For each `tested` echo, the neighbours that lie on its surface. Arrays are (rings, columns).

    `depth` is in metres, `doppler` in Hz, and `far` is the variance of a far echo's Doppler shift.
    """

    def __init__(
        self, tested: _Flags, usable: _Flags, depth: Floats, doppler: Floats, far: Floats
    ) -> None:
        self._tested = tested
        depth_step = self._around(depth) - depth[tested, None]
        doppler_step = self._around(doppler) - doppler[tested, None]
        joined = _are_joined(depth_step, doppler_step, far[tested, None])
        self._on_surface = self._around(usable) & joined

    def total(self, values: NDArray[Any]) -> Floats:
        """(tested,): the sum of `values` over each one's neighbours."""
        return np.asarray((self._around(np.nan_to_num(values)) * self._on_surface).sum(axis=1))

    def _around(self, values: NDArray[Any]) -> NDArray[Any]:
        windows = sliding_window_view(np.pad(values, _AROUND), (_WINDOW, _WINDOW))
        return np.asarray(windows[self._tested].reshape(-1, _WINDOW**2))


def _find(
    sensor: Sensor, delay: Floats, doppler: Floats, snr: Floats, status: NDArray[np.uint8]
) -> _Flags:
    """Which echoes are far. All arrays are (rings, columns)."""
    is_far, reach = np.zeros(delay.shape, bool), sensor.max_range / range_per_delay(sensor)
    detected = ((status == Status.VALID) | (status == Status.AMBIGUOUS)) & (snr > 0)
    brightness = snr * delay**2
    # A surface that straddles the reach shows at both of its ends. Those at the far end are right,
    # and speak for their neighbours at the near end.
    at_far_end = delay > reach - 2 * _STRADDLE / SPEED_OF_LIGHT
    delay = np.where(at_far_end, 0.0, np.maximum(delay, 0.0))
    near, far = (_doppler_variance(sensor, each, snr) for each in (delay, delay + reach))
    is_testable = detected & (far > _EXCESS * near)
    if not is_testable.any():
        return is_far
    is_clear = snr * sensor.samples_per_beam > _CLEAR
    refused = is_clear & (status == Status.AMBIGUOUS)
    common = np.sort(brightness[detected])[-1 - detected.sum() // _BRIGHTEST]
    # Such an echo is nearer to the common brightness if it is far than if it is near.
    is_faint = ~is_clear & (snr * delay * (delay + reach) < common)
    depth = np.where(is_testable, delay * SPEED_OF_LIGHT / 2, np.nan)
    scatter = _scatter(depth, doppler, far)
    # Speckle or a noisy laser scatters the bright surfaces too, and may then scatter a faint one.
    usual = np.sort((scatter / near)[is_clear & ~refused & (scatter >= 0)])
    scale = max(1.0, usual[len(usual) // 2] / _CHI_SQUARE_MEDIAN) if len(usual) else 1.0
    seeds = refused & (scatter > _EXCESS * near)
    seeds |= is_faint & (scatter > _EXCESS**2 * scale * near)
    if not seeds.any():
        return is_far

    tested = is_testable & maximum_filter(seeds, _WINDOW)
    total = _Surfaces(tested, is_testable, depth, doppler, far).total

    def scatters(near: Floats) -> _Flags:
        log_odds = np.minimum((scatter / near - scatter / far - np.log(far / near)) / 2, _MOST_ODDS)
        exceeds = total(np.minimum(scatter / near, _EXCESS**2) - _EXCESS) > 0
        # Rows of three overlap, so that two of them are worth about one.
        return exceeds & (total(log_odds) / 2 > math.log(_ODDS))

    by_refusal = (total(refused) > 1 + _REFUSED * total(is_clear)) & scatters(near)
    by_faintness = (total(is_faint) > total(is_testable) / 2) & scatters(
        np.minimum(scale * near, far)
    )
    suspect = refused | is_faint
    stands_out = snr[tested] * total(suspect) > _SPECKLE_PEAK * total(snr * suspect)
    is_far[tested] = by_refusal | by_faintness
    # An echo at a corner has few neighbours to show it, and goes with the most of them.
    is_far[tested] = (is_far[tested] | (total(is_far) > total(is_testable) / 2)) & ~stands_out
    return is_far & ~at_far_end


def _scatter(depth: Floats, doppler: Floats, far: Floats) -> Floats:
    """The variance that each echo shows against two neighbours on its surface; else NaN.

    The sensor's own motion cancels in this second difference. Neighbours in a ring are preferred.
    """
    scatter = np.full(depth.shape, np.nan)
    for turn in (np.asarray, np.transpose):
        step = np.diff(turn(doppler), axis=0)
        joined = _are_joined(np.diff(turn(depth), axis=0), step, turn(far)[1:])
        np.copyto(
            turn(scatter)[1:-1], np.diff(step, axis=0) ** 2 / 6, where=joined[1:] & joined[:-1]
        )
    return scatter


def _are_joined(depth_step: Floats, doppler_step: Floats, far: Floats) -> _Flags:
    is_alike = doppler_step**2 < _SURFACE_DEVIATIONS**2 * far
    return np.asarray(is_alike & (np.abs(depth_step) < _SURFACE_DEPTH))


def _doppler_variance(sensor: Sensor, delay: Floats, snr: Floats) -> Floats:
    """Of a beam's Doppler shift in Hz, from the laser's phase noise and from white noise."""
    duration = sensor.samples_per_beam / sensor.sample_rate
    wander = sensor.linewidth * np.minimum(delay, duration) / math.pi
    # The Cramér-Rao bound on a tone's frequency, with each half of the beam fitted by itself.
    white = 6 / (math.pi**2 * snr * sensor.samples_per_beam)
    return np.asarray((wander + white) / duration**2)
