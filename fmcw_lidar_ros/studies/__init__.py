"""Measurements of the product, and their pictures."""
