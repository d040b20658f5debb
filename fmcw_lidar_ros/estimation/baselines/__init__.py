"""The paper's methods, in plain NumPy and SciPy, one to a file."""
