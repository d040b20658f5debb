"""The compiled form of `reference.py`. Its modules in `plain/` have the formulas and sources."""
