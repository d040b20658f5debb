"""The public Python API: what it takes, gives and refuses."""

import dataclasses
import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from echoes import Echoes
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fmcw_lidar_ros import Estimator, InputError, Sensor
from fmcw_lidar_ros.estimation.method import EstimatorSettings, Fit
from fmcw_lidar_ros.estimation.returns import to_returns


@pytest.fixture(scope="module")
def estimator():
    return Estimator(Sensor())


@pytest.fixture(scope="module")
def echoes():
    return Echoes(Sensor(), 2, 590, np.linspace(-6, 20, 40), count=40)


def pairs(iq):
    return np.stack([iq.real, iq.imag], axis=-1)


def in_a_table(iq):
    table = np.zeros(len(iq), [("time", "f4"), ("samples", "f4", (800, 2))])
    table["samples"], table["time"] = pairs(iq), np.nan
    return np.frombuffer(table.tobytes(), table.dtype)["samples"]


@pytest.mark.parametrize(
    ("convert", "scale"),
    [
        (lambda iq: iq.astype(complex) * 1e-200, 1e-200),
        (lambda iq: iq.astype(complex) * 1e200, 1e200),
        (lambda iq: iq * np.float32(1e-25), 1e-25),
        (lambda iq: iq * np.float32(1e25), 1e25),
        (lambda iq: iq.astype(">c8"), 1),
        (lambda iq: np.asfortranarray(iq), 1),
        (lambda iq: np.ascontiguousarray(iq[::-1])[::-1], 1),
        (lambda iq: iq.tolist(), 1),
        (in_a_table, 1),
        (lambda iq: np.rint(8 * pairs(iq)).astype("i1"), 8),
        (lambda iq: np.rint(8 * pairs(iq) + 128).astype("u1"), 8),
        (lambda iq: np.rint(1e3 * pairs(iq)).astype(">i2"), 1e3),
        (lambda iq: np.rint(1e7 * pairs(iq)).astype("i4"), 1e7),
        (lambda iq: np.rint(1e3 * pairs(iq) + 2**31).astype("u4"), 1e3),
    ],
)
def test_any_type_layout_and_scale_gives_the_same_result(estimator, echoes, convert, scale):
    expected, returns = estimator.estimate(echoes.iq), estimator.estimate(convert(echoes.iq))
    assert returns.valid.all()
    np.testing.assert_allclose(returns.range, expected.range, atol=0.02)
    np.testing.assert_allclose(returns.amplitude, scale * expected.amplitude, rtol=0.03)


def test_swapped_channels(estimator, echoes):
    swapped = Estimator(Sensor(swap_iq=True)).estimate(pairs(echoes.iq)[..., ::-1])
    np.testing.assert_array_equal(swapped.velocity, estimator.estimate(echoes.iq).velocity)


def test_a_fractional_beam_may_be_rounded_either_way():
    sensor = Sensor(sample_rate=200.15e6)
    echoes, estimator = Echoes(sensor, 2, 590, 20, count=10), Estimator(sensor)
    for samples in (800, 801):
        assert echoes.right(estimator.estimate(echoes.iq[:, :samples])).all()


@pytest.mark.parametrize("kind", [np.complex64, np.complex128])
def test_no_beams_give_empty_results(estimator, kind):
    returns = estimator.estimate(np.zeros((0, 800), kind))
    assert all(array.shape == (0,) for array in dataclasses.astuple(returns))


def test_results_depend_on_neither_threads_nor_neighbours():
    iq = Echoes(Sensor(), 2, 590, np.resize([20, 20, -6, -np.inf], 2000), count=2000).iq
    iq[::7, 3] = np.nan
    alone, shared = Estimator(Sensor(), threads=1).estimate(iq), Estimator(Sensor(), threads=3)
    with ThreadPoolExecutor(2) as callers:
        forward, backward = callers.map(shared.estimate, [iq, iq[::-1]])
    np.testing.assert_array_equal(dataclasses.astuple(forward), dataclasses.astuple(alone))
    np.testing.assert_array_equal(backward.range[::-1], alone.range)


def test_a_spent_time_budget_skips_only_the_weak_search(estimator):
    echoes = Echoes(Sensor(), 2, 100, [20, -6, -np.inf] * 5, count=15)
    returns = estimator.estimate(echoes.iq, time_budget=0)
    assert returns.valid.tolist() == [True, False, False] * 5
    assert returns.skipped.tolist() == [False, True, True] * 5
    assert not estimator.estimate(echoes.iq).skipped.any()


def test_a_budget_that_ends_midway_goes_to_the_steadiest_beams(monkeypatch):
    echoes = Echoes(Sensor(), 2, 100, np.repeat([-np.inf, 1.0], [370, 30]), count=400)
    estimator, ticks = Estimator(Sensor(), threads=1), itertools.count()
    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: next(ticks))  # A second for each look.
        returns = estimator.estimate(echoes.iq, time_budget=2.5)
    assert returns.valid[370:].all() and returns.skipped[:370].mean() > 0.5


@pytest.mark.parametrize("method", ["iff", "periodogram"])
def test_an_echo_outside_the_gate_is_named(method):
    iq = np.concatenate([Echoes(Sensor(), r, r, 20, count=1, speed=5).iq for r in (5, 20, 50)])
    returns = Estimator(Sensor(), method, 40, min_range=10).estimate(iq)
    assert returns.status.tolist() == ["too_near", "valid", "too_far"]


def test_a_range_less_certain_than_the_reach_is_no_point():
    ones = np.ones(2)
    deviations, flags = np.array([1e-9, 1e-5]), np.zeros(2, np.uint8)
    fit = Fit(1e-7 * ones, ones, deviations, ones, ones, ones, ones, flags, flags > 0)
    assert to_returns(Sensor(), EstimatorSettings(), fit).status.tolist() == ["valid", "ambiguous"]


@pytest.mark.parametrize("channels", [0, 1, slice(None)])
@pytest.mark.parametrize("snr_db", [-np.inf, 0])
def test_a_channel_that_sticks_for_a_while_is_not_open_space(channels, snr_db):
    iq = pairs(Echoes(Sensor(), 300, 400, snr_db, count=9).iq)
    iq[1:, 690:, channels] = 0.1
    returns = Estimator(Sensor(), max_range=50).estimate(iq)
    assert returns.status[0] in ("empty", "too_far") and set(returns.status[1:]) == {"unusable"}


@example(
    np.pad(
        np.float32([[[-1, 0], [9, 0], [73, 0], [0, 5], [0, 600], [4e3, 0]]]),
        [(0, 0), (0, 794), (0, 0)],
    )
)
@given(arrays(np.float32, (2, 800, 2), elements=st.floats(width=32)))
def test_mostly_constant_samples_give_no_point(estimator, iq):
    assert not estimator.estimate(iq).valid.any()


@pytest.mark.parametrize(
    ("iq", "message"),
    [
        (np.zeros(800, complex), r"shape \(800,\)"),
        (np.zeros((3, 800)), "must be complex"),
        (np.zeros((3, 800, 3), np.int16), r"shape \(3, 800, 3\)"),
        (np.zeros((3, 799), complex), "799 samples a beam, but the sensor takes 800"),
        ([[1j], [1j, 2j]], "equal length"),
        ("capture.npy", "must hold numbers"),
    ],
)
def test_wrong_arrays_are_refused(estimator, iq, message):
    with pytest.raises(InputError, match=message):
        estimator.estimate(iq)


@pytest.mark.parametrize(
    ("sensor", "arguments", "message"),
    [
        (Sensor(), {"method": "if"}, "did you mean 'iff'"),
        (Sensor(), {"max_range": -1}, "max_range is -1"),
        (Sensor(), {"max_range": 10, "min_range": 20}, "min_range 20 is not below max_range 10"),
        (Sensor(), {"min_range": 700}, "past the sensor's reach"),
        (Sensor(), {"false_alarm_rate": 0}, "false_alarm_rate is 0"),
        (Sensor(internal_path_length=5000), {}, "leave no range"),
        ("triangular", {}, "must be a Sensor"),
    ],
)
def test_impossible_settings_are_refused(sensor, arguments, message):
    with pytest.raises(InputError, match=message):
        Estimator(sensor, **arguments)
