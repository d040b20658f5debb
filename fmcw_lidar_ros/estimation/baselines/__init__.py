"""The methods of the paper by Ulvog, Rapp and Goyal, in plain NumPy and SciPy, one to a file.

Numbers of sections and equations are the paper's.
"""
