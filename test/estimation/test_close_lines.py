"""Echoes on one ramp that are a few cells apart, made without the simulator."""

import numpy as np
import pytest

from fmcw_lidar_ros import Estimator, Sensor

CELL = 0.149896229


def measure(cells, sizes, samples, rng, **settings):
    """Each echo's beat has so many cycles."""
    sensor = Sensor("sawtooth", 1e9, samples / 1e6, 1e6, linewidth=1.0, real_valued=True)
    turns = np.outer(cells, np.arange(samples) / samples) + rng.random((len(cells), 1))
    beam = sizes @ np.cos(2 * np.pi * turns) + rng.normal(0, 0.01, samples)
    return Estimator(sensor, distance_only=True, **settings).estimate(beam[np.newaxis])


def estimate(*scene, **settings):
    """The ranges that are found, in cells."""
    return [echo.range[0] / CELL for echo in measure(*scene, **settings).echoes]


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


def test_two_like_echoes_that_the_first_reading_blends_stay_apart_after_a_search(rng):
    for _ in range(8):
        found = estimate([339.6, 373.5], np.array([1.0, 0.93]), 65000, rng, max_echoes=2)
        assert sorted(found) == pytest.approx([339.6, 373.5], abs=0.1)


def test_a_blend_of_close_echoes_has_a_deviation_that_reaches_one_of_them(rng):
    errors = []
    for _ in range(60):
        cells = rng.uniform(100, 300) + np.array([0, rng.uniform(3, 6), rng.uniform(25, 50)])
        echo = measure(cells, rng.uniform(0.7, 1, 3), 2048, rng)
        error = np.abs(echo.range[0] - CELL * cells).min()
        errors.append(error / max(echo.range_std[0], CELL / 2))
    assert np.isfinite(errors).sum() >= 55
    assert np.nanmax(errors) < 2
