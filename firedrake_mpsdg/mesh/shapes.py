"""The map from the reference cube to each cell."""

from typing import Any

import numpy as np
from mpi4py import MPI

from .. import _firedrake
from ..element import cube


class Shapes:
    """Each cell's map as a polynomial in the cell's own frame.

    On a mesh made of a few shapes, sizes that differ only by the rounding of the coordinates are
    made equal, so that equal cells get equal bits and can share their data.

    Parameters
    ----------
    coordinates
        The mesh's coordinate field.
    to_own
        For each cell, the frame that leads from Firedrake's to the cell's own.
    """

    def __init__(self, coordinates: Any, to_own: np.ndarray) -> None:
        space = coordinates.function_space()
        mesh = space.mesh()
        self.dim = dim = mesh.topological_dimension
        self.degree = degree = int(np.max(space.ufl_element().degree()))
        self.continuous = space.ufl_element().sobolev_space.name in ("H1", "H2", "HInf")
        self._orders = cube.frames(dim).permutations(degree + 1)
        line = np.linspace(0, 1, degree + 1)
        self._to_powers = cube.tensor(*[np.linalg.inv(cube.powers(line, degree))] * dim)
        table = _firedrake.tabulate(space, cube.grid(*[line] * dim))
        table = np.where(abs(table - table.round()) < 1e-14, table.round(), table)
        nodal = coordinates.dat.data_ro_with_halos.reshape(-1, dim)[_firedrake.cell_nodes(space)]
        points = np.take_along_axis(table @ nodal, self._orders[to_own][:, :, None], axis=1)
        self._origins = points[:, 0].copy()
        self._offsets = points - points[:, :1]
        rounding = 4 * np.spacing(np.max(abs(points), initial=0.0))
        #: Whether the whole mesh is made of a few shapes.
        self.repeat = mesh.comm.allreduce(self._equalise(rounding), op=MPI.LAND)

    def _equalise(self, rounding: float) -> bool:
        if not self._offsets.size:
            return True
        values, where = np.unique(abs(self._offsets), return_inverse=True)
        starts = np.diff(values, prepend=-np.inf) > rounding
        first, last = values[starts], values[np.roll(starts, -1)]
        smallest = first[1] if len(first) > 1 else 0.0
        if len(first) > 32 or (last - first).max() > 1e-12 * smallest:
            return False
        common = np.where(first == 0, 0.0, (first + last) / 2)[np.cumsum(starts) - 1]
        self._offsets = np.sign(self._offsets) * common[where].reshape(self._offsets.shape) + 0.0
        return True

    def coefficients(self, cells: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """The maps in `frames`, in powers of ξ − ½, as an array [component, cell, power]."""
        rows = cells[:, None] * np.intp(self._orders.shape[1]) + self._orders.take(frames, axis=0)
        offsets = self._offsets.reshape(-1, self.dim).take(rows, axis=0)
        series = np.ascontiguousarray(offsets.transpose(2, 0, 1)) @ self._to_powers.T
        series[:, :, 0] += self._origins.take(cells, axis=0).T
        return series

    def centres(self, cells: np.ndarray) -> np.ndarray:
        """The images of the cube's centre, as an array [cell, component]."""
        return self.coefficients(cells, np.zeros_like(cells))[:, :, 0].T

    def tangents(self, cells: np.ndarray) -> np.ndarray:
        """The images of the cube's axes at its centre, as an array [cell, axis, component]."""
        linear = (self.degree + 1) ** np.arange(self.dim)[::-1]
        return self.coefficients(cells, np.zeros_like(cells))[:, :, linear].transpose(1, 2, 0)
