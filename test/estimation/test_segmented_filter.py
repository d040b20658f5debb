"""`matched_filter` on real samples, sawtooth sweeps and beams that are part of a period."""

import numpy as np
import pytest
from echoes import rms

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.simulation.echo import synthesize_channels

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")

SMALL = {"bandwidth": 250e6, "chirp_duration": 1e-6, "real_valued": True}
RAMP = {"modulation": "sawtooth", "periods": 0.5, "trigger_delay": 0.9e-6}


def measure(sensor, distance, velocity, snr_db, rng, **options):
    iq = synthesize_channels(sensor, distance, velocity, snr_db, rng)[0]
    return Estimator(sensor, "matched_filter", **options).estimate(iq)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"modulation": "sinusoidal", "blanking_time": 2e-8, "internal_path_length": 7.0},
        {"modulation": "smooth_stair", "frequency_offset": 40e6, "trigger_delay": 0.3e-6},
    ],
)
def test_real_samples_give_range_and_signed_velocity_past_nyquist(changes, rng):
    distance, velocity = np.linspace(10, 135, 8), rng.uniform(-30, 30, 8)
    returns = measure(Sensor(**SMALL, **changes), distance, velocity, 3.0, rng, max_range=140.0)
    assert returns.valid.all()
    np.testing.assert_allclose([returns.range, returns.velocity], [distance, velocity], atol=0.3)
    assert 0.4 < rms((returns.range - distance) / returns.range_std) < 1.6


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(
    ("changes", "far"),
    [
        ({"modulation": "sawtooth"}, 140.0),
        ({"modulation": "sawtooth", "periods": 2, "trigger_delay": 7e-7}, 140.0),
        ({**RAMP, "frequency_offset": 10e6}, 50.0),
    ],
)
def test_still_targets_on_a_sawtooth(changes, far, real, rng):
    sensor, distance = Sensor(real_valued=real, **changes), np.linspace(3, far - 3, 30)
    returns = measure(sensor, distance, 0.0, 10.0, rng, max_range=far, distance_only=True)
    assert returns.valid.mean() > 0.9
    errors = ((returns.range - distance) / returns.range_std)[returns.valid]
    assert 0.6 < rms(errors) < 1.5
    assert np.nanmedian(returns.range_std) < 0.07
    assert np.nanmedian(returns.snr_db) == pytest.approx(10.0, abs=1.0)


def test_the_gate_settles_a_mirror_that_the_samples_cannot(rng):
    sensor = Sensor(real_valued=True, **RAMP)

    def status(**gate):
        return measure(sensor, [40.0], 0.0, 20.0, rng, distance_only=True, **gate).status[0]

    assert (status(max_range=100.0), status(max_range=55.0)) == ("ambiguous", "valid")


def test_an_echo_past_the_gate_shows_no_alias_inside_it(rng):
    returns = measure(Sensor(**SMALL), [80.0, 100.0, 130.0], 5.0, 20.0, rng, max_range=50.0)
    assert returns.status.tolist() == ["too_far"] * 3


def test_a_broad_line_widens_the_deviation(rng):
    # The config says nothing of the 30 MHz that the laser has.
    laser = Sensor("sawtooth", 10e9, 2e-6, 2e9, linewidth=30e6, real_valued=True)
    iq = synthesize_channels(laser, np.full(8, 12.0), 0.0, 20.0, rng)[0]
    sensor = Sensor("sawtooth", 10e9, 2e-6, 2e9, real_valued=True)
    returns = Estimator(
        sensor, "matched_filter", 13.5, min_range=10.5, distance_only=True
    ).estimate(iq)
    assert returns.valid.mean() > 0.9
    assert 0.3 < rms(((returns.range - 12.0) / returns.range_std)[returns.valid]) < 2.0


@pytest.mark.parametrize("real", [False, True])
def test_false_alarms_stay_below_the_rate(real, rng):
    options = {"distance_only": True, "false_alarm_rate": 0.1, "max_range": 55.0}
    returns = measure(Sensor(real_valued=real, **RAMP), np.ones(150), 0.0, -np.inf, rng, **options)
    assert np.mean(returns.status != "empty") < 0.1
