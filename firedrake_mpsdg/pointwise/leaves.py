"""The values of a graph's leaves that do not depend on the unknown."""

import functools
import math
from typing import Any

import numpy as np

from .. import _firedrake
from ..mesh.cells import Cells, Sites
from .basis import Basis, is_cellwise
from .fields import at_points
from .graph import Key, LeafValues
from .instructions import interpreter
from .translate import Translator
from .wall_fields import on_facets_only


class Leaves:
    """Supplies geometry, fields and scalars at the reference points of each site.

    `points` are an array [point, axis] in cells, or [kind, point, axis] on faces.
    """

    def __init__(self, cells: Cells, source: Translator, points: np.ndarray) -> None:
        self.cells = cells
        self.points = points
        self.count = points.shape[-2]
        #: While they are loaded: the unknowns of each field with a `basis`, else its values.
        self.fields: list[np.ndarray] = []
        self._source = source
        self._cellwise: dict[int, bool] = {}
        self._tables: dict[tuple[int, ...], np.ndarray] = {}

    def load(self) -> None:
        """Collective. Take in the present values of the fields."""
        self.run = interpreter(self.cells)
        self.fields = [self._evaluate(number) for number in range(len(self._source.fields))]

    def unload(self) -> None:
        self.fields = []

    def basis(self, number: int) -> Basis | None:
        return self._source.bases.get(number)

    def is_cellwise(self, number: int) -> bool:
        if number not in self._cellwise:
            self._cellwise[number] = is_cellwise(self._source.fields[number], self.cells)
        return self._cellwise[number]

    def size(self, number: int) -> int:
        """How many entries a field has."""
        return math.prod(self._source.fields[number].ufl_shape)

    def _evaluate(self, number: int) -> np.ndarray:
        """Values are an array [cell, point, entry], with one point if they are constant."""
        cells = self.cells
        field = self._source.fields[number]
        if self.basis(number):
            return _firedrake.with_fresh_ghosts(field.dat)
        if self.is_cellwise(number):
            values = np.asarray(field.dat.data_ro_with_halos, dtype=float)
            return values.reshape(cells.total, 1, self.size(number))
        # The orbit holds the points whatever the frame.
        orbit, _ = cells.frames.orbit(self.points)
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
            points = self.points.reshape(-1, self.cells.dim)
            powers = self.cells.element.powers(points, self.cells.shapes.degree, orders)
            powers = powers.reshape(-1, self.count, powers.shape[1])
            self._tables[orders] = np.ascontiguousarray(powers.swapaxes(1, 2))
        return self._tables[orders]

    def at(self, sites: Sites) -> LeafValues:
        """A function that gives a leaf's values as an array that broadcasts to [site, point].

        It also knows ("map", side, component), the coefficients of the cells' maps, and
        ("ratio", side, table), whose table has a row for each kind of face.
        """
        cells = self.cells
        kinds = cells.frames.kind[sites.frames[0]]

        @functools.cache
        def maps(side: int) -> np.ndarray:
            return cells.shapes.coefficients(sites.cells[side], sites.frames[side])

        @functools.cache
        def rows(side: int) -> np.ndarray:
            orbit, orders = cells.frames.orbit(self.points)
            starts = (sites.cells[side] * np.intp(len(orbit))).repeat(self.count)
            points = orders.take(sites.frames[side], axis=0)
            return points + starts.reshape(points.shape)

        @functools.cache
        def field(side: int, number: int) -> np.ndarray:
            values = self.fields[number]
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
