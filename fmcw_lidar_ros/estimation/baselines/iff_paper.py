"""Algorithm 1 of the paper, to be read beside it. It is the yardstick for the fast `iff`.

The paper's symbols: zeta is `steps`, g-tilde is `model_steps`, L_IFF is `log_likelihood`.
"""

import math

import numpy as np
from scipy.optimize import minimize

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
"""A point and its log-likelihood."""

K = 2
GAMMA = 0.9
RELAXED_VARIANCE = 0.02
MAX_STARTS = 2000

# BFGS stops this many standard deviations from the top.
_ROUGH, _FINE = 1.0, 0.02
_WRAPS = np.arange(-K, K + 1.0)[:, None]


class IffPaper(BeamwiseMethod):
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
        # In these units of delay and Doppler shift the curvature is 1, as BFGS first assumes.
        rate = np.sqrt(np.mean(self.sweep.chirp_rate(self._middle) ** 2))
        self._units = sensor.sample_rate * np.array([1 / rate, 1.0])[: 1 + self.joint]

    def locate(self, beam: Beams, snr: float) -> Echo | None:
        steps = phase_steps(beam)[self._used]
        variance = self.variance(snr)
        relaxed = max(variance, RELAXED_VARIANCE)
        optima = [self._ascend(steps, start, relaxed, _ROUGH) for start in self.starts]
        optima = [self._ascend(steps, point, variance, _FINE) for point in self._finalists(optima)]
        optima.sort(key=lambda optimum: -optimum[1])
        if not optima or not self._is_sure(steps, optima, snr):
            return None
        best = optima[0][0]
        weights = np.zeros((len(best), self.count - 1))
        weights[:, self._used] = least_squares_weights(self._jacobian(best))
        return Echo(best[0], best[1] if self.joint else 0.0, weights)

    def variance(self, snr: float) -> float:
        """The paper's sigma-hat squared."""
        return self.sensor.linewidth / (np.pi * self.sensor.sample_rate) + shot_covariance(snr)[0]

    def model_steps(self, point: Floats) -> Floats:
        """The frequency midway between samples for (delay, Doppler shift), or for (delay,)."""
        doppler = point[1] if self.joint else 0.0
        late = self.sweep.frequency(self._middle - point[0])
        return np.asarray((self._sent - late + doppler) / self.sensor.sample_rate)

    def log_likelihood(self, steps: Floats, point: Floats, variance: float) -> tuple[float, Floats]:
        """The wrapped-normal log-likelihood and its gradient."""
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
        """A start in every rhombus: rows half the sample rate apart, shifted by half a spacing."""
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

    def _finalists(self, optima: list[Optimum]) -> list[Floats]:
        """The distinct optima that the true variance could still put first."""
        if self._repeats:
            optima = [item for item in optima if 0 <= item[0][0] - self._first < self._span]
        optima = sorted(optima, key=lambda optimum: -optimum[1])
        close = [point for point, value in optima if value > optima[0][1] - 0.1 * self.count - 20]
        distinct: list[Floats] = []
        for point in close:
            if all(self._apart(point, other) for other in distinct):
                distinct.append(point)
        return distinct

    def _apart(self, one: Floats, other: Floats) -> bool:
        periods = wrap((one[0] - other[0]) / self.delay_period)
        return bool(abs(periods) * self.delay_period > self._width / 4)

    def _ascend(self, steps: Floats, start: Floats, variance: float, tolerance: float) -> Optimum:
        scale = -variance / len(steps)

        def cost(move: Floats) -> tuple[float, Floats]:
            value, gradient = self.log_likelihood(steps, start + move * self._units, variance)
            return scale * value, scale * gradient * self._units

        options = {"gtol": tolerance * math.sqrt(-scale), "maxiter": 30}
        result = minimize(cost, np.zeros(len(start)), jac=True, method="BFGS", options=options)
        return start + result.x * self._units, result.fun / scale

    def _is_sure(self, steps: Floats, optima: list[Optimum], snr: float) -> bool:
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
