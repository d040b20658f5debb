"""Each flaw of a bench against its definition."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, signal

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.sensor.sensor import beat_phase, sample_times, to_delay, to_doppler, to_velocity
from fmcw_lidar_ros.simulation.adc import GAIN
from fmcw_lidar_ros.simulation.echo import tabulate_echoes
from fmcw_lidar_ros.simulation.receiver import receive
from fmcw_lidar_ros.simulation.settings import ReceiverSettings

PURE = Sensor(linewidth=0)
TIME = sample_times(PURE)
STRONG, AMPLITUDE = 54.0, 10 ** (54 / 20)  # Clear of the noise, and of the ADC's backing off.
REFERENCE_RANGE = 7.5
TWO_CHANNELS = Sensor(linewidth=0, reference_delay=float(to_delay(PURE, REFERENCE_RANGE)))


def channels(sensor, distance=np.nan, velocity=0.0, snr_db=STRONG, beams=40, **faults):
    """The samples and the reference, in units of the noise."""
    echoes = tabulate_echoes(sensor, np.full(beams, distance), velocity, snr_db)
    counts = receive(sensor, echoes, ReceiverSettings(**faults), np.random.default_rng(0))
    return [(c if sensor.real_valued else c @ [1, 1j]) / GAIN for c in counts if c is not None]


def dechirp(iq, distance, velocity=0.0, late=0.0):
    phase = beat_phase(PURE, TIME + late, to_delay(PURE, distance), to_doppler(PURE, velocity))
    return iq * np.exp(-2j * np.pi * phase)


def density(iq):
    return signal.periodogram(iq, 1.0, "hann", detrend=False, return_onesided=False)[1].mean(axis=0)


def test_a_reflection_is_a_still_echo_with_the_lasers_phase_noise():
    sensor = dataclasses.replace(TWO_CHANNELS, linewidth=1e6)
    iq, reference = channels(
        sensor, reflection_power=1e5, reflection_range=REFERENCE_RANGE, speckle_changes=4
    )
    assert np.allclose(np.abs(iq), np.sqrt(1e5), atol=4)
    assert np.abs(dechirp(iq, REFERENCE_RANGE).mean(axis=1)).mean() < 0.9 * np.sqrt(1e5)
    against = iq / reference
    assert np.abs(np.angle(against / against.mean(axis=1, keepdims=True))).max() < 0.04


def test_a_reflection_is_there_without_any_other_fault():
    (iq,) = channels(PURE, reflection_power=100)
    assert np.allclose(np.abs(dechirp(iq, 1.5).mean(axis=1)), 10, atol=0.1)


@pytest.mark.parametrize("real", [False, True])
def test_a_tone_has_its_power_and_frequency_and_spares_the_reference(real):
    sensor = dataclasses.replace(TWO_CHANNELS, real_valued=real)
    iq, reference = channels(sensor, tone_power=100, tone_frequency=-70e6)
    line, spared = (np.mean(c * np.exp(2j * np.pi * 70e6 * TIME), 1) for c in (iq, reference))
    assert np.allclose(np.abs(line), 5 if real else 10, atol=0.1)
    assert abs(line.mean()) < 0.4 * abs(line[0])
    assert np.abs(spared).max() < 0.15


@pytest.mark.parametrize("real", [False, True])
def test_noise_is_raised_below_the_corner_only(real):
    (iq,) = channels(Sensor(real_valued=real), beams=300, low_noise_db=30, low_noise_corner=4e6)
    power, frequency = density(iq) * (1 + real), np.abs(np.fft.fftfreq(800, 1 / 200e6))
    assert power[frequency < 3.5e6].mean() == pytest.approx(1000, rel=0.06)
    assert power[frequency > 6e6].mean() == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(("poles", "corner"), [(2, 50e6), (7, 80e6)])
def test_noise_rolls_off(poles, corner):
    (iq,) = channels(PURE, beams=400, roll_off=corner, roll_off_poles=poles)
    expected = 1 / (1 + (np.fft.fftfreq(800, 1 / 200e6) / corner) ** (2 * poles))
    assert np.allclose((density(iq) / expected).reshape(20, -1).mean(axis=1), 1, atol=0.05)


@pytest.mark.parametrize("distance", [6.0, 30.0, 90.0])  # The last one's beats alias.
def test_an_echo_rolls_off_by_its_true_beat(distance):
    (iq,) = channels(PURE, distance, roll_off=50e6)
    beat = 500e6 / 2e-6 * to_delay(PURE, distance)
    (gain,) = signal.freqs(*signal.butter(2, 50e6, analog=True), [beat])[1]
    up, down = dechirp(iq, distance).reshape(-1, 2, 400)[..., 180:340].mean(axis=2).T
    assert np.allclose(np.abs(up), AMPLITUDE * abs(gain), rtol=0.01)
    assert np.allclose(up / down, gain / gain.conjugate(), atol=0.02)


@pytest.mark.parametrize(("distance", "misfit"), [(30, 1e-4), (65, 0.02), (130, 0.04), (270, 0.04)])
def test_a_steep_filter_acts_as_it_would_before_the_adc(distance, misfit):
    doppler = 12.5e6  # Whole cycles in a beam, which so repeats.
    (iq,) = channels(PURE, distance, to_velocity(PURE, doppler), roll_off=80e6, roll_off_poles=7)
    fine, delay = np.arange(6400) / 1.6e9, to_delay(PURE, distance)
    spectrum = np.fft.fft(np.exp(2j * np.pi * beat_phase(PURE, fine, delay, doppler)))
    gain = signal.freqs(*signal.butter(7, 80e6, analog=True), np.fft.fftfreq(6400, 1 / 1.6e9))[1]
    expected = AMPLITUDE * np.fft.ifft(spectrum * gain)[::8]
    start = np.exp(1j * np.angle(iq @ expected.conj()))[:, np.newaxis]
    assert np.mean(np.abs(iq - start * expected) ** 2) < misfit * np.mean(np.abs(expected) ** 2)


def test_the_reference_rolls_off():
    reference = channels(TWO_CHANNELS, roll_off=12.5e6)[1]  # Its beat is at the corner.
    assert np.abs(reference[:, 100:300]).mean() == pytest.approx(100 / np.sqrt(2), rel=0.01)


def test_speckle_decorrelates_and_keeps_the_beams_power():
    iq, reference = channels(TWO_CHANNELS, 20.0, 5.0, beams=200, speckle_changes=16)
    field = dechirp(iq, 20.0, 5.0) / AMPLITUDE
    assert np.allclose(np.mean(np.abs(field) ** 2, axis=1), 1, atol=0.01)
    for lag in (25, 50, 150):
        found = np.mean(field[:, lag:] * field[:, :-lag].conj())
        assert found == pytest.approx(np.exp(-((16 * lag / 800) ** 2)), abs=0.05)
    assert np.mean(np.abs(field) ** 2 < 0.1) == pytest.approx(1 - np.exp(-0.1), abs=0.02)
    assert np.allclose(np.abs(reference), 100, atol=4)


@pytest.mark.parametrize("lag", [1, 10, 100])
def test_flicker_adds_its_spectrum_to_the_phase_noise(lag):
    sensor, corner, delay = Sensor(linewidth=1e4), 1e7, float(to_delay(PURE, 20.0))
    (iq,) = channels(sensor, 20.0, beams=300, flicker_corner=corner)
    phase = np.unwrap(np.angle(dechirp(iq, 20.0)))
    f = np.geomspace(1e2, 1e8, 20_000)
    window = (4 * np.sin(np.pi * f * delay) * np.sin(np.pi * f * lag / 200e6)) ** 2
    flicker = integrate.trapezoid(1e4 / np.pi * corner / f**3 * window, f)
    white = 4 * np.pi * 1e4 * min(delay, lag / 200e6)
    assert np.var(phase[:, lag:] - phase[:, :-lag]) == pytest.approx(white + flicker, rel=0.06)


def test_the_reference_shares_flicker_jitter_and_power():
    sensor = dataclasses.replace(TWO_CHANNELS, linewidth=1e5)
    faults = {"flicker_corner": 1e7, "trigger_jitter": 2e-8, "power_swing": 2}
    iq, reference = channels(sensor, REFERENCE_RANGE, **faults)
    against = iq / reference
    assert np.allclose(against / against.mean(axis=1, keepdims=True), 1, atol=0.07)


def test_each_beam_has_its_own_trigger_within_the_jitter():
    (iq,) = channels(PURE, 40.0, 3.0, beams=100, trigger_jitter=2e-8)
    tried = np.linspace(-3e-8, 3e-8, 241)
    match = np.abs([dechirp(iq, 40.0, 3.0, late).mean(axis=1) for late in tried]) / AMPLITUDE
    assert match.max(axis=0).min() > 0.995
    late = np.sort(tried[match.argmax(axis=0)])
    assert np.allclose(late, np.linspace(-2e-8, 2e-8, 100), atol=4e-9)
    assert np.abs(late).max() <= 2.02e-8


def test_jumps_follow_a_late_trigger():
    (iq,) = channels(PURE, 0.0, trigger_jitter=2e-8, phase_jump_deg=180)
    turn = np.abs(np.angle(iq[:, 301:500] / iq[:, 300:499])).argmax(axis=1) + 301
    assert 396 <= turn.min() <= 398 and 402 <= turn.max() <= 404


@pytest.mark.parametrize("modulation", ["triangular", "sawtooth"])
def test_the_power_swings_over_a_chirp_and_keeps_the_snr(modulation):
    (iq,) = channels(Sensor(modulation), 0.0, power_swing=12)
    size, ramp = np.abs(iq).mean(axis=0) / AMPLITUDE, 1 + 11 * np.arange(400) / 400
    assert np.allclose(size[:400] / ramp, size[200] / ramp[200], rtol=0.02)
    assert np.mean(size**2) == pytest.approx(1, rel=0.01)


def test_an_echo_from_past_the_reach_has_a_near_beat_and_its_own_phase_noise():
    sensor = Sensor(linewidth=1e4)
    (iq,) = channels(sensor, sensor.max_range + 20.0, beams=1000)
    phase = np.unwrap(np.angle(dechirp(iq, 20.0)))
    for lag in (10, 100, 400):  # That of an echo from 20 m stops growing at 27 samples.
        expected = 4 * np.pi * 1e4 * lag / 200e6
        assert np.mean((phase[:, lag:] - phase[:, :-lag]) ** 2) == pytest.approx(expected, rel=0.1)


def two_surfaces(snr_db, **faults):
    """At 20 and 40 m, in 100 beams."""
    echoes = tabulate_echoes(PURE, np.tile([20.0, 40.0], (100, 1)), 0.0, snr_db)
    return receive(PURE, echoes, ReceiverSettings(**faults), np.random.default_rng(0))[0] @ [1, 1j]


def test_a_spot_crosses_from_the_first_surface_to_the_second():
    iq = two_surfaces(STRONG, edge_crossing=0.25) / GAIN / AMPLITUDE
    paths = np.array([dechirp(1, 20.0), dechirp(1, 40.0)]).conj()
    crossed = np.clip((np.arange(800) - np.arange(601)[:, np.newaxis]) / 200, 0, 1)
    models = np.sqrt(np.stack([1 - crossed, crossed], axis=-1)) * paths.T  # For each start.
    sizes = np.linalg.pinv(models) @ iq.T
    explained = (sizes.conj() * (models.conj().transpose(0, 2, 1) @ iq.T)).real.sum(axis=1)
    misfit = np.mean(np.abs(iq) ** 2, axis=1) - explained / 800
    start = misfit.argmin(axis=0)
    assert misfit.min(axis=0).max() < 1e-4
    assert np.allclose(np.abs(sizes[start, :, np.arange(100)]), 1, atol=0.01)
    assert np.allclose(np.sort(start), np.linspace(0, 600, 100), atol=80)


@pytest.mark.parametrize("snr_db", [[STRONG, -np.inf], [-np.inf, STRONG]])
def test_a_spot_on_one_surface_crosses_nothing(snr_db):
    assert np.allclose(np.abs(two_surfaces(snr_db, edge_crossing=0.25)) / GAIN, AMPLITUDE, atol=4)


def test_a_surface_accelerates_about_the_beams_middle_and_the_reference_does_not():
    iq, reference = channels(TWO_CHANNELS, 20.0, 5.0, beams=100, acceleration=1e6)
    metres = np.unwrap(np.angle(dechirp(iq, 20.0, 5.0))) / (4 * np.pi) * PURE.wavelength
    half, speed, _ = np.polyfit(TIME - TIME.mean(), metres.T, 2)
    assert np.allclose(np.sort(2 * half), np.linspace(-1e6, 1e6, 100), atol=2.5e5)
    assert np.abs(2 * half).max() < 1.001e6
    assert np.abs(speed).max() < 1e-3
    assert np.allclose(np.abs(dechirp(reference, REFERENCE_RANGE).mean(axis=1)), 100, atol=0.2)


def test_another_lidar_is_a_chirp_of_which_the_band_keeps_a_burst():
    iq, reference = channels(TWO_CHANNELS, beams=100, other_lidar_power=1e5, other_lidar_share=0.2)
    offset = np.arange(-60, 61)  # It is in the band for 80 samples to either side.
    chirps = np.exp(1j * np.pi * np.outer([-1, 1], offset**2) / 160)
    match = np.abs([[np.correlate(beam, c, "same") for c in chirps] for beam in iq]) / len(offset)
    rises, middle = np.divmod(match.reshape(100, -1).argmax(axis=1), 800)
    whole = (middle > 100) & (middle < 700)
    assert 0.35 < rises.mean() < 0.65
    assert np.allclose(np.sort(middle), np.linspace(0, 800, 100), atol=100)
    assert np.all(match.max(axis=(1, 2))[whole] > 0.75 * np.sqrt(1e5))
    power = np.abs(iq[whole]) ** 2 / 1e5
    assert np.allclose(power.sum(axis=1), 160, rtol=0.02)
    assert power[np.abs(np.arange(800) - middle[whole, np.newaxis]) > 120].mean() < 0.003
    assert np.allclose(np.abs(reference), 100, atol=4)
