"""The kernel that finds stuck channels, against plain NumPy."""

import numpy as np
import pytest

from fmcw_lidar_ros.estimation.stuck import StuckTest


@pytest.mark.parametrize("kind", [np.int16, np.float32, np.float64])
@pytest.mark.parametrize("channels", [0, slice(None), slice(None, None, -1)])
def test_a_beam_is_stuck_if_a_channel_stands_still_for_one_of_its_eighths(kind, channels, rng):
    kept = np.arange(850) % 425 >= 25
    samples = rng.normal(0, 2, (200, 850, 2)).astype(kind)
    for beam in samples:
        start = rng.integers(850)
        beam[start : start + rng.integers(90, 220), rng.integers(2)] = 7
    samples[:, ~kept] = rng.normal(0, 9, (200, 50, 2))
    samples.setflags(write=False)
    samples, which = samples[:, :, channels], np.arange(0, 200, 2)
    eighths = samples[which][:, kept].reshape(100, 8, 100, -1)
    expected = which[(np.ptp(eighths, axis=2) == 0).any(axis=(1, 2))]
    assert 10 < len(expected) < 90
    np.testing.assert_array_equal(StuckTest(kept).find(samples, which), expected)
