"""Why a beam gave no point: the likeliest cause, and what to do about it."""

import contextlib
import dataclasses
import math

import numpy as np
from scipy.stats import gamma

from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.formats.captures.cutting.beat import centred, power_of, short_spectra
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.units import with_prefix
from fmcw_lidar_ros.sensor.ambiguity import separates_velocity
from fmcw_lidar_ros.sensor.sensor import Sensor, chirps_per_period, to_range
from fmcw_lidar_ros.survey.echoes import clipped_share
from fmcw_lidar_ros.survey.explanations import Explanation
from fmcw_lidar_ros.survey.search import TURNING_SHAPES, explain
from fmcw_lidar_ros.survey.spectra import Records, widths
from fmcw_lidar_ros.survey.trial import (
    Beams,
    estimate,
    near_gate,
    unaliased_range,
)

_FALSE_ALARMS = 1e-4  # The chance that noise alone passes for a signal.
_DEAD_RATIO = 1e-3  # The swing of I over that of Q, or the other way round.
_BROADENING = 30  # A laser so many times broader than the config's is tried too.
_MAX_LINEWIDTH = 1e10  # Hz: the most that sensor.linewidth takes.
_NOTABLE_TRIGGER_ERROR = 0.05  # Of a chirp. A smaller one is not named beside another wrong key.
_INIT_HINT = "'fmcw-lidar init' measures the settings on many beams"


def likeliest_cause(sensor: Sensor, settings: EstimatorSettings, beam: Beams, status: str) -> str:
    """`beam` holds one, whose status under these settings is not valid."""
    if status == "unusable":
        return _why_unusable(beam)
    if not _holds_signal(beam.signal) and status == "empty":
        return (
            "the beam holds only noise. Nothing lies in its way, or the echo is too weak: check "
            "the focus, the alignment and the laser's power"
        )
    plain = estimate(sensor, beam)
    cause = cause_of_bad_fit(sensor, beam) or _other_search(sensor, settings, beam, plain)
    if cause:
        return cause
    if status == "ambiguous":
        reach = unaliased_range(sensor)
        gated = estimate(sensor, beam, max_range=reach)
        if gated.valid[0]:
            return (
                "several ranges give these beats, and the echo is too weak to tell which. With "
                f"max_range {reach:.3g} it lies at {gated.range[0]:.5g} m"
            )
    if status in ("too_near", "too_far"):
        return f"its echo lies outside min_range to max_range; {_INIT_HINT}"
    return _what_it_holds(sensor, beam)


def _why_unusable(beam: Beams) -> str:
    for name, records in zip(beam._fields, beam, strict=True):
        if records is None:
            continue
        if bad := np.count_nonzero(~np.isfinite(records)):
            return f"{bad} of the {name}'s {records.size} samples are missing or not numbers"
        swings = np.ptp(records.real), np.ptp(records.imag)
        if not max(swings):
            return f"the {name} is constant: check its power and cable, and the capture keys"
        if np.iscomplexobj(records) and min(swings) < _DEAD_RATIO * max(swings):
            return f"the {name}'s I or Q is dead: check it, or take the other alone as real samples"
    if beam.reference is not None:
        return f"the reference cannot be read; {_INIT_HINT}"
    return "I and Q are copies of one channel, or take too few values"


def _holds_signal(signal: Records) -> bool:
    """Whether any cell of a spectrogram, or any bin of their mean, stands over white noise."""
    for width in widths(signal.shape[1], 2):
        power = power_of(short_spectra(signal, width, 1))[0, :, 1:-1]
        power /= power.mean()
        steady = gamma.isf(_FALSE_ALARMS / width, len(power)) / len(power)
        if power.max() > math.log(power.size / _FALSE_ALARMS) or power.mean(axis=0).max() > steady:
            return True
    return False


def cause_of_bad_fit(sensor: Sensor, beam: Beams) -> str | None:
    """Wrong settings may give a point too. Others then explain the beam better."""
    if beam.reference is not None or sensor.periods < 1 or not isinstance(sensor.modulation, str):
        return None
    stated = Explanation.of(sensor, beam)
    if stated.fits:
        return None
    shapes = TURNING_SHAPES if chirps_per_period(sensor) == 2 else (sensor.modulation,)
    best = explain(sensor, beam, shapes)[0]
    if not (best.fits and best.beats(stated)):
        return None
    other = best.sensor
    named = [f"sensor.modulation {other.modulation}"] * (other.modulation != sensor.modulation)
    named += [f"sensor.swap_iq {str(other.swap_iq).lower()}"] * (other.swap_iq != sensor.swap_iq)
    late = abs(other.trigger_delay - sensor.trigger_delay)
    if late > (_NOTABLE_TRIGGER_ERROR * sensor.chirp_duration if named else 1 / sensor.sample_rate):
        start = other.trigger_delay and with_prefix(other.trigger_delay, "s", 3)
        named.append(f"sensor.trigger_delay {start}")
    echo = f"it has an echo at {to_range(other, best.results['delay'][0]):.4g} m"
    return f"a wrong setting. With {' and '.join(named)} {echo}; {_INIT_HINT}" if named else None


def _other_search(
    sensor: Sensor, settings: EstimatorSettings, beam: Beams, plain: Returns
) -> str | None:
    if not plain.valid[0]:
        linewidth = min(_BROADENING * sensor.linewidth, _MAX_LINEWIDTH)
        broad = dataclasses.replace(sensor, linewidth=linewidth)
        with contextlib.suppress(InputError):
            if estimate(broad, beam, max_range=near_gate(sensor)).valid[0]:
                return f"the laser may be broader than sensor.linewidth says; {_INIT_HINT}"
        return None
    distance, velocity = plain.range[0], plain.velocity[0]
    if distance < settings.min_range:
        return f"its echo at {distance:.5g} m is nearer than min_range, {settings.min_range:g}"
    if distance > (settings.max_range or math.inf):
        return f"its echo at {distance:.5g} m is beyond max_range, {settings.max_range:g}"
    if settings.distance_only and separates_velocity(sensor):
        return f"its target moves at {velocity:.3g} m/s, and distance_only takes it to be still"
    if settings.method != "iff":
        return f"{settings.method} misses the echo that iff finds at {distance:.5g} m"
    return f"its echo at {distance:.5g} m is at the limit of what false_alarm_rate lets pass"


def _what_it_holds(sensor: Sensor, beam: Beams) -> str:
    if clipped_share(beam.signal):
        return "the signal is clipped; lower its gain"
    if not _holds_signal(beam.signal):
        return "the echo is too weak to place"
    power = power_of(np.fft.fft(centred(beam.signal)[0] * np.hanning(beam.signal.shape[1])))
    peak = abs(np.fft.fftfreq(len(power), 1 / sensor.sample_rate)[power.argmax()])
    where = f", strongest at {with_prefix(peak, 'Hz', 3)}," if peak else ""
    return (
        f"it holds a signal{where} that fits no echo of this sweep. If that stays with the "
        "aperture covered, it is interference: give a background. If not, the sweep is bent or "
        f"another than the config's; {_INIT_HINT}"
    )
