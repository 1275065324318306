"""Between a function in any variant of the element and its values at each cell's nodes."""

import numpy as np

from .. import _firedrake
from .._types import Function, FunctionSpace
from .cells import Cells

#: A tabulated basis that is this near the identity is the cells' own, but for rounding.
_SAME_BASIS = 1e-13
#: Rounding in a change of basis moves a value by less than this part of the largest.
_ROUNDING = 1e-14


class NodalValues:
    """Reads and writes functions in `space` as arrays [owned cell, node] in the cells' frames."""

    def __init__(self, space: FunctionSpace, cells: Cells) -> None:
        self._cells = cells
        self._table = _firedrake.tabulate(space, cells.element.nodes.in_cell)
        nodes = _firedrake.cell_nodes(space)
        same = np.allclose(self._table, np.eye(cells.nodes), rtol=0, atol=_SAME_BASIS)
        same = same and np.array_equal(nodes, _firedrake.cell_nodes(cells.space))
        self._nodes = None if same else nodes[: cells.count]
        #: Whether each unknown is the function's value at some point.
        self.pointwise = np.allclose(self._table.sum(axis=1), 1)

    def read(self, function: Function) -> np.ndarray:
        cells = self._cells
        data = function.dat.data_ro
        if self._nodes is None:
            return data.reshape(cells.count, cells.nodes)
        unknowns = data[self._nodes]
        # Measured from one of the values, a constant stays exactly constant.
        base = unknowns[:, :1] * self.pointwise
        order = cells.own_order(cells.element.nodes.in_cell)
        return np.take_along_axis(base + (unknowns - base) @ self._table.T, order, axis=1)

    def unknowns(self, function: Function, values: np.ndarray) -> np.ndarray:
        """The unknowns of a `function` that holds `values`: a view of those, or else a copy."""
        return values.reshape(-1) if self._nodes is None else function.dat.data_ro.copy()

    def write(
        self, function: Function, values: np.ndarray, within: tuple[float, float] | None = None
    ) -> None:
        """Collective. `within` is a pair of bounds that only rounding could take a value past."""
        cells = self._cells
        if self._nodes is None:
            function.dat.data[:] = values.reshape(-1)
            return
        changed = np.flatnonzero((values != self.read(function)).any(axis=1))
        order = cells.element.node_orders[cells.element_frame[changed]]
        values = np.take_along_axis(values[changed], order, axis=1)
        base = values[:, :1] * self.pointwise
        data = function.dat.data
        data[self._nodes[changed]] = base + (values - base) @ np.linalg.inv(self._table).T
        if within is not None and self.pointwise:
            rounded = np.clip(data, *within)
            margin = _ROUNDING * abs(data).max(initial=0)
            np.copyto(data, rounded, where=abs(rounded - data) <= margin)
