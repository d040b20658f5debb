"""Instantaneous frequency fitting as one likelihood. docs/algorithm.md derives it.

`specification.py` is the model in brute-force NumPy, and `beams.py` tells the compiled steps in
order. Times are in samples, phases in cycles, and frequencies in cycles a sample. Equations have
the numbers of docs/algorithm.md.
"""
