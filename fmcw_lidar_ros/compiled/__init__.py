"""The compile cache, the vector type and vector maths."""
