"""All that has been learned of a sensor, and the estimator that acts on it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.estimation.iff.method import Iff
from fmcw_lidar_ros.estimation.iff.model import Flaws
from fmcw_lidar_ros.estimation.learning.clock import Clock, Numbers
from fmcw_lidar_ros.estimation.learning.realign import realigned
from fmcw_lidar_ros.estimation.learning.sweep_error import SweepError
from fmcw_lidar_ros.estimation.method import Channels, EstimatorSettings
from fmcw_lidar_ros.sensor.sensor import Sensor

# Samples. A clock that slips is known only so well, so each beam's trigger is fitted.
_CLOCK_JITTER = 0.3


class Sample(NamedTuple):
    """Beams as they came, with their numbers in the stream."""

    channels: Channels
    numbers: Numbers

    def take(self, rows: Any) -> "Sample":
        iq, reference, _, _ = self.channels
        channels = Channels(iq[rows], None if reference is None else reference[rows], None)
        return Sample(channels, self.numbers[rows])


@dataclasses.dataclass(frozen=True, eq=False)
class Beliefs:
    settings: EstimatorSettings
    sweep: SweepError
    linewidth: float
    background: Background | None
    scale_std: float = 0.0
    """By what share all ranges may be off, now that the sweep is known not to be as stated."""
    jitter: float = 0.0
    """The trigger's deviation, in samples."""
    flicker_corner: float = 0.0
    clock: Clock = dataclasses.field(default_factory=Clock)
    image: complex = 0j
    """See `measure_image`."""
    tones: tuple[float, ...] = ()
    reflections: tuple[float, ...] = ()
    """The frequencies and the delays, in seconds, of what `background` has gained."""
    floor_db: float = 0.0
    """How far the noise that it has gained rises over the white floor."""
    is_reversed: bool = False
    """The beats fall where they should rise."""
    is_lost: bool = False
    """The beams are far from fitting, and neither a sweep nor more noise explains that."""

    @functools.cached_property
    def sensor(self) -> Sensor:
        return dataclasses.replace(self.sweep.sensor, linewidth=self.linewidth)

    @functools.cached_property
    def iff(self) -> Iff:
        unbent = None
        if self.sweep.is_bent:
            unbent = dataclasses.replace(self.sweep.unbent().sensor, linewidth=self.linewidth)
        jitter = max(self.jitter, _CLOCK_JITTER * bool(self.clock.slip)) / self.sensor.sample_rate
        flaws = Flaws(jitter, self.flicker_corner, unbent)
        return Iff(self.sensor, self.settings, self.background, flaws)

    def __getstate__(self) -> dict[str, Any]:
        """Threads and machine code belong to one process."""
        return {name: value for name, value in vars(self).items() if name != "iff"}

    def but(self, **changes: Any) -> "Beliefs":
        """A copy, which keeps the estimator unless it needs another."""
        changed = dataclasses.replace(self, **changes)
        is_alike = bool(changed.clock.slip) == bool(self.clock.slip)
        if is_alike and changes.keys() <= {"clock", "image", "scale_std", "is_reversed", "is_lost"}:
            vars(changed).update(sensor=self.sensor, iff=self.iff)
        return changed

    def aligned(self, sample: Sample) -> Channels:
        """The beams as a sensor with a steady clock and balanced I and Q would give them."""
        if not (self.image or self.clock.offset or self.clock.slip):
            return sample.channels
        late, count = self.clock.late(sample.numbers), self.iff.model.samples
        iq = realigned(sample.channels.iq, count, late, self.image)
        return sample.channels._replace(iq=iq, late=late)

    def measure(self, sample: Sample, deadline: float = np.inf) -> NDArray[Any]:
        """The (beams, echoes) of `Result`."""
        return self.iff.measure(self.aligned(sample), deadline)
