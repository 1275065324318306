"""The reference cell and its polynomials, in plain NumPy.

Other folders know them only as an `Element`.
"""

import functools

from .boxes import Boxes
from .cube.element import QuadraticCube
from .element import Element
from .points import Points, Rule

__all__ = ["CELLS", "DEGREES", "Boxes", "Element", "Points", "Rule", "make_element"]

#: Each cell, by UFL's name, as a product of simplices of these dimensions.
CELLS = {
    "interval": (1,),
    "triangle": (2,),
    "quadrilateral": (1, 1),
    "tetrahedron": (3,),
    "hexahedron": (1, 1, 1),
}
#: The degrees that users may choose. Tetrahedra have no symmetric rule here for a higher one.
DEGREES = range(1, 5)


def make_element(cell: tuple[str, ...], degree: int) -> Element:
    """The element on a cell, given as one name, or if extruded as the names of its two factors."""
    return _element(tuple(dim for name in cell for dim in CELLS[name]), degree)


@functools.cache
def _element(dims: tuple[int, ...], degree: int) -> Element:
    paper = degree == 2 and set(dims) == {1}
    return (QuadraticCube if paper else Element)(dims, degree)
