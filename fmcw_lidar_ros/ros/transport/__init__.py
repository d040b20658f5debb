"""How messages enter and leave DDS."""
