import numpy as np
import pytest

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.sensor.slips import find_slips
from fmcw_lidar_ros.simulation.echo import synthesize


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ({"wavelength": 905}, ["905 nm"]),
        ({"wavelength": 1.55}, ["1.55 um"]),
        ({"wavelength": 1550e-6}, ["1.55 um"]),
        ({"bandwidth": 500}, ["500 MHz"]),
        ({"bandwidth": 28.8}, ["28.8 GHz"]),
        ({"chirp_duration": 2, "sample_rate": 200}, ["200 MHz", "2 us"]),
        ({"frequency_offset": -80}, ["-80 MHz"]),
        ({"trigger_delay": 20}, ["20 ns"]),
        ({"internal_path_length": 1500}, ["1.5 m"]),
    ],
)
def test_the_likely_slip_is_named(typed, meant):
    said = [slip.partition("if you meant ")[2] for slip in find_slips(Sensor(**typed))]
    assert said == [f"{value}, write that" for value in meant]


def test_a_sweep_table_in_another_unit_is_blamed():
    (slip,) = find_slips(Sensor([(0, -1), (2e-6, 1), (4e-6, -1)]))
    assert "bandwidth is 2 Hz" in slip and "table's header" in slip


@pytest.mark.parametrize(
    "real",
    [
        {},
        {"bandwidth": 28.8e9, "chirp_duration": 520e-6, "sample_rate": 125e6},
        {"wavelength": 10.6e-6, "frequency_offset": 80e6, "trigger_delay": -3e-6},
        {"wavelength": 0.125, "bandwidth": 330e6, "chirp_duration": 0.02, "sample_rate": 44100},
    ],
)
def test_lidars_and_radars_pass(real):
    assert not list(find_slips(Sensor(**real)))


@pytest.mark.filterwarnings("ignore:this sweep")
def test_an_echo_that_may_lie_anywhere_is_neither_a_point_nor_open_space(rng):
    sensor = Sensor(bandwidth=500)
    with pytest.warns(UserWarning, match="meant 500 MHz"):
        estimator = Estimator(sensor)
    returns = estimator.estimate(synthesize(sensor, np.linspace(10, 500, 16), 5, 10, rng))
    assert set(returns.status) == {"ambiguous"}
