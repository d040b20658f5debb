"""Scenes, and the samples that a sensor takes of them."""
