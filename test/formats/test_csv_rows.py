import numpy as np

from fmcw_lidar_ros.formats.point_files import to_csv


def cells(values):
    lines = to_csv(values.view([("x", "f4")]), "0", "0").decode().splitlines()
    return [line.split(",")[1] for line in lines]


def test_numbers_read_back_exactly_at_every_border():
    borders = np.float32([*2.0 ** np.arange(-149, 128), *10.0 ** np.arange(-45, 39)])
    bits = np.add.outer(borders.view(np.int32), np.int32([-1, 0, 1])).ravel()
    values = np.append(bits.view(np.float32), np.finfo(np.float32).max)
    assert np.array_equal(np.float32([float(cell) for cell in cells(values)]), values)


def test_numbers_have_the_digits_that_numpy_prints(rng):
    measured = rng.normal(size=3000) * 10.0 ** rng.integers(-12, 6, 3000)
    values = np.float32([*measured, *np.round(measured, 2)])
    same = [
        float(ours) == float(str(value)) for ours, value in zip(cells(values), values, strict=True)
    ]
    assert np.mean(same) > 0.99  # The others lie at the very end of their interval, or at a tie.
