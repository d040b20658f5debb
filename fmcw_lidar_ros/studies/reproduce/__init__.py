"""The paper's figures and tables, and ours beyond them.

Each study has `run(factor, folder)`. It takes `factor` times its usual number of beams, prints its
tables, draws its pictures into `folder`, and returns its entries for results.json, in SI units.
"""
