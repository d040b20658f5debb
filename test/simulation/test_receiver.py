import numpy as np
import pytest

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.sensor.sensor import sample_times, sweep_of
from fmcw_lidar_ros.simulation import receiver
from fmcw_lidar_ros.simulation.echo import synthesize, tabulate_echoes
from fmcw_lidar_ros.simulation.laser import nonlinear_laser
from fmcw_lidar_ros.simulation.link import mean_snr
from fmcw_lidar_ros.simulation.receiver import digitize
from fmcw_lidar_ros.simulation.settings import LinkSettings, ReceiverSettings

ANGLE = 2 * np.pi * np.arange(800) / 50
TONE = np.tile(100 * np.exp(1j * ANGLE), (30, 1)).astype(np.complex64)


def receive(rng, iq=TONE, **faults):
    return digitize(iq, Sensor(), ReceiverSettings(**faults), rng) @ np.array([1, 1j]) / 16


def test_a_perfect_receiver_only_rounds(rng):
    assert np.array_equal(receive(rng) * 16, np.rint(TONE * 16))


def test_a_huge_echo_is_not_clipped(rng):
    counts = receive(rng, TONE * 1e4, dc_offset=0.5) * 16 - 16383.5 * (1 + 1j)
    assert np.allclose(counts / counts[0, 0], TONE / 100, atol=1e-3)


def test_offset_imbalance_and_clipping(rng):
    assert receive(rng, dc_offset=0.5).mean() * 16 == pytest.approx(16383.5 * (1 + 1j), abs=1)
    skewed = receive(rng, gain_imbalance=0.1, phase_imbalance_deg=5)
    assert np.allclose(skewed.real, TONE.real, atol=0.04)
    assert np.allclose(skewed.imag, 110 * np.sin(ANGLE + np.radians(5)), atol=0.04)
    assert np.allclose(receive(rng, clip_level=0.5).real, TONE.real.clip(-50, 50), atol=0.04)


def test_wild_samples(rng):
    wild = (np.abs(receive(rng, wild_samples=3) - TONE) > 1).sum(axis=1)
    assert np.median(wild) == wild.max() == 3


def test_phase_jumps_and_rings_at_turning_points(rng):
    error = receive(rng, phase_jump_deg=90) / TONE
    steps = np.abs(np.angle(error[:, 1:] / error[:, :-1], deg=True))
    assert 70 < steps[:, 399].max() <= 90.1
    assert np.delete(steps, 399, axis=1).max() < 0.1
    swing = np.abs(np.angle(receive(rng, ringing_deg=60)[0] / TONE[0], deg=True)).reshape(2, 400)
    assert (swing[:, :5].max(axis=1) > 30).all()
    assert swing[:, 20:].max() < 1.2


def test_the_wiring_follows_the_sensor(rng):
    plain, swapped, real = (
        digitize(TONE, Sensor(**wiring), ReceiverSettings(), rng)
        for wiring in ({}, {"swap_iq": True}, {"real_valued": True})
    )
    assert np.array_equal(swapped, plain[..., ::-1])
    assert np.array_equal(real, plain[..., 0])


def test_a_nonlinear_sawtooth_repeats_with_each_ramp():
    sensor = Sensor("sawtooth", periods=3, trigger_delay=1e-9)
    laser, time = nonlinear_laser(sensor, 0.05), sample_times(sensor)
    assert laser.samples_per_beam == sensor.samples_per_beam
    error = (sweep_of(laser).frequency(time) - sweep_of(sensor).frequency(time)).reshape(3, -1)
    assert np.allclose(error, error[0], atol=1e3)
    assert 0.05 < np.ptp(error) / sensor.bandwidth <= 0.1


@pytest.mark.parametrize("wiring", [{}, {"swap_iq": True}, {"real_valued": True}])
def test_the_reference_is_wired_like_the_echo(wiring, rng):
    sensor = Sensor(reference_delay=50e-9, linewidth=0, **wiring)
    echoes = tabulate_echoes(sensor, [7.4948], 0.0, 40.0)
    channels = receiver.receive(sensor, echoes, ReceiverSettings(), rng)
    assert channels[0].shape == channels[1].shape and channels[1].dtype == np.int16
    echo, reference = (
        np.abs(np.fft.fft((c if sensor.real_valued else c @ [1, 1j])[0, 16:400])) for c in channels
    )
    assert np.allclose(reference, echo, atol=0.01 * echo.max())


def test_a_nonlinear_laser_is_off_by_the_stated_share():
    sensor, time = Sensor(), sample_times(Sensor())
    error = sweep_of(nonlinear_laser(sensor, 0.05)).frequency(time) - sweep_of(sensor).frequency(
        time
    )
    assert np.abs(error).max() == pytest.approx(0.05 * sensor.bandwidth, rel=1e-3)


@pytest.mark.parametrize(("wavelength", "noise_density"), [(1.55e-6, 1.2816e-19), (0.0125, 4e-21)])
def test_the_link_is_limited_by_photons_or_by_heat(wavelength, noise_density):
    received = 0.2 * 0.3 * 0.015**2 / 100**2
    snr = mean_snr(Sensor(wavelength=wavelength), LinkSettings(), np.array(100.0), np.array(0.3))
    assert snr == pytest.approx(0.5 * received / (noise_density * 200e6), rel=0.01)


@pytest.mark.parametrize("faults", [{}, {"dc_offset": 0.1, "wild_samples": 2}, {"clip_level": 1.0}])
def test_receiving_in_one_pass_gives_the_same_counts(faults):
    sensor, faults = Sensor(swap_iq=True), ReceiverSettings(**faults)
    targets = [5.0, 300.0, np.nan], 3.0, [80.0, 10.0, -np.inf]
    rng, twin = np.random.default_rng(0), np.random.default_rng(0)
    expected = digitize(synthesize(sensor, *targets, rng), sensor, faults, rng)
    found, _ = receiver.receive(sensor, tabulate_echoes(sensor, *targets), faults, twin)
    np.testing.assert_allclose(found, expected, atol=1)
