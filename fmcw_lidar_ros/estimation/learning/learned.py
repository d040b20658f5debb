"""What an estimator has learned, in the user's terms."""

import dataclasses
import functools
import math

from fmcw_lidar_ros.estimation.learning.beliefs import Beliefs
from fmcw_lidar_ros.estimation.learning.realign import gain_and_skew
from fmcw_lidar_ros.estimation.learning.sweep_error import SKEW
from fmcw_lidar_ros.sensor.sensor import Sensor, exact_beam_length, range_per_delay, to_range

REVERSED = (
    "the beats fall where they should rise; change sensor.swap_iq, or if "
    "the trigger is on the down-chirp, add chirp_duration to sensor.trigger_delay"
)
_LOST = (
    "no sweep near the stated one fits the beams, so far echoes are ambiguous; check "
    "sensor.modulation, sensor.bandwidth and sensor.chirp_duration with 'fmcw-lidar inspect'"
)


@dataclasses.dataclass(frozen=True)
class Learned:
    """What an estimator holds to be true of its sensor now. `print` says how that differs."""

    sensor: Sensor
    """With the learned sweep, trigger delay and linewidth. It is `stated` until one of them is."""
    stated: Sensor
    bend: float = 0.0
    """The largest departure from the stated shape, as a share of the bandwidth."""
    skew: float = 0.0
    """How many seconds later than stated the sweep reaches its top."""
    jitter: float = 0.0
    """The deviation of the trigger, in seconds."""
    clock_ppm: float = 0.0
    """How far the trigger slips, in millionths of the time that passes."""
    flicker_corner: float = 0.0
    """Below this frequency in Hz, the laser's frequency noise rises as 1/f."""
    gain_imbalance: float = 0.0
    """The gain of Q over that of I, less 1."""
    phase_imbalance_deg: float = 0.0
    tones: tuple[float, ...] = ()
    """Their frequencies, in Hz."""
    reflections: tuple[float, ...] = ()
    """The ranges of the echoes that stay put, in metres. A slow baseline is at 0."""
    noise_rise_db: float = 0.0
    """How far the noise floor rises over its white part, as it does in fog."""
    problem: str = ""
    """What cannot be learned, and the setting that mends it."""

    @functools.cached_property
    def changes(self) -> list[str]:
        """A phrase for each thing that is not as stated."""
        sensor, stated = self.sensor, self.stated
        phrases = [
            f"{name} {getattr(sensor, name):.4g} {unit} (stated {getattr(stated, name):.4g})"
            for name, unit in (("bandwidth", "Hz"), ("trigger_delay", "s"), ("linewidth", "Hz"))
            if not math.isclose(
                getattr(sensor, name),
                getattr(stated, name),
                rel_tol=1e-4,
                abs_tol=1e-3 / stated.sample_rate,
            )
        ]
        imbalance = (
            f"Q's gain off by {self.gain_imbalance:+.1%}, and its phase by {{:+.1f}} degrees"
        )
        figures = [
            ("a bend of {:.2%} of the bandwidth", self.bend),
            ("an up-chirp that is longer by {:.3g} s", self.skew),
            ("a trigger that jitters by {:.2g} s", self.jitter),
            ("a clock that slips by {:.3g} ppm", self.clock_ppm),
            ("1/f noise below {:.2g} Hz", self.flicker_corner),
            (imbalance, self.phase_imbalance_deg),
            ("noise that rises by up to {:.0f} dB", self.noise_rise_db),
        ]
        phrases += [text.format(value) for text, value in figures if value]
        phrases += [f"a tone at {frequency:.4g} Hz" for frequency in self.tones]
        return phrases + [f"a fixed echo at {distance:.3g} m" for distance in self.reflections]

    def __str__(self) -> str:
        parts = [*self.changes, *filter(None, [self.problem])]
        return "; ".join(parts) or "the sensor is as stated"


@functools.lru_cache(maxsize=1)
def describe(beliefs: Beliefs) -> Learned:
    sensor, stated, (gain, skew) = (
        beliefs.sensor,
        beliefs.sweep.stated,
        gain_and_skew(beliefs.image),
    )
    cell = range_per_delay(sensor) / sensor.bandwidth
    ranges: list[float] = []
    for distance in sorted(to_range(sensor, beliefs.reflections)):
        # One echo may take several waveforms.
        if not ranges or distance - ranges[-1] > cell:
            ranges.append(max(float(distance), 0.0))
    return Learned(
        sensor,
        stated,
        beliefs.sweep.bend if beliefs.sweep.is_bent else 0.0,
        float(beliefs.sweep.values[SKEW]) / sensor.sample_rate,
        beliefs.jitter / sensor.sample_rate,
        1e6 * beliefs.clock.slip / exact_beam_length(sensor),
        beliefs.flicker_corner,
        gain - 1,
        skew,
        beliefs.tones,
        tuple(ranges),
        beliefs.floor_db,
        REVERSED if beliefs.is_reversed else _LOST * beliefs.is_lost,
    )
