import numpy as np
import pytest

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.sensor.noise import laser_covariance


@pytest.mark.parametrize("lag", [0.3, 1.0, 2.25])
def test_the_lasers_steps_are_those_of_a_random_walk_less_its_delayed_self(lag):
    sensor = Sensor()
    # Two phases share the stretch of the walk in which their delays overlap.
    overlap = np.maximum(lag - np.abs(np.arange(-1, 6)), 0)
    expected = -np.diff(overlap, 2) * sensor.linewidth / (2 * np.pi * sensor.sample_rate)
    found = laser_covariance(sensor, lag / sensor.sample_rate)
    assert [found.get(apart, 0.0) for apart in range(5)] == pytest.approx(expected)
