"""One number on each facet, usable in a form."""

import firedrake as fd
import numpy as np

from ..mesh.cells import Cells
from ..pointwise.wall_fields import on_face_at_hand


class FacetField:
    """A coefficient that is constant on each facet.

    Hexahedral meshes have no trace space, so each cell holds a value for each of its faces.

    Attributes
    ----------
    expression
        The value on the face at hand.
    """

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        faces = cells.element.face_count
        space = fd.VectorFunctionSpace(cells.mesh, cells.constants.ufl_element(), dim=faces)
        self.function = fd.Function(space)
        self.expression = on_face_at_hand(cells, self.function)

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
