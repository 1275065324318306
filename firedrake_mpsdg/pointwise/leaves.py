"""The values of a graph's leaves that do not depend on the unknown."""

import functools
from typing import Any

import firedrake as fd
import numpy as np

from .._types import Expr
from ..mesh.cells import Cells, Sites
from .fields import at_points
from .graph import Key, LeafValues
from .translate import Translator
from .wall_fields import on_facets_only


def is_cellwise(field: Expr, cells: Cells) -> bool:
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


def _is_piecewise_constant(element: fd.FiniteElementBase) -> bool:
    if type(element) is fd.TensorProductElement:
        return all(map(_is_piecewise_constant, element.factor_elements))
    return (
        type(element) is fd.FiniteElement
        and element.family() in ("Discontinuous Lagrange", "DQ")
        and element.degree() == 0
    )


class Leaves:
    """Supplies geometry, fields and scalars at the reference points of each site.

    `points` are an array [point, axis] in cells, or [kind, point, axis] on faces.
    """

    def __init__(self, cells: Cells, source: Translator, points: np.ndarray) -> None:
        self._cells = cells
        self._source = source
        self._points = points
        self._fields: list[np.ndarray] = []
        self._tables: dict[tuple[int, ...], np.ndarray] = {}
        self.count = points.shape[-2]

    def load(self) -> None:
        """Collective. Take in the present values of the fields."""
        self._fields = [self._evaluate(field) for field in self._source.fields]

    def unload(self) -> None:
        self._fields = []

    def _evaluate(self, field: Expr) -> np.ndarray:
        """The values as an array [cell, point, entry], with one point if they are constant."""
        cells = self._cells
        size = int(np.prod(field.ufl_shape))
        if is_cellwise(field, cells):
            values = np.asarray(field.dat.data_ro_with_halos, dtype=float)
            return values.reshape(cells.total, 1, size)
        # The orbit holds the points whatever the frame.
        orbit, _ = cells.frames.orbit(self._points)
        return at_points(cells, field, orbit)

    def scalar(self, number: int) -> float:
        item = self._source.scalars[number]
        if isinstance(item, float):
            return item
        constant, entry = item
        return float(constant.values()[entry])

    def table(self, orders: tuple[int, ...]) -> np.ndarray:
        """A derivative of the powers in a cell's map, as an array [kind, power, point]."""
        if orders not in self._tables:
            points = self._points.reshape(-1, self._cells.dim)
            powers = self._cells.element.powers(points, self._cells.shapes.degree, orders)
            powers = powers.reshape(-1, self.count, powers.shape[1])
            self._tables[orders] = np.ascontiguousarray(powers.swapaxes(1, 2))
        return self._tables[orders]

    def at(self, sites: Sites) -> LeafValues:
        """A function that gives a leaf's values as an array that broadcasts to [site, point].

        It also knows ("map", side, component), the coefficients of the cells' maps, and
        ("ratio", side, table), whose table has a row for each kind of face.
        """
        cells = self._cells
        kinds = cells.frames.kind[sites.frames[0]]

        @functools.cache
        def maps(side: int) -> np.ndarray:
            return cells.shapes.coefficients(sites.cells[side], sites.frames[side])

        @functools.cache
        def rows(side: int) -> np.ndarray:
            orbit, orders = cells.frames.orbit(self._points)
            starts = (sites.cells[side] * np.intp(len(orbit))).repeat(self.count)
            points = orders.take(sites.frames[side], axis=0)
            return points + starts.reshape(points.shape)

        @functools.cache
        def field(side: int, number: int) -> np.ndarray:
            values = self._fields[number]
            if values.shape[1] == 1:
                return values.take(sites.cells[side], axis=0)
            values = values.reshape(-1, values.shape[2]).take(rows(side), axis=0)
            if on_facets_only(self._source.fields[number]):
                faces = cells.element_faces(sites.cells[side], sites.frames[side])
                by_face = np.stack(np.split(values, cells.element.face_count, axis=2))
                return by_face[faces, np.arange(len(faces))]
            return values

        def leaf(key: Key) -> Any:
            kind, side = key[:2]
            if kind == "scalar":
                return self.scalar(key[1])
            if kind == "map":
                return maps(side)[key[2]]
            if kind == "x":
                values = maps(side)[key[2]] @ self.table(key[3])
                return values[0] if len(values) == 1 else values[kinds, np.arange(len(sites))]
            if kind == "front":
                return cells.element.front_normals[kinds, key[2], None].astype(float)
            if kind == "ratio":
                return np.array(key[2])[kinds]
            if kind == "face":
                faces = cells.element_faces(sites.cells[side], sites.frames[side])
                return cells.element.normals[:, key[2], None].astype(float)[faces]
            return field(side, key[2])[:, :, key[3]]

        return leaf
