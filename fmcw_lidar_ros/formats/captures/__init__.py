"""Stored samples as frames: one small reader for each format."""
