"""Packets, their assembly into frames, sources and stamps."""
