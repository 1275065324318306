"""The instructions that fetch the values of a graph's leaves."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..mesh.cells import Sites
from .graph import Key
from .instructions import (
    CELL,
    FIREDRAKE_FRAME,
    FRAME,
    KIND,
    LISTS,
    RUN,
    SITE,
    ZERO,
    Instruction,
    Value,
)
from .leaves import Leaves


class LeafCode:
    """Geometry and plain `Function`s are read where they lie. NumPy works out any other leaf.

    Parameters
    ----------
    block
        The number of sites in a block.
    emit
        Takes each instruction.
    """

    def __init__(self, leaves: Leaves, block: int, emit: Callable[[Instruction], None]) -> None:
        self._leaves = leaves
        self._cells = leaves.cells
        self._block = block
        self._emit = emit
        self._known: dict[Key, Value] = {}
        #: For each array that is read, by its name: the place for its address.
        self._sources: dict[Key, np.ndarray] = {}

    def point_at(self, sites: Sites, valid: np.ndarray | None) -> list[np.ndarray]:
        """Set the addresses for a run. The arrays that are returned must be held until it ends."""
        leaves = self._leaves
        arrays = []
        at = None
        for (kind, name), address in self._sources.items():
            array: Any
            if kind == "fixed":
                continue
            if kind == "unknowns":
                array = leaves.fields[name]
            elif name == ("valid",):
                array = valid
            else:
                at = at or leaves.at(sites)
                array = np.broadcast_to(at(name), (len(sites), leaves.count))
            arrays.append(np.ascontiguousarray(array, dtype=float))
            address[0] = arrays[-1].ctypes.data
        return arrays

    def rows(self, name: Key, columns: Sequence[int]) -> Value:
        """A value whose rows are these columns of what `Leaves.at` gives for `name`."""
        cells = self._cells
        kind = name[0]
        side = name[1] if len(name) > 1 else 0
        if kind == "map":
            to_powers = self._to_powers()[None, columns]
            return self._contract(self._lattice(side, name[2]), to_powers, ZERO)
        if kind == "x":
            table = self._leaves.table(name[3]).swapaxes(1, 2)[:, columns]
            which = KIND if len(table) > 1 else ZERO
            return self._contract(self._series(side, name[2]), table, which)
        if kind == "face":
            normals = self._fixed("normals", cells.element.normals)
            order = cells.frames.face[:, None].repeat(len(columns), axis=1)
            lists = ZERO, side * LISTS + FIREDRAKE_FRAME
            return self._gather(normals, order, *lists, stride=cells.dim, columns=name[2])
        if kind == "field" and (basis := self._leaves.basis(name[2])):
            table, component = basis.table(self._leaves.points, *name[3:])
            unknowns = self._unknowns(side, name[2], component)
            return self._contract(unknowns, table[:, columns], side * LISTS + FIREDRAKE_FRAME)
        if kind == "field" and self._leaves.is_cellwise(name[2]):
            source = self._source("unknowns", name[2])
            order = np.zeros((1, len(columns)))
            size = self._leaves.size(name[2])
            lists = side * LISTS + CELL, ZERO
            return self._gather(source, order, *lists, width=1, stride=size, columns=name[3])
        width = 1 if kind == "valid" else self._leaves.count
        order = np.minimum([columns], width - 1)
        return self._gather(self._source("numpy", name), order, SITE, ZERO, width=width, stride=1)

    def _source(self, kind: str, name: Any) -> np.ndarray:
        return self._sources.setdefault((kind, name), np.zeros(1, dtype=np.uintp))

    def _fixed(self, name: str, array: np.ndarray) -> np.ndarray:
        """The source for an array that lives as long as the cells do."""
        held = self._cells.cached(("contiguous", name), lambda: np.ascontiguousarray(array, float))
        source = self._source("fixed", name)
        source[0] = held.ctypes.data
        return source

    def _value(self, rows: int) -> Value:
        return Value(-(-rows * self._block // RUN) * RUN)

    def _gather(
        self,
        source: np.ndarray,
        order: np.ndarray,
        row_list: int,
        table_list: int,
        into: tuple[Value, int] | None = None,
        **more: Any,
    ) -> Value:
        order = np.ascontiguousarray(order, dtype=np.int32)
        out = into or (self._value(order.shape[1]), 0)
        lists: dict[str, Any] = {"row_list": row_list, "table_list": table_list}
        rows = order.shape[1]
        self._emit(
            Instruction("gather", out, (), rows, source=source, order=order, **lists, **more)
        )
        return out[0]

    def _contract(self, value: Value, table: np.ndarray, table_list: int) -> Value:
        table = np.ascontiguousarray(table, dtype=float)
        _, rows, columns = table.shape
        out = self._value(rows), 0
        self._emit(
            Instruction(
                "contract", out, [(value, 0)], rows, columns, table_list=table_list, table=table
            )
        )
        return out[0]

    def _lattice(self, side: int, component: int) -> Value:
        """The offsets of the points that fix a cell's map, and then their origin."""
        if (key := ("lattice", side, component)) not in self._known:
            shapes = self._cells.shapes
            count = shapes.orders.shape[1]
            value = self._known[key] = self._value(count + 1)
            cell = side * LISTS + CELL
            entry = {"stride": shapes.dim, "columns": component}
            offsets = self._fixed("offsets", shapes.offsets)
            frame = side * LISTS + FRAME
            self._gather(offsets, shapes.orders, cell, frame, (value, 0), width=count, **entry)
            origins = self._fixed("origins", shapes.origins)
            last = value, count * self._block
            self._gather(origins, np.zeros((1, 1)), cell, ZERO, last, width=1, **entry)
        return self._known[key]

    def _to_powers(self) -> np.ndarray:
        """Takes `_lattice` to `Shapes.coefficients`."""
        to_powers = self._cells.shapes.to_powers
        return np.hstack([to_powers, np.eye(len(to_powers), 1)])

    def _series(self, side: int, component: int) -> Value:
        if (key := ("series", side, component)) not in self._known:
            lattice = self._lattice(side, component)
            self._known[key] = self._contract(lattice, self._to_powers()[None], ZERO)
        return self._known[key]

    def _unknowns(self, side: int, number: int, component: int) -> Value:
        """One component of a `Function`'s unknowns in each cell."""
        if (key := ("unknowns", side, number, component)) not in self._known:
            basis = self._leaves.basis(number)
            assert basis is not None
            width = basis.nodes.shape[1]
            self._known[key] = self._gather(
                self._source("unknowns", number),
                np.arange(width)[None],
                side * LISTS + CELL,
                ZERO,
                nodes=basis.nodes,
                width=width,
                stride=basis.components,
                columns=component,
            )
        return self._known[key]
