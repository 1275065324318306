"""Quadratics on the cube [0, 1]^d, whose face 2a + s lies at coordinate a = s."""
