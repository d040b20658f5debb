"""An estimator in other processes: pickled, forked, and on a Dask cluster."""

import dataclasses
import multiprocessing
import pickle
import re
import shutil
import subprocess
import sys
import threading
import time
import warnings
import weakref
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from echoes import Echoes

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.estimation.iff.threads import Threads

PATIENCE = 30  # Seconds, for what takes a fraction of one on an idle machine.

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.fixture(scope="module")
def iq():
    """Enough beams for several threads."""
    return Echoes(Sensor(), 2, 590, np.linspace(-6, 20, 1200), count=1200).iq


@pytest.fixture(scope="module")
def tone():
    return np.exp(0.7j * np.arange(Sensor().samples_per_beam)).astype(np.complex64)


@pytest.fixture(scope="module")
def estimator(tone):
    noise = np.random.default_rng(0).standard_normal((32, 2 * len(tone))).view(complex)
    return Estimator(Sensor(), "iff", 400, threads=2, max_echoes=2, background=tone + noise)


def assert_identical(returns, expected):
    assert expected.valid.any()
    np.testing.assert_equal(
        *([dataclasses.asdict(echo) for echo in each.echoes] for each in (returns, expected))
    )


def in_a_fork(function):
    """Its result in a child that inherits it, where a pool would pickle it."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: theirs.send(function()), daemon=True)
    child.start()
    theirs.close()
    result = ours.recv()
    child.join()
    assert child.exitcode == 0
    return result


def test_a_copy_is_identical_and_learns_nothing_anew(estimator, iq, tone, monkeypatch):
    monkeypatch.delattr(Background, "learn")
    copy = pickle.loads(pickle.dumps(estimator))
    assert_identical(copy.estimate(iq + tone), estimator.estimate(iq + tone))


def test_a_copy_does_not_warn_again():
    with pytest.warns(UserWarning, match="wavelength"):
        original = Estimator(Sensor(wavelength=1550e-6))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pickle.loads(pickle.dumps(original))
        warnings.warn("later ones still show", stacklevel=1)
    assert [str(each.message) for each in caught] == ["later ones still show"]


@pytest.mark.parametrize("start", ["spawn", "fork"])
def test_a_pool_of_processes_gives_identical_results(estimator, iq, start):
    expected = estimator.estimate(iq)
    with ProcessPoolExecutor(1, multiprocessing.get_context(start)) as pool:
        assert_identical(pool.submit(estimator.estimate, iq).result(), expected)


def test_a_forked_estimator_is_identical_and_keeps_no_batches(estimator, iq):
    expected = estimator.estimate(iq)

    def child():
        batch = iq.copy()
        alive, returns = weakref.ref(batch), estimator.estimate(batch)
        del batch
        deadline = time.monotonic() + PATIENCE
        while alive() is not None and time.monotonic() < deadline:
            time.sleep(0.01)  # A thread drops its job a moment after it has finished it.
        return returns, alive() is None

    returns, is_freed = in_a_fork(child)
    assert is_freed
    assert_identical(returns, expected)


def test_all_threads_run_after_a_fork():
    threads = Threads(3)

    def meet():
        barrier, met = threading.Barrier(threads.count, timeout=PATIENCE), []
        threads.run(lambda: met.append(barrier.wait()), most=threads.count)
        return sorted(met)

    assert meet() == in_a_fork(meet) == meet() == [0, 1, 2]


def own_network():
    for flags in ("-n", "-rn"):
        probe = ["unshare", flags, "ip", "link", "set", "lo", "up"]
        if shutil.which("unshare") and subprocess.run(probe, capture_output=True).returncode == 0:
            return [*probe[:2], "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    pytest.skip("needs a network namespace")


def test_the_manuals_dask_example_matches_a_direct_call(iq, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    [example] = [code for code in re.findall(r"(?s)```python\n(.*?)```", page) if "dask" in code]
    (tmp_path / "example.py").write_text(example + '    np.save("ranges.npy", ranges)\n')
    pairs = np.stack([iq.real, iq.imag], axis=-1)
    counts = np.round(pairs * (np.iinfo(np.int16).max / np.abs(pairs).max())).astype(np.int16)
    counts.tofile(tmp_path / "beams.sigmf-data")
    expected = Estimator(Sensor()).estimate(counts)
    subprocess.run([*own_network(), sys.executable, "example.py"], cwd=tmp_path, check=True)
    assert expected.valid.mean() > 0.9
    np.testing.assert_array_equal(np.load(tmp_path / "ranges.npy"), expected.range)
