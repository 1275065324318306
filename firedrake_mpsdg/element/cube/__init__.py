"""Intervals, quadrilaterals and hexahedra. Face 2a + s of [0, 1]^d lies at coordinate a = s."""
