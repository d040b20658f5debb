"""The kernels against `reference.py`, from samples to results."""

import numpy as np
import pytest

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.estimation.iff.general.batches import General
from fmcw_lidar_ros.estimation.iff.laser import measured_laser, nominal_laser
from fmcw_lidar_ros.estimation.iff.plain.beam import Beam
from fmcw_lidar_ros.estimation.iff.reference import estimate_beam
from fmcw_lidar_ros.estimation.iff.scales import make_scales
from fmcw_lidar_ros.estimation.iff.threads import Threads
from fmcw_lidar_ros.estimation.measured_sweep import measure_sweep
from fmcw_lidar_ros.estimation.method import Channels, EstimatorSettings
from fmcw_lidar_ros.estimation.samples import as_pairs
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.sensor import kept_samples, to_range, to_velocity
from fmcw_lidar_ros.simulation.echo import synthesize_channels

REAL = {"real_valued": True}
LOPSIDED = [(0, 0), (3.4e-6, 5e8), (4e-6, 0)]
BENCH = {"bandwidth": 1e9, "chirp_duration": 5e-6, "reference_delay": 83e-9}


@pytest.mark.filterwarnings("ignore:with this sweep")
@pytest.mark.parametrize(
    ("sensor", "distances", "speeds", "snr_db"),
    [
        (Sensor(**REAL), [141.0], [-17.0], [0]),
        (Sensor("sinusoidal", **REAL), [95.0], [23.0], [25]),
        (Sensor(), [12.0, 41.0], [-20.0, 9.0], [8, 6]),
        (Sensor("smooth_stair", blanking_time=1e-7), [1.0, 77.0], [0.0, 31.0], [10, 0]),
        (Sensor("sawtooth", periods=0.8, chirp_duration=5e-6, **REAL), [33.0], [0.0], [-3]),
        (Sensor(frequency_offset=80e6, periods=2.5, trigger_delay=3e-7), [120.0], [40.0], [-6]),
        (Sensor(**BENCH, linewidth=1e6, **REAL), [101.0], [12.0], [-6]),
        (Sensor(LOPSIDED), [88.0], [-9.0], [3]),
        (Sensor("triangular", 1e9, 10e-6, 500e6), [70.0], [2.0], [-15]),
        (Sensor("sawtooth", **BENCH), [20.0, 130.0], [0.0, 0.0], [10, 0]),
    ],
)
def test_the_kernel_gives_what_plain_numpy_gives(sensor, distances, speeds, snr_db, rng):
    settings = EstimatorSettings("iff", 150.0, 3.0, not any(speeds), max_echoes=2)
    bend = 0.01 if sensor.reference_delay else 0.0
    beams, references = synthesize_channels(sensor, [distances] * 2, speeds, snr_db, rng, bend)
    channels = Channels(
        as_pairs(beams), references if references is None else as_pairs(references), None
    )
    fit = General(sensor, settings, None, Threads(1)).fit(channels, np.arange(2), np.inf)[0]

    scales, spans = make_scales(sensor, settings)
    kept, rate = kept_samples(sensor, scales.samples), sensor.sample_rate
    for index, samples in enumerate(beams):
        laser = nominal_laser(sensor, scales, kept)
        if references is not None:
            sweep = measure_sweep(sensor, channels.reference[index : index + 1])
            laser = measured_laser(scales, sweep.frequency[0], sweep.stretch[0], kept)
        beam = Beam(scales, spans, laser, samples, kept)
        plain = [echo for echo in estimate_beam(beam) if beam.in_gate(echo.delay)]
        assert len(plain) == np.count_nonzero(np.greater(distances, 3))
        assert np.count_nonzero(fit.status[index] == Status.VALID) == len(plain)
        for slot, echo in enumerate(plain):
            delay, doppler, delay_std, doppler_std, snr, amplitude = (
                v[index, slot] for v in fit[:6]
            )
            assert delay * rate == pytest.approx(echo.delay, abs=0.05 * echo.delay_std)
            assert doppler / rate == pytest.approx(echo.doppler, abs=0.05 * echo.doppler_std)
            others = [delay_std * rate, doppler_std / rate, snr, amplitude]
            np.testing.assert_allclose(others, echo[2:6], rtol=0.01)


@pytest.mark.parametrize(
    "sensor",
    [
        Sensor(),
        Sensor("sinusoidal", blanking_time=1e-7),
        Sensor("smooth_stair", periods=2, trigger_delay=3e-7),
        Sensor("triangular", 1.2e9, 4e-6, 250e6, linewidth=3e4),
    ],
)
@pytest.mark.parametrize(("snr_db", "deviations"), [(20, 0.6), (-3, 0.05)])
def test_the_estimator_gives_it_too_by_the_shortcut_or_from_its_hint(
    sensor, snr_db, deviations, rng
):
    """The shortcut weights shorter segments, so it differs by a part of the deviation."""
    beams = synthesize_channels(sensor, np.c_[10:260:9j], [[-12.0]], snr_db, rng)[0]
    returns = Estimator(sensor).estimate(beams)
    scales, spans = make_scales(sensor, EstimatorSettings())
    kept, rate = kept_samples(sensor, scales.samples), sensor.sample_rate
    laser = nominal_laser(sensor, scales, kept)
    plain = [estimate_beam(Beam(scales, spans, laser, samples, kept))[0] for samples in beams]
    delay, doppler, delay_std = np.array(plain).T[:3] / [[rate], [1 / rate], [rate]]
    ranges, speeds = to_range(sensor, delay), to_velocity(sensor, doppler)
    apart = (
        abs(returns.range - ranges) / returns.range_std,
        abs(returns.velocity - speeds) / returns.velocity_std,
    )
    assert np.median(apart, axis=1).max() < deviations and np.max(apart) < 5 * deviations
    assert np.median(returns.range_std / to_range(sensor, delay_std)) == pytest.approx(
        1, abs=deviations / 4
    )
