"""Echoes on one ramp that are a few cells apart, made without the simulator."""

import numpy as np
import pytest

from fmcw_lidar_ros import Estimator, Sensor


def estimate(cells, sizes, samples, rng, **settings):
    """Each echo's beat has so many cycles. The ranges that are found are in cells too."""
    sensor = Sensor("sawtooth", 1e9, samples / 1e6, 1e6, linewidth=1.0, real_valued=True)
    turns = np.outer(cells, np.arange(samples) / samples) + rng.random((len(cells), 1))
    beam = sizes @ np.cos(2 * np.pi * turns) + rng.normal(0, 0.01, samples)
    returns = Estimator(sensor, distance_only=True, **settings).estimate(beam[np.newaxis])
    return [echo.range[0] / 0.149896229 for echo in returns.echoes]


def test_two_echoes_three_cells_apart_are_both_found(rng):
    for _ in range(8):
        found = estimate([40.3, 43.4], np.array([1.0, 0.6]), 512, rng, max_echoes=2)
        assert found == pytest.approx([40.3, 43.4], abs=0.25)


def test_of_many_scatterers_only_the_one_that_stands_out_is_a_point(rng):
    found = []
    for _ in range(8):
        cells, sizes = np.r_[160.0, rng.uniform(120, 187, 60)], np.r_[2.0, rng.rayleigh(0.3, 60)]
        first, second = estimate(cells, sizes, 8000, rng, max_echoes=2)
        found.append(first)
        assert np.isnan(second)
    assert np.isfinite(found).sum() >= 6
    assert np.nanmax(np.abs(np.array(found) - 160)) < 0.4
