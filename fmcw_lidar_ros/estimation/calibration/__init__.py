"""Measure the laser's sweep."""
