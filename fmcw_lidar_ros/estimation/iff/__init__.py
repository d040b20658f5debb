"""The default method: instantaneous frequency fitting. `reference.py` tells it in plain NumPy.

Delays here are in samples, frequencies in cycles a sample, and phases in cycles.
"""
