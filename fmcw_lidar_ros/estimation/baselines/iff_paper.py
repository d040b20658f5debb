"""Algorithm 1 of the paper, to be read beside its sections V-B and VI.

The paper's symbols: zeta is `steps`, g-tilde is `model_steps`, L_IFF is `log_likelihood`.
"""

import math

import numpy as np

from fmcw_lidar_ros.estimation.baselines.beamwise import (
    NEEDS_IQ,
    BeamwiseMethod,
    Echo,
    search_window,
)
from fmcw_lidar_ros.estimation.bounds import least_squares_weights
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.estimation.phases import phase_steps, wrap
from fmcw_lidar_ros.estimation.power import Beams
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.ambiguity import basin_width, repeat_delay
from fmcw_lidar_ros.sensor.noise import shot_covariance
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats

Optimum = tuple[Floats, float]
"""A point and its log-likelihood. A point is (delay,) in s, or (delay, Doppler shift in Hz)."""

K = 2  # Wraps on each side, in equation (45).
GAMMA = 0.9  # The spacing of the starts, over the width of a basin; section VI-B.
RELAXED_VARIANCE = 0.02  # Cycles squared. The first ascent takes it, as section VI-B suggests.
MAX_STARTS = 2000

# An ascent ends at a step of so many standard deviations, or after so many steps. The rough one
# only has to rank the starts; with two steps, 1% of the beams below 0 dB chose a wrong one.
_ROUGH, _FINE = (1.0, 4), (0.01, 30)
# An optimum is refined if its log-likelihood trails the best by less than the sum of these two.
_CLOSE_PER_SAMPLE, _CLOSE = 0.1, 20.0
_WRAPS = np.arange(-K, K + 1.0)[:, None]


class IffPaper(BeamwiseMethod):
    """Maximises the likelihood of the wrapped phase steps, from a lattice of starts."""

    coherent = False

    @classmethod
    def refusal(cls, sensor: Sensor) -> str | None:
        if sensor.real_valued:
            return NEEDS_IQ
        if sensor.modulation == "sawtooth":
            return "needs a sweep without jumps; for a sawtooth use iff or matched_filter"
        return None

    def __init__(self, sensor: Sensor, settings: EstimatorSettings) -> None:
        super().__init__(sensor, settings)
        self._used = self.kept[1:] & self.kept[:-1]
        self._middle = (self.time[1:] + self.time[:-1])[self._used] / 2
        self._sent = self.sweep.frequency(self._middle)
        self._first, self._span = search_window(sensor, self.settings)
        self._repeats = repeat_delay(sensor, not self.joint) < self.delay_period
        self._width = basin_width(sensor)
        self.starts = self._lattice()
        # Of a point, for steps of variance 1. Over whole periods, it is the same at every point.
        jacobian = self._jacobian(self.starts[0])
        self._unit_covariance = 1 / np.sum(jacobian**2, axis=1)

    def locate(self, beam: Beams, snr: float) -> Echo | None:
        steps = phase_steps(beam)[self._used]  # Equation (41).
        variance = self.variance(snr)
        relaxed = max(variance, RELAXED_VARIANCE)
        optima = [self._ascend(steps, start, relaxed, *_ROUGH) for start in self.starts]
        optima = [self._ascend(steps, point, variance, *_FINE) for point in self._best_of(optima)]
        optima.sort(key=lambda optimum: -optimum[1])
        if not optima or not self._is_detected(steps, optima, snr):
            return None
        best = optima[0][0]
        weights = np.zeros((len(best), self.count - 1))
        weights[:, self._used] = least_squares_weights(self._jacobian(best))
        return Echo(best[0], best[1] if self.joint else 0.0, weights)

    def variance(self, snr: float) -> float:
        """Of a phase step, in cycles squared, at an SNR that is a ratio; equation (46)."""
        return self.sensor.linewidth / (np.pi * self.sensor.sample_rate) + shot_covariance(snr)[0]

    def model_steps(self, point: Floats) -> Floats:
        """The beat midway between samples, in cycles a sample; equation (38), not wrapped."""
        doppler = point[1] if self.joint else 0.0
        late = self.sweep.frequency(self._middle - point[0])
        return np.asarray((self._sent - late + doppler) / self.sensor.sample_rate)

    def log_likelihood(self, steps: Floats, point: Floats, variance: float) -> tuple[float, Floats]:
        """Equation (45) for (samples - 1,) `steps` in cycles, and its gradient at `point`."""
        nearest = wrap(steps - self.model_steps(point))
        residual = nearest - _WRAPS
        # Each term is taken relative to the largest, which then cannot underflow.
        terms = np.exp(np.maximum((nearest**2 - residual**2) / (2 * variance), -50.0))
        total = terms.sum(axis=0)
        value = np.sum(np.log(total) - nearest**2 / (2 * variance))
        pull = (terms * residual).sum(axis=0) / (total * variance)
        return float(value), (self._jacobian(point) * pull).sum(axis=1)

    def _jacobian(self, point: Floats) -> Floats:
        slopes = np.ones((len(point), len(self._middle)))
        slopes[0] = self.sweep.chirp_rate(self._middle - point[0])
        return slopes / self.sensor.sample_rate

    def _lattice(self) -> Floats:
        """A start in each basin of equations (53) and (54), as (starts, 1 or 2).

        The two rows lie half the sample rate apart, and are shifted by half a spacing.
        """
        count = math.ceil(self._span / (GAMMA * self._width))
        if 2 * count > MAX_STARTS:
            raise InputError(
                f"iff_paper would need {2 * count} starts a beam for this sensor, and the limit is "
                f"{MAX_STARTS}; set max_range, or use iff"
            )
        # A window that does not close on itself needs starts at both ends.
        halves = np.arange(2 * count + (self._span < self.delay_period))
        delay = self._first + halves * self._span / (2 * count)
        doppler = halves % 2 * self.sensor.sample_rate / 2
        if self.joint:
            return np.column_stack([delay, doppler])
        return np.append(delay[:-1:2], delay[-1:] if len(delay) % 2 else [])[:, None]

    def _best_of(self, optima: list[Optimum]) -> list[Floats]:
        """The distinct optima that the true variance could still put first."""
        if self._repeats:
            optima = [item for item in optima if 0 <= item[0][0] - self._first < self._span]
        optima = sorted(optima, key=lambda optimum: -optimum[1])
        margin = _CLOSE_PER_SAMPLE * self.count + _CLOSE
        close = [point for point, value in optima if value > optima[0][1] - margin]
        distinct: list[Floats] = []
        for point in close:
            if all(self._apart(point, other) for other in distinct):
                distinct.append(point)
        return distinct

    def _apart(self, one: Floats, other: Floats) -> bool:
        periods = wrap((one[0] - other[0]) / self.delay_period)
        return bool(abs(periods) * self.delay_period > self._width / 4)

    def _ascend(
        self, steps: Floats, point: Floats, variance: float, tolerance: float, most_steps: int
    ) -> Optimum:
        """Gauss-Newton steps. Within a basin no residual wraps, so the first nearly arrives."""
        value, gradient = self.log_likelihood(steps, point, variance)
        for _ in range(most_steps):
            move = variance * self._unit_covariance * gradient
            if move @ gradient < tolerance**2:
                break
            point = point + move
            value, gradient = self.log_likelihood(steps, point, variance)
        return point, value

    def _is_detected(self, steps: Floats, optima: list[Optimum], snr: float) -> bool:
        """Not in the paper: whether the best optimum beats both noise and the other optima."""
        (best, value), odds = optima[0], -math.log(self.settings.false_alarm_rate)
        agreement = np.cos(2 * np.pi * (steps - self.model_steps(best))).sum()
        if snr < 0.5:
            # Filtered or coarsely quantized noise has steps near zero, as an echo from 0 m has.
            received = steps + self.sensor.frequency_offset / self.sensor.sample_rate
            agreement -= max(np.cos(2 * np.pi * received).sum(), 0.0)
        if agreement < math.sqrt(len(steps) * (odds + math.log(20 * len(self.starts)))):
            return False
        return all(value - rival > odds for point, rival in optima if self._apart(point, best))
