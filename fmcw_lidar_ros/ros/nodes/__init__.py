"""The driver, estimator and simulator nodes."""

import gc

# Set before a node's imports: by default, collections take a tenth of the time to load Numba.
gc.set_threshold(20_000)
