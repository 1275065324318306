"""The values of a graph's leaves that do not depend on the unknown."""

import functools
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from ..element import cube
from ..mesh.cells import Cells, Sites
from .fields import on_grid
from .translate import Translator
from .wall_fields import on_facets_only


def is_cellwise(field: Any, cells: Cells) -> bool:
    """Whether `field` is a `Function` whose row c of unknowns is its value throughout cell c.

    One unknown a cell is not enough: the basis function may be a bubble or be scaled by the cell's
    map, and a symmetric tensor stores only some of its entries.
    """
    if not isinstance(field, fd.Function) or len(field.function_space()) > 1:
        return False
    element = field.ufl_element()
    if not element.pullback.is_identity:
        return False
    if type(element) in (fd.VectorElement, fd.TensorElement):
        element = element.sub_elements[0]
    return (
        _is_piecewise_constant(element)
        and field.function_space().node_set is cells.set
        and field.dat.cdim == np.prod(field.ufl_shape)
    )


def _is_piecewise_constant(element: Any) -> bool:
    if type(element) is fd.TensorProductElement:
        return all(map(_is_piecewise_constant, element.factor_elements))
    return (
        type(element) is fd.FiniteElement
        and element.family() in ("Discontinuous Lagrange", "DQ")
        and element.degree() == 0
    )


class Leaves:
    """Supplies geometry, fields and scalars at the points of a grid on cells or on faces.

    Parameters
    ----------
    line
        The grid's coordinates along one axis, symmetric about ½.
    on_face
        Whether the first axis has the single coordinate 1 instead.
    """

    def __init__(self, cells: Cells, source: Translator, line: np.ndarray, on_face: bool) -> None:
        self._cells, self._source = cells, source
        self.axes = [np.ones(1) if on_face else line, *[line] * (cells.dim - 1)]
        # Fields are evaluated on a grid that holds these points whatever the frame.
        self._line = np.union1d(line, [0.0, 1.0]) if on_face else line
        shape = (len(self._line),) * cells.dim
        self._points = np.ravel_multi_index(
            np.ix_(*[np.searchsorted(self._line, axis) for axis in self.axes]), shape
        ).ravel()
        self._orders = cells.frames.permutations(len(self._line))[:, self._points]
        self._fields: list[np.ndarray] = []
        self._tables: dict[tuple[int, ...], np.ndarray] = {}
        self.count = len(self._points)

    def load(self) -> None:
        """Collective. Take in the present values of the fields."""
        self._fields = [self._evaluate(field) for field in self._source.fields]

    def unload(self) -> None:
        self._fields = []

    def _evaluate(self, field: Any) -> np.ndarray:
        """The values as an array [cell, point, entry], with one point if they are constant."""
        cells, size = self._cells, int(np.prod(field.ufl_shape))
        if is_cellwise(field, cells):
            values = np.asarray(field.dat.data_ro_with_halos, dtype=float)
            return values.reshape(cells.total, 1, size)
        return on_grid(cells, field, self._line)

    def scalar(self, number: int) -> float:
        item = self._source.scalars[number]
        return item if isinstance(item, float) else float(item[0].values()[item[1]])

    def table(self, orders: tuple[int, ...]) -> np.ndarray:
        """A derivative of the powers in a cell's map, as an array [power, point]."""
        if orders not in self._tables:
            degree = self._cells.shapes.degree
            parts = [cube.powers(x, degree, k) for x, k in zip(self.axes, orders, strict=True)]
            self._tables[orders] = np.ascontiguousarray(cube.tensor(*parts).T)
        return self._tables[orders]

    def at(self, sites: Sites) -> Callable[[tuple[Any, ...]], Any]:
        """A function that gives a leaf's values as an array that broadcasts to [site, point].

        It also knows ("map", side, component), the coefficients of the cells' maps.
        """
        cells = self._cells

        @functools.cache
        def maps(side: int) -> np.ndarray:
            return cells.shapes.coefficients(sites.cells[side], sites.frames[side])

        @functools.cache
        def rows(side: int) -> np.ndarray:
            starts = (sites.cells[side] * np.intp(len(self._line) ** cells.dim)).repeat(self.count)
            points = self._orders.take(sites.frames[side], axis=0)
            return points + starts.reshape(points.shape)

        @functools.cache
        def field(side: int, number: int) -> np.ndarray:
            values = self._fields[number]
            if values.shape[1] == 1:
                return values.take(sites.cells[side], axis=0)
            values = values.reshape(-1, values.shape[2]).take(rows(side), axis=0)
            if on_facets_only(self._source.fields[number]):
                faces = cells.element_faces(sites.cells[side], sites.frames[side])
                by_face = np.stack(np.split(values, 2 * cells.dim, axis=2))
                return by_face[faces, np.arange(len(faces))]
            return values

        def leaf(key: tuple[Any, ...]) -> Any:
            kind, side = key[:2]
            if kind == "scalar":
                return self.scalar(key[1])
            if kind == "map":
                return maps(side)[key[2]]
            if kind == "x":
                return maps(side)[key[2]] @ self.table(key[3])
            here, frames = sites.cells[side], sites.frames[side]
            if kind == "face":
                axis, far = divmod(cells.element_faces(here, frames), 2)
                return ((axis == key[2]) * (2.0 * far - 1))[:, None]
            return field(side, key[2])[:, :, key[3]]

        return leaf
