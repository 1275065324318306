"""The reference cell and its polynomials, in plain NumPy."""
