"""Notice a baseline in a beam, and give no point for a reading that may be one.

The laser's power, a leak of its drive and a filter's settling change slowly, so they pass for an
echo with a slow beat. But they move I and Q along a line, where an echo draws a circle. One
photodiode cannot tell the two apart.
"""

import math

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import LANES, Planes, imag, load, real, total
from fmcw_lidar_ros.estimation.iff.decide import AMBIGUOUS, TOO_FAR, VALID
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.state import DOUBTFUL, NEIGHBOURS, Beam, Reading, lag_of, wrapped

# In cycles a chirp. Any smooth curve looks like a beat of under the first figure, and a hump or a
# leak like one of under the second.
_CURVE, SLOW_CYCLES = 1.0, 2.0
_SOUND_CYCLES = 2.5  # A steady beat is an echo from here on, past a leak's second harmonic.
DRIFT_CYCLES = 32.0  # No drift of the noise stands over its white part beyond that.
_MEANS_A_CHIRP = 8  # Such means keep 81% of a beat of two cycles.
_FLAT = 0.77  # |mean z^2| / mean |z|^2. A line has 1, half a circle 0.66, and a circle 0.
_SIGNIFICANT = 0.75  # Of the threshold. Less power than that gives no reading.
_STEADY_SHARE, _CLEAR_SNR = 0.8, 2.0  # From these on, a reading's waveform can be told from a hump.
_HARMLESS = 0.1  # Of a beam's power. Such a baseline costs a fast beat under half a decibel.
_ONE_CHIRP = 0.65  # Of an echo's power: the half that one chirp holds, and a margin.


@inline
def cycles_of(model: Model, reading: Reading) -> tuple[float, float]:
    """How many a reading's sampled beat has on the slower of its chirps, and on the faster."""
    lag = reading.delay if model.ramps == 1 else lag_of(model, reading.delay)
    rates = (model.up, model.down) if model.ramps else (model.rate, -model.rate)
    up = abs(wrapped(reading.doppler + lag * rates[0]))
    down = abs(wrapped(reading.doppler + lag * rates[1]))
    return min(up, down) * model.chirp, max(up, down) * model.chirp


@routine
def check_baseline(model: Model, beam: Beam, samples: Planes, best: Reading) -> None:
    """Set `beam.has_baseline`, and make the `best` reading ambiguous if it rests on that."""
    slower, faster = cycles_of(model, best)
    if beam.stage == NEIGHBOURS and slower > SLOW_CYCLES:  # It explains the whole beam.
        return
    length = max(int(model.chirp) // (_MEANS_A_CHIRP * LANES), 1) * LANES
    slow, is_flat = _slow_share(model, beam, samples, length)
    # A mean over n samples passes at most 1 / (pi f n) of the amplitude of a beat f.
    passed = model.chirp / (math.pi * length * slower)
    if faster < DRIFT_CYCLES and best.power < best.noise and slow > 0:
        beam.may_be_drift |= passed > 0.5 or slow > passed * best.steady_power
    # A fit that goes badly may have wandered some cycles from the baseline that it rests on.
    is_fast = slower > (2 * SLOW_CYCLES if best.doubt < DOUBTFUL else DRIFT_CYCLES)
    if not (is_flat and slow > _HARMLESS * is_fast):
        return
    is_sound = best.doubt < DOUBTFUL and best.steady_power > _STEADY_SHARE * best.power
    if not is_fast:  # Only one chirp may be that slow.
        passed *= (1 + slower / faster) / 2
    is_beat = is_fast or (slower > _SOUND_CYCLES and is_sound and not best.trigger)
    is_explained = is_beat and slow < passed * best.power
    # A Doppler shift may cancel the beat of one chirp. I and Q then show its steady size.
    is_own = slow < _ONE_CHIRP * best.power and faster > 2 * SLOW_CYCLES
    is_own &= (is_sound or best.power < best.noise) and not best.trigger
    shows_size = not (model.real or beam.blanked or beam.has_two_lines)
    is_explained |= is_own and (is_fast or shows_size)
    beam.has_baseline |= not is_explained or best.status == AMBIGUOUS
    if faster < SLOW_CYCLES:
        is_echo = is_sound and faster > _CURVE and best.power > _CLEAR_SNR * best.noise
    else:  # It may pair a baseline on one chirp with an echo on the other.
        is_echo = slower > SLOW_CYCLES or slow < _ONE_CHIRP * best.power
    if best.status in (VALID, TOO_FAR) and not is_echo:
        best.status = AMBIGUOUS


@inline
def _slow_share(model: Model, beam: Beam, samples: Planes, length: int) -> tuple[float, bool]:
    """The share of the beam's power in means of `length` samples, or 0 if noise explains them.

    Also says whether they lie on a line.
    """
    count, summed, square, energy = model.samples // length, 0j, 0j, 0.0
    for start in range(beam.start, beam.start + count * length, length):
        part = load(samples, start)
        for at in range(start + LANES, start + length, LANES):
            part += load(samples, at)
        z = complex(total(real(part)), total(imag(part)))
        summed, square, energy = summed + z, square + z * z, energy + z.real**2 + z.imag**2
    share = 1 / max(count, 1)
    excess = (energy - (summed.real**2 + summed.imag**2) * share) / length - (count - 1)
    is_flat = abs(square - summed * summed * share) / length > _FLAT * excess
    is_significant = excess > _SIGNIFICANT * model.threshold * (1 + model.real)
    return is_significant * excess / model.samples, is_flat
