"""The nodes of a mesh that began as a box, as arrays that matplotlib can draw."""

from typing import Any

import firedrake as fd
import numpy as np


def _values(mesh: Any, expression: Any) -> np.ndarray:
    values = fd.Function(fd.FunctionSpace(mesh, "DQ", 2)).interpolate(expression).dat.data_ro
    return np.concatenate(mesh.comm.allgather(values))


class Grid:
    """Orders the DQ2 nodes of `mesh` by where they are now, or are in an unmoved twin, `like`."""

    def __init__(self, mesh: Any, like: Any = None) -> None:
        self._mesh, box = mesh, mesh if like is None else like
        places = [_values(box, x).round(9) for x in fd.SpatialCoordinate(box)]
        self._shape = [len(np.unique(x)) for x in places]
        self._order = np.lexsort(places[::-1])

    def __call__(self, expression: Any) -> np.ndarray:
        """Collective. A scalar expression at the nodes, with one array axis for each of space."""
        return _values(self._mesh, expression)[self._order].reshape(self._shape)
