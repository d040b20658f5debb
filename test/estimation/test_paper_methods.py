import dataclasses

import numpy as np
import pytest
from echoes import rms
from scipy.optimize import approx_fprime

from fmcw_lidar_ros import Estimator, InputError, Sensor
from fmcw_lidar_ros.estimation.baselines.iff_paper import IffPaper
from fmcw_lidar_ros.estimation.bounds import root_mean_mcrb
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.estimation.phases import phase_steps
from fmcw_lidar_ros.sensor.noise import paper_snr
from fmcw_lidar_ros.sensor.sensor import sample_times, to_range, to_velocity
from fmcw_lidar_ros.simulation.echo import synthesize
from fmcw_lidar_ros.simulation.laser import nonlinear_laser

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

METHODS = ["iff_paper", "matched_filter", "periodogram", "lorentzian", "tsuchida"]
BEAT_METHODS = ["periodogram", "lorentzian"]


def small(method, **changes):
    """A sensor of 200 samples a period that the method can serve. It reaches 150 m."""
    sweep = "triangular" if method in BEAT_METHODS else "sinusoidal"
    return Sensor(**{"modulation": sweep, "bandwidth": 200e6, "chirp_duration": 0.5e-6} | changes)


def measure(sensor, method, distance, velocity, rng, snr_db=30.0, **options):
    iq = synthesize(sensor, distance, velocity, snr_db, rng)
    return Estimator(sensor, method, **options).estimate(iq.real if sensor.real_valued else iq)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("still", [False, True])
@pytest.mark.parametrize(
    "changes",
    [
        {"trigger_delay": 0.31e-6, "internal_path_length": 7.0},
        {"trigger_delay": -0.12e-6, "internal_path_length": -9.0, "periods": 2},
        {"periods": 1.6, "sample_rate": 201.3e6},
        {"frequency_offset": -83e6, "trigger_delay": 0.1e-6},
    ],
)
def test_sensor_settings_are_honoured(method, still, changes, rng):
    distance, velocity = np.array([6.0, 11.0]), np.array([9.0, -4.0]) * (not still)
    returns = measure(
        small(method, **changes), method, distance, velocity, rng, distance_only=still
    )
    np.testing.assert_allclose(returns.range, distance, atol=0.25)
    np.testing.assert_allclose(returns.velocity, velocity, atol=0.2)
    np.testing.assert_allclose(returns.snr_db, 30.0, atol=1.5)


@pytest.mark.parametrize("method", METHODS)
def test_beams_without_an_echo_are_invalid(method, rng):
    sensor = small(method)
    iq = synthesize(sensor, np.full(20, 8.0), 0.0, np.repeat([30, -np.inf], [5, 15]), rng)
    iq[1], iq[2], iq[3, 17], iq[4, 5] = 0, 3 - 0.1j, np.nan, np.inf
    iq[5] = np.eye(1, 200, 7) * (1 + 1j)
    iq[6] = np.round(iq[6] / 2)
    iq[7] += np.roll(iq[7], 1) / 2
    iq[:1] += 900 + 400j
    iq[15:] += 900 + 400j
    iq = iq.astype(complex)
    iq[8, 3] = 1e200
    iq.flags.writeable = False
    estimator = Estimator(sensor, method)
    returns = estimator.estimate(iq)
    assert returns.valid.tolist() == [True] + [False] * 19
    assert np.flatnonzero(returns.status == "unusable").tolist() == [1, 2, 3, 4, 5, 8]
    assert returns.range[0] == pytest.approx(8.0, abs=0.2)
    assert estimator.estimate(iq[:0]).range.shape == (0,)


@pytest.mark.parametrize("method", ["matched_filter", "periodogram"])
def test_false_alarms_stay_below_the_rate(method, rng):
    options = {"distance_only": True, "false_alarm_rate": 0.1}
    returns = measure(small(method), method, np.ones(300), 0.0, rng, -np.inf, **options)
    assert 0 < returns.valid.mean() < 0.1


@pytest.mark.parametrize("method", METHODS)
def test_echoes_outside_the_gate_are_invalid(method, rng):
    options = {"min_range": 5.0, "max_range": 12.0}
    returns = measure(small(method), method, [2.0, 8.0, 16.0, 60.0], 1.0, rng, **options)
    assert returns.valid.tolist() == [False, True, False, False]


@pytest.mark.parametrize("method", METHODS)
def test_a_target_at_the_window_does_not_wrap(method, rng):
    returns = measure(small(method), method, np.zeros(6), 10.0, rng, 20.0)
    np.testing.assert_allclose(returns.range, 0.0, atol=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_deviations_are_honest(method, rng):
    distance, velocity = rng.uniform(8, 16, 40), rng.uniform(-5, 5, 40)
    returns = measure(small(method), method, distance, velocity, rng, 17.0)
    assert 0.65 < rms((returns.range - distance) / returns.range_std) < 1.5
    assert 0.65 < rms((returns.velocity - velocity) / returns.velocity_std) < 1.5


@pytest.mark.parametrize("method", METHODS[:4])
def test_blanked_samples_are_ignored(method, rng):
    sensor = small(method, blanking_time=52e-9)
    iq = synthesize(sensor, [9.0], 3.0, 30.0, rng)
    iq[:, sample_times(sensor) % 0.5e-6 < 52e-9] = 1e4
    assert Estimator(sensor, method).estimate(iq).range == pytest.approx([9.0], abs=0.2)


@pytest.mark.parametrize("method", METHODS[:2])
def test_tabulated_sweep(method, rng):
    sensor = nonlinear_laser(small(method), 0.1)
    returns = measure(sensor, method, [20.0, 140.0], [-70.0, 40.0], rng)
    np.testing.assert_allclose([returns.range, returns.velocity], [[20, 140], [-70, 40]], atol=0.5)


@pytest.mark.parametrize("method", METHODS[:4])
def test_radar(method, rng):
    sensor = Sensor("triangular", 250e6, 1e-3, 200e3, wavelength=0.0125, linewidth=0.0)
    returns = measure(sensor, method, [1.0, 8.0], [0.5, -2.0], rng, max_range=20.0)
    np.testing.assert_allclose([returns.range, returns.velocity], [[1, 8], [0.5, -2]], atol=0.1)


@pytest.mark.parametrize(
    ("method", "sensor", "reason"),
    [
        ("periodogram", Sensor("sinusoidal"), "needs a triangular sweep"),
        ("lorentzian", Sensor([(0, 0), (1e-6, 1e8), (4e-6, 0)]), "is a table"),
        ("tsuchida", Sensor(), "needs a sinusoidal sweep"),
        ("tsuchida", Sensor("sinusoidal", blanking_time=1e-8), "blanking_time"),
        ("tsuchida", Sensor("sinusoidal", real_valued=True), "needs I and Q"),
        ("iff_paper", Sensor(real_valued=True), "needs I and Q"),
        ("iff_paper", Sensor("sawtooth"), "without jumps"),
        ("periodogram", Sensor("sawtooth"), "needs a triangular sweep"),
        ("periodogram", Sensor(periods=0.7), "needs a whole period"),
        ("tsuchida", Sensor("sinusoidal", periods=0.7), "needs a whole period"),
        ("lorentzian", Sensor(real_valued=True, frequency_offset=4e7), "frequency_offset"),
        ("matched_filter", Sensor(chirp_duration=1e-4, real_valued=True), "set max_range"),
        ("iff_paper", Sensor("sinusoidal", bandwidth=1e13), "set max_range"),
        ("matched_filter", Sensor("sinusoidal", bandwidth=1e13), "set max_range"),
    ],
)
def test_refusal_at_set_up(method, sensor, reason):
    with pytest.raises(InputError, match=reason):
        Estimator(sensor, method)


@pytest.mark.parametrize("method", BEAT_METHODS)
def test_beat_methods_alias_where_iff_holds(method, rng):
    # The first five take all four cases of the mapping.
    distance = np.array([20.0, 100.0, 60.0, 60.0, 118.0, 130.0, 20.0, 595.0])
    velocity = np.array([0.0, 5.0, 38.0, -38.0, -38.0, 0.0, 50.0, -75.0])
    iq = synthesize(Sensor(), distance, velocity, 10 * np.log10(paper_snr(distance)), rng)
    beat, fitted = (Estimator(Sensor(), name).estimate(iq) for name in (method, "iff"))
    np.testing.assert_allclose(beat.range[:7], [*distance[:5], 130 - 119.92, 20 + 59.96], atol=0.3)
    np.testing.assert_allclose(beat.velocity[:7], [*velocity[:6], 50 - 77.5], atol=0.3)
    np.testing.assert_allclose([fitted.range, fitted.velocity], [distance, velocity], atol=0.3)


@pytest.mark.parametrize("method", BEAT_METHODS)
def test_real_samples(method, rng):
    distance, velocity = np.array([8.0, 30.0, 30.0, 50.0, 20.0]), np.array([2, 30, -30, -5, 0.0])
    snr_db = np.array([15, 15, 15, 15, -np.inf])
    returns = measure(Sensor(real_valued=True), method, distance, velocity, rng, snr_db)
    assert returns.valid.tolist() == [True] * 4 + [False]
    np.testing.assert_allclose(returns.range[:4], distance[:4], atol=0.15)
    np.testing.assert_allclose(returns.velocity[:4], velocity[:4], atol=0.15)
    np.testing.assert_allclose(returns.snr_db[:4], 15, atol=3)


@pytest.mark.parametrize("method", METHODS)
def test_a_reference_is_ignored_with_a_warning(method, rng):
    iq = synthesize(small(method), [9.0], 3.0, 30.0, rng)
    with pytest.warns(UserWarning, match=f"{method} ignores the reference"):
        estimator = Estimator(small(method, reference_delay=5e-8), method)
    assert estimator.estimate(iq, reference=0 * iq).range == pytest.approx([9.0], abs=0.2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", METHODS[:2])
def test_one_ramp_states_no_precision_that_it_lacks(method, rng):
    sensor = Sensor(periods=0.3, trigger_delay=0.7e-6)
    distance, velocity = np.full(4, 40.0), np.array([0.0, 5.0, -20.0, 30.0])
    returns = measure(sensor, method, distance, velocity, rng, max_range=100.0)
    assert (np.abs(returns.range - distance) < returns.range_std).all()
    assert (np.abs(returns.velocity - velocity) < returns.velocity_std).all()
    still = measure(sensor, method, distance, 0.0, rng, max_range=100.0, distance_only=True)
    assert (still.range_std < 0.1).all()
    np.testing.assert_allclose(still.range, 40.0, atol=0.2)


def test_tsuchida_gives_no_point_where_unwrapping_fails(rng):
    distance = np.array([30.0, 42.0, 100.0, 300.0, 590.0])
    returns = measure(Sensor("sinusoidal"), "tsuchida", distance, 0.0, rng)
    assert returns.valid.tolist() == [True, False, False, False, False]


def test_matched_filter_is_not_misled_by_its_grid(rng):
    sensor = small("periodogram", bandwidth=400e6, linewidth=0.0)
    distance = rng.uniform(2, 148, 12)
    returns = measure(sensor, "matched_filter", distance, rng.uniform(-70, 70, 12), rng, 5.0)
    np.testing.assert_allclose(returns.range, distance, atol=0.05)


def test_matched_filter_gives_the_same_on_any_number_of_threads(rng):
    sensor = small("matched_filter")
    iq = synthesize(sensor, rng.uniform(2, 148, 80), 5.0, 20.0, rng)
    one, two = (Estimator(sensor, "matched_filter", threads=n).estimate(iq) for n in (1, 2))
    assert one.valid.all() and one.range.tolist() == two.range.tolist()


def test_likelihood_is_the_printed_one(rng):
    sensor, point, variance = Sensor("sinusoidal"), np.array([1.01e-6, 3e6]), 0.03
    method = IffPaper(sensor, EstimatorSettings("iff_paper"))
    steps = phase_steps(synthesize(sensor, [150.0], 0.0, 5.0, rng)[0])
    residual = steps - ((method.model_steps(point) + 0.5) % 1 - 0.5) - np.arange(-2, 3)[:, None]
    value, gradient = method.log_likelihood(steps, point, variance)
    assert value == pytest.approx(np.log(np.exp(-(residual**2) / (2 * variance)).sum(0)).sum())
    slope = approx_fprime(point, lambda p: method.log_likelihood(steps, p, variance)[0], [1e-14, 1])
    np.testing.assert_allclose(gradient, slope, rtol=1e-3)


def test_iff_paper_meets_the_mcrb(rng):
    sensor = small("iff_paper", bandwidth=100e6)
    distance = np.linspace(5, 145, 250)
    snr = paper_snr(distance)
    returns = measure(sensor, "iff_paper", distance, 0, rng, 10 * np.log10(snr), distance_only=True)
    bound = root_mean_mcrb(sensor, distance, snr)
    assert rms(returns.range - distance) == pytest.approx(bound, rel=0.1)


def test_snr_comes_from_the_sum_channel(rng):
    sensor = small("iff_paper")
    iq = synthesize(sensor, [20.0], 0.0, 30.0, rng)
    louder = 500 + np.sqrt(5) * rng.standard_normal((1, 400)).view(complex)
    returns = Estimator(sensor, "iff_paper").estimate(iq, sum_channel=louder)
    assert returns.snr_db == pytest.approx([20.0], abs=1.0)


@pytest.mark.parametrize("name", ["triangular", "sinusoidal", "smooth_stair"])
def test_iff_paper_agrees_with_the_authors(name, reference):
    data = np.load(reference / f"{name}.npz")
    fields = [field.name for field in dataclasses.fields(Sensor) if field.name in data]
    sensor = Sensor(**{field: data[field].item() for field in fields})
    beams = np.flatnonzero(np.abs(data["authors_delay"] - data["delay"]) < 1e-8)[:2]
    returns = Estimator(sensor, "iff_paper").estimate(data["iq"][beams])
    velocity = to_velocity(sensor, data["authors_doppler"][beams])
    np.testing.assert_allclose(
        returns.range, to_range(sensor, data["authors_delay"][beams]), atol=0.01
    )
    np.testing.assert_allclose(returns.velocity, velocity, atol=0.01)
