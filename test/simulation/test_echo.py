import tracemalloc

import numpy as np
import pytest
from scipy import stats

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.sensor.sensor import beat_phase, sample_times, to_delay, to_doppler, to_range
from fmcw_lidar_ros.simulation.echo import synthesize, synthesize_channels

RADAR = {"bandwidth": 250e6, "chirp_duration": 1e-3, "sample_rate": 200e3, "wavelength": 0.0125}
TABLE = [(0, 0), (0.7e-6, 3e8), (2.1e-6, 5e8), (3e-6, 1e8), (4e-6, 0)]


def ideal(sensor, distance, velocity):
    delay, doppler = to_delay(sensor, distance), to_doppler(sensor, velocity)
    cycles = beat_phase(sensor, sample_times(sensor), delay[..., None], doppler[..., None])
    return np.exp(2j * np.pi * cycles)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"modulation": "sinusoidal", "periods": 2.3},
        {"modulation": "smooth_stair", "sample_rate": 123.4e6},
        {"modulation": TABLE},
        {"trigger_delay": -0.3e-6, "internal_path_length": -7.0},
        RADAR,
        {"modulation": "sawtooth", "periods": 2.5},
        {"modulation": "sinusoidal", "periods": 0.3, "trigger_delay": 1e-6},
        {"modulation": "sawtooth", "chirp_duration": 1e-4, "periods": 0.02, "trigger_delay": 3e-5},
        {"frequency_offset": -80e6},
    ],
)
def test_a_clean_echo_is_the_models(settings, rng):
    sensor = Sensor(linewidth=0, **settings)
    distance = np.append([0.0, 0.2, 4.0], rng.uniform(0, 3 * sensor.max_range, 40))
    velocity = rng.uniform(-1, 1, len(distance)) * sensor.max_velocity
    ratio = synthesize(sensor, distance, velocity, 140, rng) / ideal(sensor, distance, velocity)
    assert np.abs(ratio / ratio[:, :1] - 1).max() < 2e-4
    assert np.allclose(np.abs(ratio), 1e7, rtol=1e-4)


def test_noise_is_the_box_muller_transform_of_splitmix():
    sensor = Sensor()
    iq = synthesize(sensor, [1.0], 0, -np.inf, np.random.default_rng(5))[0]
    twin = np.random.default_rng(5)
    twin.random()
    key = twin.integers(1 << 64, size=1, dtype=np.uint64)
    bits = key + np.arange(1, 801, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    radius = np.sqrt(-np.log(((bits >> np.uint64(33)) + 0.5) / 2**31))
    assert np.allclose(iq, radius * np.exp(2j * np.pi * bits.astype(np.uint32) / 2**32), atol=2e-5)


def test_empty_beams_hold_white_gaussian_noise(rng):
    iq = synthesize(Sensor(), np.full(5000, np.nan), 0, 20, rng)
    assert stats.kstest(iq[:200].view(np.float32).ravel() * np.sqrt(2), "norm").pvalue > 0.01
    # Power is exponential, in time and in frequency, within beams and across them.
    for spectrum in (iq, np.fft.fft(iq, axis=0, norm="ortho"), np.fft.fft(iq, norm="ortho")):
        power = np.abs(spectrum) ** 2
        for level in (1, 5, 11):
            expected = iq.size * np.exp(-level)
            assert abs((power > level).sum() - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("lag", [0.3, 1.0, 2.6, 17.25, 63.5, 200.4])
def test_phase_noise_has_the_triangular_correlation(lag, rng):
    sensor = Sensor(chirp_duration=0.16e-6, linewidth=20e3)
    distance = np.full(8000, to_range(sensor, lag / sensor.sample_rate))
    noise = synthesize(sensor, distance, 0, 140, rng) / ideal(sensor, distance[:1], np.zeros(1))
    steps = np.angle(noise[:, 1:] / noise[:, :-1]).astype(float)
    apart = np.abs(np.subtract.outer(np.arange(64), np.arange(64)))
    unit = 2 * np.pi * sensor.linewidth / sensor.sample_rate
    expected = np.diff(np.diff(np.maximum(lag - apart, 0), axis=0), axis=1)
    error = steps.T @ steps / len(steps) / unit - expected
    assert max(abs(np.diagonal(error, offset).mean()) for offset in range(40)) < 0.02
    assert np.abs(error).max() < 0.13


def test_two_echoes_share_one_laser(rng):
    sensor = Sensor()
    distance = np.tile(to_range(sensor, 100 / sensor.sample_rate), (20, 2))
    envelope = np.abs(synthesize(sensor, distance, 0, [100, 94], rng))
    assert (envelope.std(axis=1) < 1e-3 * envelope.mean(axis=1)).all()
    assert np.ptp(envelope[:, 0]) > 0.5e5  # Their phases are random.


def test_noise_is_seeded_and_fresh():
    first, again = (np.random.default_rng(3) for _ in range(2))
    iq = synthesize(Sensor(), [50, 50], 0, 10, first)
    assert np.array_equal(iq, synthesize(Sensor(), [50, 50], 0, 10, again))
    later = synthesize(Sensor(), [50, 50], 0, 10, first)
    assert len(np.unique([iq, later])) == 2 * iq.size


def test_memory_follows_the_beam_and_not_the_period(rng):
    sensor = Sensor(chirp_duration=0.02, periods=1e-3, trigger_delay=0.01)  # 8 million a period
    synthesize(Sensor(), 10.0, 0, 20, rng)
    tracemalloc.start()
    iq = synthesize(sensor, [-1.0, 10.0, 1e6], 0, 20, rng)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * iq.nbytes


def test_a_real_beam_has_the_stated_snr(rng):
    sensor = Sensor(real_valued=True)
    beams, reference = synthesize_channels(sensor, np.full(400, 30.0), 0, [6, -np.inf] * 200, rng)
    assert reference is None and beams.dtype == np.float32
    assert beams[::2].var() / beams[1::2].var() - 1 == pytest.approx(10**0.6, rel=0.02)


@pytest.mark.parametrize("periods", [1.0, 0.1])
def test_the_reference_is_a_still_path_past_the_frequency_shifter(periods, rng):
    settings = {"linewidth": 0, "periods": periods, "trigger_delay": 0.5e-6}
    sensor = Sensor(reference_delay=33.3e-9, frequency_offset=20e6, **settings)
    distance = rng.uniform(1, 500, 200)
    iq, reference = synthesize_channels(sensor, distance, 5.0, 140, rng)
    ratio = iq / ideal(sensor, distance, np.full(200, 5.0))
    assert np.abs(ratio / ratio[:, :1] - 1).max() < 2e-4
    ratio = reference / ideal(Sensor(**settings), to_range(sensor, [33.3e-9]), np.zeros(1))
    assert np.allclose(np.abs(ratio.mean(axis=1)), 100, rtol=0.01)
    assert ratio.var(axis=1).mean() == pytest.approx(1, rel=0.05)
    assert np.abs(ratio[:, 0].mean()) < 20  # Its phase drifts from beam to beam.


@pytest.mark.parametrize("lag", [7.0, 7.4])
def test_an_echo_at_the_references_delay_repeats_its_noise_and_bend(lag, rng):
    sensor = Sensor(linewidth=2e6, reference_delay=lag / 200e6)
    distance = np.full(20, to_range(sensor, sensor.reference_delay))
    iq, reference = synthesize_channels(sensor, distance, 0, 140, rng, 0.02, 140)
    ratio = iq / reference
    assert np.abs(ratio / ratio[:, :1] - 1).max() < 2e-4


def test_the_references_running_sum_is_the_phase_of_any_echo(rng):
    sensor = Sensor("sawtooth", linewidth=1e6, reference_delay=5 / 200e6)
    distance = np.full(20, to_range(sensor, 8 * sensor.reference_delay))
    iq, reference = synthesize_channels(sensor, distance, 0, 140, rng, 0.02, 140)
    steps = [np.roll(reference / 1e7, 5 * step, axis=1) for step in range(8)]
    ratio = (iq / np.prod(steps, axis=0))[:, 40:]
    assert np.abs(ratio / ratio[:, :1] - 1).max() < 2e-4


def test_reference_and_echo_read_one_walk_between_samples(rng):
    sensor = Sensor(linewidth=200e3, reference_delay=7.2 / 200e6)
    distance = np.full(200, to_range(sensor, 7.7 / 200e6))
    iq, reference = synthesize_channels(sensor, distance, 0, 140, rng, 0.0, 140)
    paths = ideal(sensor, to_range(sensor, np.array([7.7, 7.2]) / 200e6), np.zeros(2))
    ratio = iq / reference / (paths[0] / paths[1])
    noise = np.angle(ratio / ratio.mean(axis=1, keepdims=True))
    assert noise.var() == pytest.approx(2 * np.pi * sensor.linewidth * 0.5 / 200e6, rel=0.02)


def test_each_beam_has_a_bend_of_its_own_and_of_the_stated_size(rng):
    sensor = Sensor(linewidth=0)
    distance = np.full(300, to_range(sensor, 1e-9))
    iq, _ = synthesize_channels(sensor, distance, 0, 140, rng, bend=0.02)
    ratio = iq / ideal(sensor, distance, np.zeros(300))
    error = np.angle(ratio / ratio[:, :1]) / (2 * np.pi * 1e-9)
    error -= error.mean(axis=1, keepdims=True)
    assert np.allclose(np.abs(error).max(axis=1), 0.02 * sensor.bandwidth, rtol=0.01)
    assert np.abs(error.mean(axis=0)).max() < 0.003 * sensor.bandwidth
