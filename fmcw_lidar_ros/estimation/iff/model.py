"""What a sensor and a range gate imply, as the numbers that the kernels read."""

import dataclasses
import math

import numpy as np

from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.ambiguity import beam_chirp_rates, repeat_delay, separates_velocity
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    exact_beam_length,
    samples_per_period,
    to_delay,
    turning_points,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

_STRAIGHT, _NEARLY_STRAIGHT = 1e-3, 0.1  # Errors of a ramp's chirp rate, as shares of it.
_RAMP_SHARE = 0.6  # Of a beam, on ramps that are nearly straight. A sinusoid has 0.38.
# A block of real samples must be longer than the two numbers that an echo has. In the longest, a
# beat that is 0.4% of the sample rate off loses 1 dB.
_SHORTEST_BLOCK, _LONGEST_BLOCK = 4, 64
_FINE_BLOCKS = 2048  # In a beam whose phase is rough; up to twice as many.
_COHERENT = (
    0.025  # Cycles squared of phase noise over the delay, which leave a third of an echo steady.
)
_BLOCKS_PER_CHIRP = 12  # At least, so that the phase of each chirp can be followed.
_BLOCK_PHASE_NOISE = 0.015  # Cycles squared that the laser may gain in a block, which costs 0.8 dB.
# The fit's time grows as the cube of its segments. On one period of straight ramps, 26 lose 1% of
# the precision; the ripple of a stair needs more.
_FEW_SEGMENTS, _MANY_SEGMENTS = 26, 64
_GUARD_CELLS, _GUARD_SHARE = 1.25, 0.02  # A peak's half width and a quarter; of the delays.
_TRIGGER_SHARE = 1 / 8  # Of a chirp: the largest error of the trigger.
_FEW_ZONES = 2.0  # Sample rates of beat. Echoes that repeat within so few are aliases of a ramp.
_NYQUIST_RANGES = 5  # How far a measured sweep is searched without a range gate.
_LATEST = 0.9  # Of a ramp. A later echo hardly overlaps it.
_TRUSTED = 2 / 3  # Of a measured chirp. A later echo overlaps too little of both chirps.
_MAX_DELAY = 1e6  # Samples. The tables of the laser reach back this far, in 20 MB.
# Noise has more peaks over a level than the search has cells, by about the level itself (Rice's
# formula in two dimensions), and the prior of the echo's phase takes back most of that.
_PEAKS_PER_CELL = 0.105


@dataclasses.dataclass(frozen=True)
class Flaws:
    """What has been learned of a sensor that its settings cannot hold."""

    jitter: float = 0.0
    """The deviation of the trigger, in seconds."""
    flicker_corner: float = 0.0
    """Below this frequency, the laser's frequency noise rises as 1/f."""
    unbent: Sensor | None = None
    """The sensor without the learned bend of its sweep."""


@dataclasses.dataclass(frozen=True)
class Model:
    sample_rate: float
    samples: int
    block: int
    """Dechirped samples that are summed before anything else is done with them."""
    blocks: int
    segment: int
    """Blocks whose phases the fit averages."""
    segments: int
    real: bool
    moving: bool
    """The Doppler shift is fitted. Otherwise it is `offset`."""
    measured: bool
    """Each beam has its own sweep, from a reference."""
    offset: float
    diffusion: float
    """The variance that the laser's phase gains in a sample, unless that phase is measured."""
    flicker: float
    """The density of the laser's frequency noise, times the frequency, where that is 1/f."""
    period: float
    chirp: float
    """The part of a chirp that a beam holds."""
    rate: float
    """The RMS chirp rate."""
    ramps: int
    """The straight or nearly straight ramps in a period that an echo shows: 0, 1 or 2."""
    straight: bool
    up: float
    down: float
    """Their chirp rates. A single ramp has both."""
    first_turn: float
    """A time, at or before 0, at which the `up` ramp starts."""
    rise: float
    """How long it lasts."""
    alias_step: float
    """The delay from one alias to the next, or 0 without ramps."""
    first: float
    last: float
    """The delays that a reading may have."""
    near: float
    far: float
    """The range gate, within those."""
    guard: float
    """How far past `first` and `last` an echo may be measured."""
    wraps: bool
    """They span a period, so that an echo from past `last` looks like one past `first`."""
    max_trigger: float
    jitter: float
    """The trigger's deviation, or 0 if it is taken to be steady."""
    threshold: float
    """The log-likelihood ratio that noise alone passes at the false-alarm rate."""
    max_echoes: int


def make_model(
    sensor: Sensor, settings: EstimatorSettings, is_fine: bool = False, flaws: Flaws | None = None
) -> Model:
    """A bend leaves the turns and the aliases where they were, so it does not enter."""
    flaws = flaws or Flaws()
    sensor = flaws.unbent or sensor
    per_second, period = sensor.sample_rate, samples_per_period(sensor)
    samples, measured = math.floor(exact_beam_length(sensor)), sensor.reference_delay > 0
    rates, two_way = beam_chirp_rates(sensor) / per_second**2, separates_velocity(sensor)
    ramps, straight, up, down = _ramps(rates, two_way)
    rate = math.sqrt(np.mean(rates**2)) if two_way else abs(up)
    turns = np.count_nonzero(np.diff(np.sign(rates[np.abs(rates) > rate / 2])))
    if two_way and turns > 2 * math.ceil(samples / period):  # A period has more than two ramps.
        ramps, straight = 0, False
    if not rate:
        raise InputError("the laser's frequency is constant in a beam, so it cannot measure range")
    chirp, moving = min(period / (1 + two_way), samples), two_way and not settings.distance_only
    low, high = (turning_points(sensor) - sensor.trigger_delay) * per_second
    start, end = (low, high) if up > 0 else (high, low)
    steepest = float(np.quantile(np.abs(rates), 0.75)) if two_way else rate
    first, near, far, last = _delays(sensor, settings, math.copysign(steepest, up), chirp)
    diffusion = 0.0 if measured else sensor.linewidth / per_second / (2 * math.pi)
    rise = round((end - start) % period, 6) or period
    shortest = min(rise, period - rise, chirp) if two_way else chirp
    block = _block(samples, min(chirp, 2.5 * shortest), diffusion, far)
    block = min(block, fine_block(samples)) if is_fine else block
    blocks = math.ceil(samples / block)
    is_simple = (
        ramps and shortest > chirp / 2 and samples <= 1.5 * period and blocks <= 2 * _MANY_SEGMENTS
    )
    segment = math.ceil(blocks / (_FEW_SEGMENTS if is_simple else _MANY_SEGMENTS))
    cells = max(1.0, (far - first) * rate * samples) * (samples if moving else 1)
    return Model(
        sample_rate=per_second,
        samples=samples,
        block=block,
        blocks=blocks,
        segment=segment,
        segments=math.ceil(blocks / segment),
        real=sensor.real_valued,
        moving=moving,
        measured=measured,
        offset=sensor.frequency_offset / per_second % 1,
        diffusion=diffusion,
        flicker=2 * diffusion * flaws.flicker_corner / per_second,
        period=period,
        chirp=chirp,
        rate=rate,
        ramps=ramps,
        straight=straight and not measured,
        up=up,
        down=down,
        first_turn=-(-start % period),
        rise=rise,
        alias_step=1 / abs(up - moving * down) if ramps else 0.0,
        first=first,
        last=last,
        near=near,
        far=far,
        guard=min(_GUARD_CELLS / (rate * chirp), (last - first) * _GUARD_SHARE),
        wraps=last - first >= period,
        max_trigger=_TRIGGER_SHARE * chirp if two_way and not measured else 0.0,
        jitter=flaws.jitter * per_second,
        threshold=math.log(_PEAKS_PER_CELL * cells / settings.false_alarm_rate),
        max_echoes=settings.max_echoes,
    )


def power_of_two(limit: float) -> int:
    """The greatest that is not over `limit`, and at least 1."""
    return 1 << max(0, math.floor(math.log2(limit)))


def fine_block(samples: int) -> int:
    """The shortest block that is worth its time and memory."""
    return min(max(_SHORTEST_BLOCK, power_of_two(samples / _FINE_BLOCKS)), _LONGEST_BLOCK // 4)


def _ramps(rates: Floats, two_way: bool) -> tuple[int, bool, float, float]:
    """How many there are, whether they are straight, and their chirp rates."""
    if two_way and not rates.min() < 0 < rates.max():
        return 0, False, 1.0, -1.0
    sides = (rates[rates > 0], rates[rates < 0]) if two_way else (rates, rates)
    up, down = (float(np.median(side)) for side in sides)
    error = np.abs(rates[:, np.newaxis] - [up, down]) / np.maximum(np.abs([up, down]), 1e-300)
    on_ramps = error.min(axis=1)[two_way | (rates * up > 0)]
    straight = bool(len(on_ramps) and np.quantile(on_ramps, 0.95) < _STRAIGHT)
    has_ramps = not two_way or np.mean(error.min(axis=1) < _NEARLY_STRAIGHT) > _RAMP_SHARE
    return (1 + two_way) * bool(has_ramps), straight, up, down


def _block(samples: int, chirp: float, diffusion: float, far: float) -> int:
    """About as many samples as there are blocks, unless the laser's phase noise forbids it."""
    longest = min(_LONGEST_BLOCK, max(16, math.sqrt(samples / 2)), chirp / _BLOCKS_PER_CHIRP)
    if diffusion * far > _COHERENT:
        longest = min(longest, _BLOCK_PHASE_NOISE / diffusion)
    return max(_SHORTEST_BLOCK, power_of_two(longest))


def _delays(
    sensor: Sensor, settings: EstimatorSettings, ramp: float, chirp: float
) -> tuple[float, float, float, float]:
    """The first delay that a reading may have, the range gate, and the last."""
    per_second, period = sensor.sample_rate, samples_per_period(sensor)
    zero, near, far = (
        to_delay(sensor, [0.0, settings.min_range, settings.max_range or math.inf]) * per_second
    ).tolist()
    first, two_way = min(zero, 0.0), separates_velocity(sensor)
    last, repeat = first + period, repeat_delay(sensor, settings.distance_only) * per_second
    if sensor.reference_delay:
        # The echo must overlap the part of the sweep that the reference shows.
        last = chirp if two_way and not sensor.real_valued else _LATEST * chirp
        nyquist = 0.5 / abs(ramp) if ramp else last
        far = far if settings.max_range else near + _NYQUIST_RANGES * nyquist
        far = min(far, max(_TRUSTED * last, near))
    elif not two_way or repeat < min(0.999 * period, _FEW_ZONES / abs(ramp)):
        # Nothing tells the aliases apart. Without a gate, take the zone that holds `min_range`.
        zone = 0.5 if sensor.real_valued or (two_way and not settings.distance_only) else 1.0
        beat = abs(ramp) * max(near, 0.0)
        if sensor.real_valued:
            beat += math.copysign(1.0, ramp) * sensor.frequency_offset / per_second
        end = max(near, 0.0) + (zone - beat % zone) / abs(ramp)
        far = far if settings.max_range else end
        last = min(max(far, end), last if two_way else _LATEST * period)
    last = min(last, _MAX_DELAY)
    if not near < last:
        raise InputError(
            f"min_range {settings.min_range:g} and sensor.internal_path_length "
            f"{sensor.internal_path_length:g} leave no range within the sensor's reach"
        )
    return first, near, min(far, last), last
