import warnings

import numpy as np
import pytest

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.estimation.method import method_class
from fmcw_lidar_ros.sensor.ambiguity import basin_width, warn_if_ambiguous

TIME = np.linspace(0, 4e-6, 801)
RADAR = Sensor(bandwidth=250e6, chirp_duration=1e-3, sample_rate=200e3, wavelength=0.0125)


@pytest.mark.parametrize(
    ("sensor", "metres"),
    [
        (Sensor(np.column_stack([TIME, 250e6 * np.cos(2 * np.pi * TIME / 2e-6)])), "299.8"),
        (Sensor(np.column_stack([TIME, 250e6 * np.cos(3 * np.pi * TIME / 2e-6)])), "199.9"),
        (Sensor([(0, 0), (4e-6 - 1e-11, 400e6), (4e-6, 0)]), "299.8"),
        (RADAR, "59.96"),
    ],
)
def test_warns_of_ranges_that_look_alike(sensor, metres):
    with pytest.warns(UserWarning, match=f"differ by {metres} m"):
        warn_if_ambiguous(sensor)


def test_good_sweeps_and_narrow_gates_pass():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for sweep in ("triangular", "sinusoidal", "smooth_stair"):
            warn_if_ambiguous(Sensor(sweep))
            warn_if_ambiguous(Sensor(sweep, bandwidth=1e6, periods=2.5))
        warn_if_ambiguous(RADAR, span=50.0)
        warn_if_ambiguous(RADAR, span=100.0, distance_only=True)
    assert not caught


def test_basin_width_is_the_papers():
    assert basin_width(Sensor()) == pytest.approx(200e6 * 2e-6 / 500e6, rel=0.005)
    expected = np.arcsin(200e6 / (2 * 500e6)) * 4 * 2e-6 / np.pi
    assert basin_width(Sensor("sinusoidal")) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize(
    ("sensor", "method", "expected"),
    [
        (Sensor(), "iff", (599.58, 77.5)),
        (Sensor(), "periodogram", (119.92, 38.75)),
        (Sensor(real_valued=True), "lorentzian", (59.96, 38.75)),
        (Sensor("sinusoidal"), "tsuchida", (38.43, 77.5)),
        (Sensor(real_valued=True), "matched_filter", (299.79, 77.5)),
        (Sensor("sawtooth"), "iff", (119.92, 0.0)),
        (Sensor("sawtooth", real_valued=True), "iff", (59.96, 0.0)),
        (Sensor("sawtooth", real_valued=True, frequency_offset=25e6), "iff", (44.97, 0.0)),
    ],
)
def test_unambiguous_space(sensor, method, expected):
    assert method_class(method).space(sensor)[:2] == pytest.approx(expected, abs=0.01)
