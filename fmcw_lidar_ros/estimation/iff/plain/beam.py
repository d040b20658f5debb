"""One beam, and the model of an echo in it (the paper's section III).

    phase(n) = p(n) - p(n - d) + f n

for a delay d and a Doppler shift f. p is the laser's phase, and a its frequency: the nominal ones,
or those that a reference channel measured in this beam.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.iff.laser import Laser
from fmcw_lidar_ros.estimation.iff.scales import Scales, Spans
from fmcw_lidar_ros.estimation.phases import wrap
from fmcw_lidar_ros.sensor.sweeps import Floats

Samples = NDArray[Any]


class Blocks(NamedTuple):
    """A beam with one echo's phase removed, summed in short blocks."""

    sums: Samples
    mirror: Samples
    """What a real echo's mirror image adds to each sum, for an amplitude of 1."""
    used: Floats
    slope: Floats
    """The derivative of the phase by the delay."""
    time: Floats
    beat: Floats
    group: NDArray[np.intp]
    """The phase is continuous only among neighbours of one group."""
    energy: float
    length: int


class Match(NamedTuple):
    delay: float
    doppler: float
    energies: Floats
    """In the spans of each level."""
    spans: Floats
    """How many of them hold samples."""
    energy: float
    """Of the whole beam."""
    freedom: float
    """Its complex degrees of freedom."""


@dataclasses.dataclass
class Echo:
    delay: float
    doppler: float
    window: float
    """Its amplitude and phase are smoothed over this many samples to be subtracted."""
    ambiguous: bool = False
    distortion: bool = False
    absorbed: bool = False
    power: float = 0.0
    wave: Any = 0.0


class Result(NamedTuple):
    delay: float
    doppler: float
    delay_std: float
    doppler_std: float
    snr: float
    amplitude: float
    ambiguous: bool


class Beam:
    def __init__(
        self, scales: Scales, spans: Spans, laser: Laser, samples: Samples, kept: Floats
    ) -> None:
        """`kept` is 0 for each sample that is blanked."""
        self.scales, self.spans, self.laser, self.kept = scales, spans, laser, kept
        self.time = np.arange(scales.samples, dtype=np.float64)
        self.residual = samples * kept
        self.echoes: list[Echo] = []
        self.leaking: Echo | None = None
        """The known echo of which a match was a sideband."""
        self.retries = 0
        self.trigger = 0.0
        """The samples by which the beam started later than the config says."""

    def phase(self, delay: float, doppler: float) -> tuple[Floats, Floats]:
        """An echo's phase, and which samples count."""
        laser, whole = self.laser, math.floor(delay)
        now = laser.origin + round(self.trigger) + np.arange(self.scales.samples)
        late, part = now - whole, delay - whole
        # A parabola between two samples, with the laser's frequency at the later one.
        bend = laser.phase[late - 1] - laser.phase[late] + laser.frequency[late]
        echo = laser.phase[late] - part * (laser.frequency[late] - part * bend)
        phase = laser.phase[now] - echo + (doppler + self.scales.offset) * self.time
        # A fraction of a sample turns the phase by that fraction of the beat.
        time = self.time - wrap(self.trigger)
        phase += wrap(self.trigger) * (self.frequency(time) - self.frequency(time - delay))
        same = (laser.stretch[now] == laser.stretch[late - 1]) & (laser.stretch[now] > 0)
        return phase, self.kept * same

    def frequency(self, time: Floats) -> Floats:
        table = self.laser.frequency
        return np.interp(time + self.trigger + self.laser.origin, np.arange(len(table)), table)

    def fold(self, delay: float) -> float:
        """The same delay within those that are searched, or else the nearest of them."""
        s = self.scales
        if s.last - s.first >= s.period:
            delay = (delay - s.first + s.guard) % s.period + s.first - s.guard
        return min(max(delay, s.first - s.guard), s.last + s.guard)

    def gate_start(self) -> float:
        """A target at the window is measured a little behind it half the time."""
        s = self.scales
        return s.near - s.guard * (s.near <= max(s.first, 0.0))

    def in_gate(self, delay: float) -> bool:
        return self.gate_start() <= self.fold(delay) <= self.scales.far

    def signed(self, delay: float) -> float:
        """On a triangle, beats grow with the delay only up to half a period either way."""
        s = self.scales
        return delay - s.period * (s.turns > 0 and delay > s.period / 2)

    def is_mirrored(self, delay: float) -> bool:
        """To one photodiode, an echo that is almost a period late looks like a near one."""
        s = self.scales
        return s.real and self.signed(delay) < -s.guard + min(s.first, 0.0)

    def cells_apart(self, one: tuple[float, ...], other: tuple[float, ...]) -> float:
        s = self.scales
        delay = s.period * wrap((one[0] - other[0]) / s.period)
        return float(max(abs(delay) * s.rate, abs(wrap(one[1] - other[1]))) * s.chirp)

    def line(self) -> float:
        return float(self.spans.lengths[self.scales.line_level])
