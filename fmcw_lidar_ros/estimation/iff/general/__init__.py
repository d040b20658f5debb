"""The compiled form of `reference.py`, step for step: any receiver, sweep and number of echoes."""
