"""Measurements of the product: its speed, its accuracy and its reach.

Every study makes its beams with `beams`, scores them with `verdicts`, and prints with `tables`.
"""
