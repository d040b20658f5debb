"""The tracker against the truth of the simulator, beside KISS-ICP."""
