"""The general kernel against `reference.py`, from samples to results; its FFT against NumPy's."""

import numba
import numpy as np
import pytest

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.compiled.fft import add_power_spectrum, make_transform, power_spectra
from fmcw_lidar_ros.compiled.simd import aligned
from fmcw_lidar_ros.estimation.iff.general.batches import General
from fmcw_lidar_ros.estimation.iff.laser import measured_laser, nominal_laser
from fmcw_lidar_ros.estimation.iff.reference import Beam
from fmcw_lidar_ros.estimation.iff.scales import make_scales
from fmcw_lidar_ros.estimation.iff.threads import Threads
from fmcw_lidar_ros.estimation.measured_sweep import measure_sweep
from fmcw_lidar_ros.estimation.method import Channels, EstimatorSettings
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.sensor import kept_samples
from fmcw_lidar_ros.simulation.echo import synthesize_channels

REAL = {"real_valued": True}
BENCH = {"bandwidth": 1e9, "chirp_duration": 5e-6, "reference_delay": 83e-9}


def as_pairs(beams):
    return beams[..., np.newaxis].view(np.float32) if np.iscomplexobj(beams) else beams


@pytest.mark.parametrize(
    ("sensor", "distances", "speeds", "snr_db"),
    [
        (Sensor(**REAL), [141.0], [-17.0], [0]),
        (Sensor("sinusoidal", **REAL), [95.0], [23.0], [25]),
        (Sensor(), [12.0, 41.0], [-20.0, 9.0], [8, 6]),
        (Sensor("smooth_stair", blanking_time=1e-7), [1.0, 77.0], [0.0, 31.0], [20, 0]),
        (Sensor("sawtooth", periods=0.8, chirp_duration=5e-6, **REAL), [33.0], [0.0], [-3]),
        (Sensor(frequency_offset=80e6, periods=2.5, trigger_delay=3e-7), [120.0], [40.0], [-6]),
        (Sensor(**BENCH, linewidth=1e6, **REAL), [101.0], [12.0], [-6]),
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
    fit = General(sensor, settings, Threads(1), alone=False).fit(channels, np.inf)[0]

    scales, spans = make_scales(sensor, settings)
    kept, rate = kept_samples(sensor, scales.samples), sensor.sample_rate
    for index, samples in enumerate(beams):
        laser = nominal_laser(sensor, scales, kept)
        if references is not None:
            sweep = measure_sweep(sensor, channels.reference[index : index + 1])
            laser = measured_laser(scales, sweep.frequency[0], sweep.stretch[0], kept)
        beam = Beam(scales, spans, laser, samples, kept)
        plain = [echo for echo in beam.estimate() if beam.in_gate(echo.delay)]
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


@numba.njit
def spectra_of(transform, real, imag, spectra, in_windows):
    if in_windows:
        power_spectra(transform, real, imag, spectra)
    else:
        add_power_spectrum(transform, spectra)


@pytest.mark.parametrize("bins", [32, 64, 1024])
def test_spectra_of_sixteen_windows(bins, rng):
    real, imag = rng.standard_normal((2, 16, bins // 2))
    spectra = aligned(32 * bins)
    spectra_of(
        make_transform(bins, 16), aligned(real.size, real), aligned(imag.size, imag), spectra, True
    )
    expected = np.abs(np.fft.fft(real + 1j * imag, bins)) ** 2
    np.testing.assert_allclose(spectra.reshape(16, -1), np.tile(expected, 2), atol=1e-4 * bins)


@pytest.mark.parametrize("bins", [256, 512, 32768])
def test_the_spectrum_of_one_long_signal(bins, rng):
    parts, transform = rng.standard_normal((2, bins)), make_transform(bins, 1)
    transform.columns[:], spectrum = parts.ravel(), aligned(bins, np.full(bins, 7.0))
    spectra_of(transform, spectrum, spectrum, spectrum, False)
    expected = np.abs(np.fft.fft(parts[0] + 1j * parts[1])) ** 2 + 7
    np.testing.assert_allclose(spectrum, expected, atol=5e-3 * bins)
