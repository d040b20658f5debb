"""Measurements of the product: its speed, its accuracy and its reach."""
