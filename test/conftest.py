import gc
import re
import signal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

# A run in the background inherits an ignored SIGINT, and some tests press Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)

# By default, collections take a tenth of the time in which Numba compiles.
gc.set_threshold(20_000)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    about = "fail a test that skips for a reason which matches"
    parser.addoption("--must-run", metavar="REGEX", help=about)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return forbid_skip((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return forbid_skip((yield), collector.config)


def forbid_skip(report, config):
    if (pattern := config.getoption("must_run")) and isinstance(report.longrepr, tuple):
        _, _, reason = report.longrepr
        if re.search(pattern, reason, re.IGNORECASE):
            report.outcome, report.longrepr = "failed", f"This must run here. {reason}"
    return report


def pytest_sessionfinish(session):
    """colcon takes a run without any test for a success."""
    if session.exitstatus == pytest.ExitCode.NO_TESTS_COLLECTED:
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session")
def reference():
    """The folder of I/Q from the paper's authors' generator, which is kept beside the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "reference"
    if not folder.is_dir():
        pytest.skip("the reference I/Q is not in ../shared/reference")
    return folder


@pytest.fixture
def rng():
    return np.random.default_rng(0)
