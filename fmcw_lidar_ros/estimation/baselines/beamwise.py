"""What the paper's methods share: they take one beam at a time, in plain NumPy and SciPy."""

import abc
import dataclasses
import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from fmcw_lidar_ros.compiled.cores import usable_cores
from fmcw_lidar_ros.estimation.method import (
    DEVIATIONS_BELOW_ZERO,
    Channels,
    EstimatorSettings,
    Fit,
    Method,
)
from fmcw_lidar_ros.estimation.phases import phasor, wrap
from fmcw_lidar_ros.estimation.power import Beams, noise_of_sum, power_and_echo, remove_offset
from fmcw_lidar_ros.estimation.samples import to_complex
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.ambiguity import basin_width, repeat_delay, separates_velocity
from fmcw_lidar_ros.sensor.noise import step_covariance, weighted_variance
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    exact_beam_length,
    kept_samples,
    sample_times,
    sweep_of,
    sweep_period,
    to_delay,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

_SAMPLES_PER_BLOCK = 7000  # Temporaries stay in the cache, and out of fresh pages.
_MAX_SNR = 1e12
_MAX_SAMPLE = 1e60  # Its fourth power must be finite. A beam with more, or with NaN, is dropped.
_BASINS_PAST_THE_GATE = 16
NEEDS_IQ = "needs I and Q; for real samples use iff or matched_filter"


class Echo(NamedTuple):
    """What a method found in one beam."""

    delay: float
    """Seconds."""
    doppler: float
    """Hertz."""
    weights: Floats
    """(1 or 2, samples - 1): how each phase step, in cycles, moves the delay and Doppler shift."""
    coherent_power: float = 0.0
    """The echo's power from a coherent sum, which shows where the sample moments do not."""
    delay_bias: float = 0.0
    """Seconds of error that do not come from noise."""
    ambiguous: bool = False
    """Another range or velocity fits as well."""


class BeamwiseMethod(Method):
    """Cleans each beam, lets a subclass `locate` its echo, and works out the deviations."""

    coherent = True
    """The method adds samples before it takes an angle."""
    useful_threads = 1
    """More would only wait for Python's global lock."""

    def __init__(self, sensor: Sensor, settings: EstimatorSettings) -> None:
        if sensor.reference_delay:
            warnings.warn(
                f"{settings.method} ignores the reference channel and takes the sweep to be as "
                "configured; only iff follows the measured sweep",
                stacklevel=4,
            )
        self._unknown_velocity = not (settings.distance_only or separates_velocity(sensor))
        if self._unknown_velocity:
            settings = dataclasses.replace(settings, distance_only=True)
        self.sensor, self.settings, self.sweep = sensor, settings, sweep_of(sensor)
        self.joint = not settings.distance_only
        # A beam of a fractional length may come with one sample more, which goes unused.
        self.count = math.floor(exact_beam_length(sensor))
        self.time = sample_times(sensor, self.count)
        self.kept = kept_samples(sensor, self.count) > 0
        self.delay_period = sweep_period(sensor)
        """Delays are reported modulo this, from range zero."""
        self._zero = float(to_delay(sensor, 0.0))
        shifted = sensor.frequency_offset and not sensor.real_valued
        self._unshift = phasor(-sensor.frequency_offset * self.time) if shifted else 1.0

    @abc.abstractmethod
    def locate(self, beam: Beams, snr: float) -> Echo | None:
        """The echo in one beam, or None if noise explains the beam.

        `beam` is (samples,), with a mean power of 1 and zeros where it is blanked. A complex beam
        comes without the sensor's frequency offset. `snr` is that of one sample, as a ratio.
        """

    def fit(self, channels: Channels, deadline: float) -> Fit:
        iq, sum_channel = channels.iq, channels.sum_channel
        rows = np.full((len(iq), 6), np.nan)
        status = np.full(len(iq), Status.UNUSABLE, np.uint8)
        size = max(_SAMPLES_PER_BLOCK // self.count, 1)

        def fit_from(first: int) -> None:
            block = slice(first, first + size)
            sums = None if sum_channel is None else sum_channel[block]
            self._fit_block(iq[block], sums, rows[block], status[block])

        threads = min(self.settings.threads or usable_cores(), self.useful_threads)
        with ThreadPoolExecutor(threads) as pool:
            list((pool.map if threads > 1 else map)(fit_from, range(0, len(iq), size)))
        delay, doppler, delay_std, doppler_std, snr, amplitude = rows.T.copy()
        status[(status == Status.VALID) & ~np.isfinite(rows).all(axis=1)] = Status.EMPTY
        near_echo = np.zeros(len(iq), bool)
        phase = np.full(len(delay), np.nan)
        return Fit(delay, doppler, delay_std, doppler_std, snr, amplitude, phase, status, near_echo)

    def _fit_block(
        self,
        iq: NDArray[Any],
        sum_channel: NDArray[Any] | None,
        rows: Floats,
        status: NDArray[np.uint8],
    ) -> None:
        kept = np.flatnonzero(self.kept) if self.sensor.blanking_time else slice(self.count)
        values = iq[:, kept].astype(np.float64)
        values[~(np.abs(values).reshape(len(values), -1).max(axis=1) < _MAX_SAMPLE)] = 0.0
        samples = remove_offset(values if self.sensor.real_valued else to_complex(values))
        power, echo = power_and_echo(samples)
        if sum_channel is not None:
            noise = noise_of_sum(sum_channel)  # Equation (50).
            echo = np.where(noise > 0, np.maximum(power - noise, 0.0), echo)
        beam = np.zeros(self.count, samples.dtype)
        for index in np.flatnonzero(power > 0):
            beam[kept] = samples[index] * (1 / math.sqrt(power[index]))
            share = echo[index] / power[index]
            found = self.locate(beam * self._unshift, _to_snr(share))
            status[index] = Status.EMPTY
            if found is not None:
                status[index] = Status.AMBIGUOUS if found.ambiguous else Status.VALID
                share = max(share, found.coherent_power)
                rows[index, :4] = self._report(found, _to_snr(share))
                peak = 2 if self.sensor.real_valued else 1  # A cosine's amplitude, not its RMS.
                rows[index, 4:] = _to_snr(share), math.sqrt(peak * share * power[index])

    def _report(self, echo: Echo, snr: float) -> tuple[float, float, float, float]:
        """The delay and the Doppler shift within their periods, and the deviation of each."""
        # A real tone's phase is as noisy as a complex one's at half the SNR.
        snr = snr / 2 if self.sensor.real_valued else snr
        delay = self._zero + (echo.delay - self._zero) % self.delay_period
        covariance = step_covariance(self.sensor, delay, snr, self.coherent)
        variance = weighted_variance(echo.weights, covariance)
        delay_std = math.sqrt(variance[0] + echo.delay_bias**2)
        margin = min(DEVIATIONS_BELOW_ZERO * delay_std, self.delay_period / 100)
        if delay > self._zero + self.delay_period - margin:
            delay -= self.delay_period
        rate = self.sensor.sample_rate
        if self._unknown_velocity:
            # On one ramp any Doppler shift would have passed for a change of range.
            doppler_std = rate / math.sqrt(12)
            slope = np.median(np.abs(self.sweep.chirp_rate(self.time)))
            return delay, 0.0, math.hypot(delay_std, doppler_std / slope), doppler_std
        if not self.joint:
            return delay, 0.0, delay_std, 0.0
        return delay, rate * wrap(echo.doppler / rate), delay_std, math.sqrt(variance[1])


def needs_periods_of(sweep: str, sensor: Sensor) -> str | None:
    """The refusal of a method that is made for whole periods of one sweep."""
    if sensor.modulation != sweep:
        found = sensor.modulation if isinstance(sensor.modulation, str) else "a table"
        return f"needs a {sweep} sweep, but sensor.modulation is {found}"
    if sensor.periods < 1:
        return f"needs a whole period, but sensor.periods is {sensor.periods:g}"
    return None


def search_window(sensor: Sensor, settings: EstimatorSettings) -> tuple[float, float]:
    """The first delay to search and the length of the search, both in seconds.

    The search goes well past the range gate, or a strong echo outside it would show inside through
    a sidelobe. Where the sweep cannot tell ranges apart, the nearest one in the gate wins.
    """
    span = repeat_delay(sensor, settings.distance_only)
    first = float(to_delay(sensor, settings.min_range))
    if span < sweep_period(sensor):
        return first - min(0.5 / sensor.bandwidth, span / 100), span
    margin = _BASINS_PAST_THE_GATE * basin_width(sensor)
    first = max(first - margin, float(to_delay(sensor, 0.0)))
    last = float(to_delay(sensor, settings.max_range or math.inf)) + margin
    return first, min(span, last - first)


def detection_share(samples: float, cells: float, false_alarm_rate: float, sums: int = 1) -> float:
    """The share of a beam's energy that noise alone puts in its best cell only at the given rate.

    The beam has so many complex `samples`, and the search so many independent `cells`. A cell adds
    the powers of `sums` coherent sums. A search that is refined between cells has several chances
    at each, about as many as the logarithm of the odds.
    """
    chances = cells * math.log(cells / false_alarm_rate)
    return 1 - float(betaincinv(max(samples - sums, 1), sums, false_alarm_rate / chances))


def _to_snr(share: float) -> float:
    return max(share, 1 / _MAX_SNR) / max(1 - share, 1 / _MAX_SNR)
