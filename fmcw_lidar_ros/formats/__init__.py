"""Captures, bags, the `iq` message and point files."""
