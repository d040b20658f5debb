"""What bench users' own scripts take from a beam: a range profile, a phase, lengths in fibre."""

import dataclasses

import numpy as np
import pytest

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.sensor.sensor import (
    SPEED_OF_LIGHT,
    beat_phase,
    sample_times,
    to_delay,
    to_doppler,
)
from fmcw_lidar_ros.simulation.echo import synthesize_channels
from fmcw_lidar_ros.simulation.laser import nonlinear_laser

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

QUIET = Sensor(linewidth=0.0)
SENSORS = [
    QUIET,
    dataclasses.replace(QUIET, real_valued=True),
    dataclasses.replace(QUIET, modulation="sinusoidal", trigger_delay=3e-7, periods=1.5),
    dataclasses.replace(QUIET, modulation="sawtooth", internal_path_length=3, frequency_offset=1e7),
]


def echo(sensor, distance, velocity, start, rng):
    """Of amplitude 2, 40 dB over its noise; and its phase in radians."""
    delay, doppler = (
        np.c_[each] for each in (to_delay(sensor, distance), to_doppler(sensor, velocity))
    )

    def phase(time):
        return 2 * np.pi * beat_phase(sensor, time, delay, doppler) + np.c_[start]

    time = sample_times(sensor)
    iq = 2 * np.exp(1j * phase(time))
    iq += rng.normal(0, 0.014, (*iq.shape, 2)) @ [1, 1j]
    return iq.real if sensor.real_valued else iq, phase(time.mean())[:, 0]


@pytest.mark.parametrize("sensor", SENSORS)
def test_the_phase_is_the_echos_at_the_middle_of_the_beam(sensor, rng):
    is_still = sensor.modulation == "sawtooth"
    distance, velocity = rng.uniform(8, 45, 60), rng.uniform(-3, 3, 60) * (not is_still)
    iq, phase = echo(sensor, distance, velocity, rng.uniform(0, 7, 60), rng)
    returns = Estimator(sensor, distance_only=is_still).estimate(iq)
    assert np.abs(np.angle(np.exp(1j * (returns.phase - phase)))).max() < 0.03


def test_a_vibration_of_100_nm_shows_in_the_phase(rng):
    shift = 100e-9 * np.sin(np.arange(200) / 10)
    iq = echo(QUIET, 5 + shift, 0 * shift, 4 * np.pi * shift / QUIET.wavelength, rng)[0]
    travel = np.unwrap(Estimator(QUIET).estimate(iq).phase) * QUIET.wavelength / (4 * np.pi)
    assert np.std(travel - shift) < 1e-9


@pytest.mark.parametrize("sensor", SENSORS)
def test_a_profile_is_the_brute_force_matched_filter(sensor, rng):
    iq = echo(sensor, [12.0, 31.3], [0.0, 0.0], [0.5, 2.0], rng)[0]
    ranges, amplitude = Estimator(sensor, max_range=50).profile(iq)
    assert np.diff(ranges) == pytest.approx(0.15, rel=0.01)
    for row, distance in zip(np.abs(amplitude), (12.0, 31.3), strict=True):
        assert ranges[row.argmax()] == pytest.approx(distance, abs=0.08)
        assert row.max() == pytest.approx(2, rel=0.05)
        assert np.median(row) < 0.01
    time, peak = sample_times(sensor), np.abs(amplitude[0]).argmax()
    carrier = np.exp(2j * np.pi * beat_phase(sensor, time, to_delay(sensor, ranges[peak]), 0.0))
    turn = np.angle(amplitude[0, peak] / np.vdot(carrier, iq[0]))
    assert abs(turn) < 0.1 + 0.3 * (sensor.modulation == "sawtooth" or sensor.periods > 1)


@pytest.mark.parametrize("sensor", SENSORS)
def test_the_matrix_and_the_spreading_give_the_same_profile(sensor, rng, monkeypatch):
    iq, estimator = echo(sensor, [12.0], [0.0], [0.5], rng)[0], Estimator(sensor, max_range=50)
    by_matrix = estimator.profile(iq).amplitude
    monkeypatch.setattr("fmcw_lidar_ros.estimation.profile._MATRIX_SIZE", 0)
    assert estimator.profile(iq).amplitude == pytest.approx(by_matrix, abs=1e-4)


def test_a_profile_reaches_past_nyquist_on_the_learned_sweep(rng):
    laser, estimator = nonlinear_laser(QUIET, 0.02), Estimator(QUIET, max_range=250)
    iq = synthesize_channels(laser, np.linspace(5, 200, 256), 0.0, 20.0, rng)[0]
    before = np.abs(estimator.profile(iq[-1:]).amplitude).max()
    estimator.estimate(iq)
    ranges, amplitude = estimator.profile(iq[-1:])
    assert ranges[np.abs(amplitude).argmax()] == pytest.approx(200, abs=0.1)
    assert np.abs(amplitude).max() > 0.9 * 10 > 2 * before


@pytest.mark.parametrize("real", [False, True])
def test_a_profile_uses_the_reference(real, rng):
    sensor = Sensor("sawtooth", 10e9, 50e-6, 125e6, real_valued=real, reference_delay=83e-9)
    iq, reference = synthesize_channels(sensor, [7.0, 20.0], 0.0, 20.0, rng, bend=0.02)
    ranges, amplitude = Estimator(sensor, distance_only=True).profile(iq, reference=reference)
    assert ranges[np.abs(amplitude).argmax(axis=1)] == pytest.approx([7, 20], abs=0.005)
    assert np.sum(np.abs(amplitude[0]) > np.abs(amplitude[0]).max() / 10) < 10


def test_ranges_are_lengths_in_the_medium(rng):
    iq = synthesize_channels(Sensor(), [14.68, 293.6], 1.468, 25.0, rng)[0]
    air, fibre = (Estimator(Sensor(group_index=n)).estimate(iq) for n in (1.0, 1.468))
    assert fibre.range == pytest.approx([10, 200], abs=0.15)
    for name in ("range", "velocity", "range_std", "velocity_std"):
        np.testing.assert_allclose(1.468 * getattr(fibre, name), getattr(air, name))


def test_a_velocity_that_is_not_measured_has_no_small_deviation(rng):
    sensor = Sensor("sawtooth")
    returns = Estimator(sensor, distance_only=True).estimate(
        echo(sensor, [9.0], [0.0], [0.0], rng)[0]
    )
    assert returns.velocity == 0 and returns.velocity_std > sensor.max_velocity / 2


def test_a_million_samples_with_a_reference_of_dispersive_fibre(rng):
    """4 THz through 10 m of standard fibre, and a target in air."""
    count, dispersion = 1_000_000, 2 * np.pi * -21.7e-27 * 10
    frequency = 4e12 * (np.arange(count) / count - 0.5)
    reference = np.cos(2 * np.pi * (49e-9 * frequency + dispersion * frequency**2 / 2))
    iq = np.cos(4 * np.pi * 3.0 / SPEED_OF_LIGHT * frequency) + rng.normal(0, 0.1, count)
    keys = {"real_valued": True, "reference_delay": 49e-9, "reference_dispersion": dispersion}
    sensor = Sensor("sawtooth", 4e12, 0.1, 1e7, **keys)
    returns = Estimator(sensor, max_range=5, distance_only=True).estimate(
        [iq], reference=[reference]
    )
    assert abs(returns.range[0] - 3) < min(1e-6, 5 * returns.range_std[0])
