"""The reference cell and its polynomials, in plain NumPy.

Other folders know them only as an `Element`. To add a shape, subclass it and make it here.
"""

import functools

from .base import Element
from .cube.element import Cube
from .points import Points, Rule
from .subdivision import Subdivision

__all__ = ["CELLS", "DEGREE", "Element", "Points", "Rule", "Subdivision", "make_element"]

#: The dimension of each cell that has an element, by UFL's name.
CELLS = {"interval": 1, "quadrilateral": 2, "hexahedron": 3}
#: The degree that the C and the subdivision are written for.
DEGREE = 2


@functools.cache
def make_element(cell: tuple[str, ...], degree: int) -> Element:
    """The element on a cell, given as one name, or if extruded as the names of its two factors."""
    return Cube(sum(CELLS[name] for name in cell), degree)
