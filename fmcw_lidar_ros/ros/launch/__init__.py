"""Which nodes start, for the launch files and the demo alike."""
