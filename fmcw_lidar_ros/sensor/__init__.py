"""The sensor, its sweeps, scan pattern, frames and noise."""
