"""The driver, estimator and simulator nodes."""
