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

    def get(self) -> np.ndarray:
        """The values [owned cell, face], with the faces in the cells' own frames."""
        return self.function.dat.data_ro.take(self._places())

    def set(self, values: np.ndarray) -> bool:
        """Collective. Assign what `get` would return; say whether anything changed."""
        if not self._cells.any(values != self.get()):
            return False
        places = self._places()
        self.function.dat.data.put(places, np.broadcast_to(values, places.shape))
        return True

    def _places(self) -> np.ndarray:
        cells = self._cells
        numbers = np.arange(cells.count)[:, None]
        frames = cells.frames
        faces = frames.face[frames.then[frames.inverse][:, frames.of_face]]
        return faces.take(cells.element_frame[: cells.count], axis=0) + numbers * faces.shape[1]
