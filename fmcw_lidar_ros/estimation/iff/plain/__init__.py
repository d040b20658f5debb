"""The steps of `reference.py`. A module of the same name in `general/` is the compiled form."""
