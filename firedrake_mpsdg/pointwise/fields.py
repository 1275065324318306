"""The values of `Function`s on a grid in each cell, as Firedrake evaluates them."""

from typing import Any

import firedrake as fd
import numpy as np

from .. import _firedrake
from ..errors import InputError
from ..mesh import cube
from ..mesh.cells import Cells, Field
from .dependencies import Watch, inputs


class _Gridded:
    """One expression on one grid. Many samplers ask for it after each change.

    The values take several times the memory of u, so they are kept only once they have changed.
    """

    def __init__(self, cells: Cells, field: Any, line: np.ndarray) -> None:
        self._field, self._watch = field, Watch(inputs(field), cells.comm)
        points = cube.grid(*[line] * cells.dim)
        self._space = _firedrake.point_space(cells.mesh, points, field.ufl_shape)
        orders = cells.frames.permutations(len(line))
        to_own = orders[cells.frames.inverse[cells.element_frame[: cells.count]]]
        nodes = _firedrake.cell_nodes(self._space)[: cells.count]
        self._nodes = np.take_along_axis(nodes, to_own, axis=1)
        self._prepared: Any = None
        self._kept: np.ndarray | None = None

    def values(self, cells: Cells) -> np.ndarray:
        changed = bool(self._watch.changes())
        if self._kept is not None and not changed:
            return self._kept
        try:
            interpolate = self._prepared or _firedrake.interpolator(
                self._field, fd.Function(self._space)
            )
            target = interpolate()
        except (NotImplementedError, ValueError, KeyError, AssertionError) as error:
            raise InputError(
                f"Firedrake cannot evaluate {type(self._field).__name__} at points ({error}). "
                "Project that part of the coefficient into a Function and use the Function."
            ) from error
        self._watch.accept()
        points, size = self._nodes.shape[1], int(np.prod(self._field.ufl_shape))
        result = Field(cells, points * size)
        values = target.dat.data_ro.reshape(-1, size).take(self._nodes, axis=0)
        result.owned[:] = values.reshape(result.owned.shape)
        values = result.exchange().reshape(cells.total, points, size)
        if changed:
            self._prepared, self._kept = interpolate, values
        return values


def on_grid(cells: Cells, field: Any, line: np.ndarray) -> np.ndarray:
    """Collective. The values [cell, point, entry], ghosts too, which must not be written to."""
    key = field, line.tobytes()
    if key not in cells.gridded:
        cells.gridded[key] = _Gridded(cells, field, line)
    return cells.gridded[key].values(cells)
