"""The steps by which `measured_sweep` reads the fringes of a reference interferometer."""
