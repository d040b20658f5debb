"""The `iq` and `metadata` messages."""
