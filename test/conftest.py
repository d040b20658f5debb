import gc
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
