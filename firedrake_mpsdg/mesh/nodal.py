"""Between a function in any variant of DQ2 and its values at the Gauss points of each cell."""

from typing import Any

import numpy as np

from .. import _firedrake
from ..element import cube
from .cells import Cells


class NodalValues:
    """Reads and writes functions in `space` as arrays [owned cell, node] in the cells' frames."""

    def __init__(self, space: Any, cells: Cells) -> None:
        self._cells = cells
        self._table = _firedrake.tabulate(space, cube.grid(*[cube.NODES] * cells.dim))
        nodes = _firedrake.cell_nodes(space)
        same = np.allclose(self._table, np.eye(cells.nodes), rtol=0, atol=1e-13)
        same = same and np.array_equal(nodes, _firedrake.cell_nodes(cells.space))
        self._nodes = None if same else nodes[: cells.count]
        #: Whether each unknown is the function's value at some point.
        self.pointwise = np.allclose(self._table.sum(axis=1), 1)
        self._orders = cells.frames.permutations(3)

    def read(self, function: Any) -> np.ndarray:
        cells, data = self._cells, function.dat.data_ro
        if self._nodes is None:
            return data.reshape(cells.count, cells.nodes)
        unknowns = data[self._nodes]
        # Measured from one of the values, a constant stays exactly constant.
        base = unknowns[:, :1] * self.pointwise
        order = self._orders[cells.frames.inverse[cells.element_frame[: cells.count]]]
        return np.take_along_axis(base + (unknowns - base) @ self._table.T, order, axis=1)

    def unknowns(self, function: Any, values: np.ndarray) -> np.ndarray:
        """The unknowns of a `function` that holds `values`: a view of those, or else a copy."""
        return values.reshape(-1) if self._nodes is None else function.dat.data_ro.copy()

    def write(self, function: Any, values: np.ndarray, within: Any = None) -> None:
        """Collective. `within` is a pair of bounds that only rounding could take a value past."""
        cells = self._cells
        if self._nodes is None:
            function.dat.data[:] = values.reshape(-1)
            return
        changed = np.flatnonzero((values != self.read(function)).any(axis=1))
        order = self._orders[cells.element_frame[changed]]
        values = np.take_along_axis(values[changed], order, axis=1)
        base = values[:, :1] * self.pointwise
        data = function.dat.data
        data[self._nodes[changed]] = base + (values - base) @ np.linalg.inv(self._table).T
        if within is not None and self.pointwise:
            rounded = np.clip(data, *within)
            np.copyto(data, rounded, where=abs(rounded - data) <= 1e-14 * abs(data).max(initial=0))
