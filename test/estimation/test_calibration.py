import dataclasses

import numpy as np
import pytest

from fmcw_lidar_ros import Estimator, InputError, Sensor
from fmcw_lidar_ros.estimation.calibration.from_echoes import calibrate_scene, calibrate_target
from fmcw_lidar_ros.estimation.samples import check_samples, to_complex
from fmcw_lidar_ros.sensor.sensor import sweep_of
from fmcw_lidar_ros.simulation.echo import synthesize, synthesize_channels
from fmcw_lidar_ros.simulation.laser import nonlinear_laser
from fmcw_lidar_ros.simulation.receiver import digitize
from fmcw_lidar_ros.simulation.settings import ReceiverSettings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

IDEAL = Sensor()
LASER = nonlinear_laser(IDEAL, 0.05)


def calibrate(sensor, iq, distance):
    return calibrate_target(sensor, check_samples(sensor, iq), distance)


def capture(laser, distance, rng, beams=300, snr_db=25.0):
    """With a new phase and brightness in every beam, and a large offset."""
    snr_db = snr_db + rng.uniform(-5, 5, beams)
    return synthesize(laser, distance, 0.0, snr_db, rng).astype(complex) + (300 - 100j)


def table_error(result, laser):
    time, frequency = result.table.T
    return np.std(frequency - sweep_of(laser).frequency(time)) / laser.bandwidth


def test_calibrated_iff_is_near_the_ideal_laser(rng):
    table = calibrate(IDEAL, capture(LASER, 26.6, rng, 1000), 26.6).table
    calibrated = dataclasses.replace(IDEAL, modulation=table)
    distance, velocity = np.linspace(5, 500, 900), rng.uniform(-30, 30, 900)

    def rmse(laser, believed):
        iq = synthesize(laser, distance, velocity, 20.0, rng)
        errors = Estimator(believed).estimate(iq).range - distance
        return np.sqrt(np.mean(errors.reshape(3, -1) ** 2, axis=1))

    assert (rmse(LASER, calibrated) < 1.5 * rmse(IDEAL, IDEAL)).all()


@pytest.mark.parametrize(
    ("sensor", "distance"),
    [
        (IDEAL, 2.0),
        (IDEAL, 133.0),  # The beat aliases.
        (Sensor("sinusoidal", blanking_time=3e-8), 27.0),
        (Sensor(sample_rate=200.13e6, periods=2.5, trigger_delay=3e-7, internal_path_length=3), 27),
        (Sensor("triangular", 250e6, 1e-3, 200e3, wavelength=0.0125, linewidth=0.0), 5.0),
    ],
)
def test_table_is_the_lasers_sweep(sensor, distance, rng):
    laser = nonlinear_laser(sensor, 0.05)
    iq = capture(laser, distance, rng)
    iq[0], iq[1, 3], iq[2] = 0.0, np.nan, capture(laser, distance, rng, 1, -np.inf)
    result = calibrate(sensor, iq, distance)
    assert table_error(result, laser) < 2e-4
    assert (result.beams, result.range) == (297, distance)


def test_receiver_faults_do_not_enter_the_table(rng):
    faults = ReceiverSettings(0.5, 0.1, 5.0, wild_samples=3, phase_jump_deg=60.0, ringing_deg=40.0)
    iq = synthesize(LASER, np.full(1000, 26.6), 0.0, 25.0, rng)
    beams = to_complex(digitize(iq, LASER, faults, rng))
    assert table_error(calibrate(Sensor(blanking_time=0.1e-6), beams, 26.6), LASER) < 3e-4


def test_phase_noise_corrects_a_wrong_range(rng):
    result = calibrate(IDEAL, capture(LASER, 27.0, rng), 27.3)
    assert result.range == pytest.approx(27.0, abs=0.03)
    assert table_error(result, LASER) < 4e-4


def test_without_phase_noise_a_wrong_range_only_scales_the_table(rng):
    sensor = Sensor(linewidth=0.0)
    laser = nonlinear_laser(sensor, 0.05)
    result = calibrate(sensor, capture(laser, 30.0, rng), 30.1)
    assert result.noise_range is None
    result.table[:, 1] *= 30.1 / 30.0
    assert table_error(result, laser) < 4e-4


@pytest.mark.parametrize(
    ("distance", "stated", "snr_db", "reason"),
    [
        (0.2, 0.2, 25, "cannot determine the sweep"),
        (599.5, 599.5, 25, "cannot determine the sweep"),
        (299.8, 299.8, 25, "cannot determine the sweep.*try about 26.6 m"),
        (120.0, 120.0, 25, "cannot determine the sweep.*try about 26.6 m"),
        (27.0, 70.0, 25, "not that of a target at 70 m"),
        (27.0, 27.0, -np.inf, "beams hold the same echo"),
        (np.linspace(25, 29, 100), 27.0, 25, "stop the scanner"),
    ],
)
def test_refusals(distance, stated, snr_db, reason, rng):
    with pytest.raises(InputError, match=reason):
        calibrate(IDEAL, capture(LASER, distance, rng, 100, snr_db), stated)


def test_swapped_channels_are_named(rng):
    with pytest.raises(InputError, match="swap_iq"):
        calibrate(IDEAL, capture(LASER, 27.0, rng, 100).conj(), 27.0)


@pytest.mark.parametrize(
    "sensor", [IDEAL, Sensor("sinusoidal"), Sensor(real_valued=True)], ids=["tri", "sin", "real"]
)
def test_a_scene_with_depth_needs_no_range(sensor, rng):
    true = dataclasses.replace(sensor, bandwidth=505e6, trigger_delay=15e-9)
    laser = nonlinear_laser(true, 0.02)
    iq = synthesize_channels(laser, rng.uniform(4, 200, 600), rng.uniform(-5, 5, 600), 15.0, rng)[0]
    time, frequency = calibrate_scene(sensor, check_samples(sensor, iq)).table.T
    assert np.std(frequency - sweep_of(laser).frequency(time + 15e-9)) < 3e-4 * sensor.bandwidth


def test_one_near_target_cannot_give_the_scale(rng):
    iq = capture(nonlinear_laser(IDEAL, 0.01), 5.0, rng)
    with pytest.raises(InputError, match="too little depth"):
        calibrate_scene(IDEAL, check_samples(IDEAL, iq))
