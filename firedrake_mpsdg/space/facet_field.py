"""One number on each facet, usable in a form."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..mesh.cells import Cells


def on_face_at_hand(vector: Any) -> Any:
    """Of a `Function` with one entry for each face, the one that the reference normal picks."""
    normal = ufl.classes.ReferenceNormal(vector.function_space().mesh())
    return sum(
        ufl.max_value(sign * normal[axis], 0) * vector[2 * axis + (sign > 0)]
        for axis in range(len(normal))
        for sign in (-1, 1)
    )


class FacetField:
    """Hexahedral meshes have no trace space, so each cell holds a value for each of its faces.

    Attributes
    ----------
    expression
        The value on the face at hand.
    """

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        space = fd.VectorFunctionSpace(cells.mesh, cells.constants.ufl_element(), dim=2 * cells.dim)
        self.function = fd.Function(space)
        self.expression = on_face_at_hand(self.function)

    def _order(self) -> np.ndarray:
        cells = self._cells
        return cells.element_faces(np.arange(cells.count)[:, None], cells.frames.of_face)

    def get(self) -> np.ndarray:
        """The values [owned cell, face], with the faces in the cells' own frames."""
        return np.take_along_axis(self.function.dat.data_ro, self._order(), axis=1)

    def set(self, values: np.ndarray) -> bool:
        """Collective. Assign what `get` would return; say whether anything changed."""
        if not self._cells.any(values != self.get()):
            return False
        np.put_along_axis(self.function.dat.data, self._order(), values, axis=1)
        return True
