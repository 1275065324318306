"""The method's mathematics, in plain NumPy."""
