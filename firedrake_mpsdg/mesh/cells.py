"""Cells and their neighbours, numbered and oriented as their unknowns lie in memory."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyop2 import op2

from .. import _firedrake
from .._types import FunctionSpace, Mesh
from ..element import Element, make_element
from ..errors import raise_on_all
from .shapes import Shapes

T = TypeVar("T")


@dataclass(frozen=True)
class Sites:
    """Cells, walls or interior facets. Each array is [side, site]; only facets have two sides.

    On a wall or a facet, each cell's frame turns that face to the front, and the two sides'
    points on it match.
    """

    cells: np.ndarray
    frames: np.ndarray
    on_face: bool

    def __len__(self) -> int:
        return self.cells.shape[1]

    def __getitem__(self, rows: slice | np.ndarray) -> "Sites":
        return Sites(self.cells[:, rows], self.frames[:, rows], self.on_face)

    def equals(self, other: "Sites") -> bool:
        if self is other:
            return True
        return np.array_equal(self.cells, other.cells) and np.array_equal(self.frames, other.frames)

    def __add__(self, other: "Sites") -> "Sites":
        cells = np.hstack([self.cells, other.cells])
        frames = np.hstack([self.frames, other.frames])
        return Sites(cells, frames, self.on_face)


class Field:
    """`width` numbers for each cell, ghosts too, with a way to refresh the ghosts."""

    def __init__(self, cells: "Cells", width: int) -> None:
        self.dat = op2.Dat(cells.set**width, dtype=np.float64)
        self.all = _firedrake.whole_array(self.dat).reshape(cells.total, width)
        self.owned = self.all[: cells.count]
        self.address = self.all.ctypes.data
        self._shared = cells.comm.size > 1

    @classmethod
    def of(cls, cells: "Cells", values: np.ndarray | float) -> "Field":
        """One number for each owned cell."""
        field = cls(cells, 1)
        field.owned[:, 0] = values
        return field

    def exchange(self) -> np.ndarray:
        """Collective. Refresh the ghosts and return `all`."""
        if self._shared:
            _firedrake.halo_begin(self.dat)
            _firedrake.halo_end(self.dat)
        return self.all


def element_on(mesh: Mesh, degree: int) -> Element:
    cell = mesh.ufl_cell()
    factors = cell.sub_cells if mesh.extruded else [cell]
    return make_element(tuple(factor.cellname for factor in factors), degree)


class Cells:
    """The cells of one rank: `count` owned ones, then ghosts up to `total`.

    Cell c holds the element's unknowns from `c * nodes` on. Their order there defines the cell's
    own frame, in which its faces and axes are numbered; `element_frame` leads to Firedrake's.

    Attributes
    ----------
    neighbour : array [cell, face]
        The cell beyond each face, or -1.
    across : array [cell, face]
        The frame of that neighbour which matches this cell's `frames.of_face[face]`.
    """

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        self.element = element = element_on(mesh, degree)
        self.dim = element.dim
        self.nodes = element.node_count
        self.frames = element.frames
        self.space: FunctionSpace = fd.FunctionSpace(
            mesh, element.family, degree, variant=element.variant
        )
        self.constants: FunctionSpace = fd.FunctionSpace(mesh, element.family, 0)
        self.set = self.constants.node_set
        self.count = self.set.size
        self.total = self.set.total_size
        nodes = _firedrake.cell_nodes(self.space)
        number = _firedrake.cell_nodes(self.constants)[:, 0]
        assert (number == np.arange(self.total)).all(), (
            "cells are not numbered like their DG0 nodes"
        )
        orders = nodes - self.nodes * number[:, None]
        self.element_frame = self.frames.identify(orders, element.nodes.in_cell)
        self._layers = _firedrake.layer_count(mesh)
        self._cache: dict[Hashable, Any] = {}
        owned = np.arange(self.count, dtype=np.int32)[None]
        self._volumes = Sites(owned, np.zeros_like(owned, dtype=np.int8), False)
        self._connect()
        self.shapes = Shapes(mesh.coordinates, element, self.frames.inverse[self.element_frame])

    @property
    def is_surface(self) -> bool:
        """Whether the mesh lies in a space of more dimensions, as a sphere or a curve does."""
        return self.shapes.dim > self.dim

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """The result of `make`, which is called once for each `key`. It lives with the cells."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def own_order(self, points: np.ndarray) -> np.ndarray:
        """Firedrake's numbers [owned cell, point] for symmetric `points` in the cells' frames."""
        return self.frames.orders(points)[self.frames.inverse[self.element_frame[: self.count]]]

    def _frame(
        self, cells: np.ndarray, faces: np.ndarray, turns: np.ndarray | int = 0
    ) -> np.ndarray:
        """The frames of faces that are given in Firedrake's numbering."""
        return self.frames.then[self.element_frame[cells], self.frames.towards[faces, turns]]

    def _columns(self, base: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
        """Repeat data on base cells for each layer."""
        cells = base.repeat(self._layers, axis=0) * self._layers
        cells.T[...] += np.tile(np.arange(self._layers, dtype=cells.dtype), len(base))
        return [cells, *(other.repeat(self._layers, axis=0) for other in others)]

    def _connect(self) -> None:
        faces = self.element.face_count
        self.neighbour = np.full((self.total, faces), -1, dtype=np.int32)
        self.across = np.zeros((self.total, faces), dtype=np.int8)
        self._join(*self._columns(*_firedrake.interior_facets(self.mesh)))
        if self.mesh.extruded:
            column = np.arange(self.total).reshape(-1, self._layers)
            pairs = np.stack([column, np.roll(column, -1, axis=1)], axis=-1)
            pairs = (pairs if self.mesh.extruded_periodic else pairs[:, :-1]).reshape(-1, 2)
            self._join(pairs, np.array([faces - 1, faces - 2]), 0)
        walls = sum(len(self.walls(name)) for name in self.whole_boundary)
        whole = walls == np.count_nonzero(self.neighbour[: self.count] < 0)
        message = (
            "Some faces have neither a neighbour nor a wall. A periodic mesh needs at least three "
            "cells in each periodic direction, and a distributed one needs an overlap: leave "
            "`overlap_type` in `distribution_parameters` at its default."
        )
        raise_on_all(self.comm, None if whole else message)

    def _join(self, cells: np.ndarray, faces: np.ndarray, turns: np.ndarray | int) -> None:
        frames = self._frame(cells, faces, turns)
        group = self.frames
        for here, there in ((0, 1), (1, 0)):
            face = group.face[frames[:, here]]
            to_usual = group.then[group.inverse[frames[:, here]], group.of_face[face]]
            self.neighbour[cells[:, here], face] = cells[:, there]
            self.across[cells[:, here], face] = group.then[frames[:, there], to_usual]

    @property
    def whole_boundary(self) -> tuple[str, ...]:
        """The names that together cover the boundary."""
        capped = self.mesh.extruded and not self.mesh.extruded_periodic
        return ("on_boundary", "bottom", "top") if capped else ("on_boundary",)

    def volumes(self) -> Sites:
        """The owned cells."""
        return self._volumes

    def faces(self, mask: np.ndarray | None = None) -> Sites:
        """The faces of the owned cells, one-sided: all in order, or those in mask [cell, face]."""
        if mask is None:
            mask = np.ones((self.count, self.element.face_count), dtype=bool)
        cells, faces = np.nonzero(mask)
        return Sites(cells.astype(np.int32)[None], self.frames.of_face[faces][None], True)

    def by_kind(self, sites: Sites) -> dict[int | None, Sites]:
        """The faces of each kind that the element has, maybe none; or cells, under None."""
        if not sites.on_face:
            return {None: sites}
        kinds = self.frames.kind[sites.frames[0]]
        return {kind: sites[kinds == kind] for kind in range(self.element.kinds)}

    def upright(self, sites: Sites) -> Sites:
        """The same cells or walls, in frames that their place in space alone decides.

        Work that lacks the cell's symmetries is then the same on any partition.
        """
        frames, vertices = self.frames, self.element.vertices.in_cell
        numbers = sites.cells[0]
        maps = self.shapes.coefficients(numbers, np.zeros_like(numbers))[:, :, 1:]
        powers = self.element.powers(vertices, self.shapes.degree)[:, 1:]
        # No ordinary mesh has an edge at right angles to this direction, so there are no ties.
        heights = np.tensordot(np.sqrt([1, 2, 3])[: len(maps)] % 0.77, maps, 1) @ powers.T
        scores = heights[:, frames.orders(vertices)] @ np.sqrt(np.arange(len(vertices)))
        if sites.on_face:
            allowed = frames.face == frames.face[sites.frames[0], None]
        else:
            allowed = frames.kind == 0
        best = np.where(allowed, scores, -np.inf).argmax(axis=1)
        return Sites(sites.cells[:1], best.astype(np.int8)[None], sites.on_face)

    def index(self, faces: Sites) -> tuple[np.ndarray, np.ndarray]:
        """Where the first sides of `faces` stand in an array [cell, face]."""
        return faces.cells[0], self.frames.face[faces.frames[0]]

    def facets(self, *, once: bool = False) -> Sites:
        """The interior facets, with an owned cell as the first side: from each side, or once."""
        beyond = self.neighbour[: self.count]
        mask = beyond >= 0
        if once:
            # The side with the higher face number takes a facet, and in a tie the earlier cell.
            # A facet beside a ghost is taken by both ranks.
            face = np.arange(self.element.face_count)
            other = self.frames.face[self.across[: self.count]]
            later = beyond > np.arange(self.count)[:, None]
            mask &= (beyond >= self.count) | (face > other) | ((face == other) & later)
        near = self.faces(mask)
        cells = np.vstack([near.cells, beyond[mask]])
        return Sites(cells, np.vstack([near.frames, self.across[: self.count][mask]]), True)

    def both_sides(self, cells: np.ndarray) -> Sites:
        """All faces of `cells`, in order, as facets; at a wall a cell faces itself."""
        near = np.broadcast_to(cells[:, None], self.neighbour[cells].shape)
        frames = np.broadcast_to(self.frames.of_face, near.shape)
        wall = self.neighbour[cells] < 0
        far = np.where(wall, near, self.neighbour[cells])
        far_frames = np.where(wall, frames, self.across[cells])
        return Sites(
            np.reshape([near, far], (2, -1)), np.reshape([frames, far_frames], (2, -1)), True
        )

    def walls(self, name: int | str) -> Sites:
        """Collective. The owned boundary faces with a tag, "on_boundary", "top" or "bottom"."""
        if name in ("top", "bottom"):
            # Firedrake numbers the bottom and the top of a cell last.
            layer = self._layers - 1 if name == "top" else 0
            face = self.element.face_count - (1 if name == "top" else 2)
            cells = np.arange(layer, self.total, self._layers)
            faces = np.full_like(cells, face)
        else:
            tag = None if isinstance(name, str) else name
            cells, faces = self._columns(*_firedrake.exterior_facets(self.mesh, tag))
        mask = np.zeros((self.total, self.element.face_count), dtype=bool)
        mask[cells, self.frames.face[self._frame(cells, faces)]] = True
        return self.faces(mask[: self.count])

    def element_faces(self, cells: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Firedrake's numbers for the faces that `frames` point at."""
        group = self.frames
        return group.face[group.then[group.inverse[self.element_frame[cells]], frames]]

    def sum(self, value: Any) -> Any:
        """Collective. The sum of a number or an array over the ranks."""
        return self.comm.allreduce(value) if self.comm.size > 1 else value

    def max(self, values: ArrayLike) -> float:
        """Collective. The largest entry on any rank, leaving out NaN; -inf if there is none."""
        local = float(np.fmax.reduce(np.ravel(values), initial=-np.inf))
        return self.comm.allreduce(local, op=MPI.MAX) if self.comm.size > 1 else local

    def min(self, values: ArrayLike) -> float:
        """Collective. The smallest entry on any rank, leaving out NaN; inf if there is none."""
        return -self.max(-np.asarray(values, dtype=float))

    def any(self, values: ArrayLike) -> bool:
        """Collective. Whether any entry on any rank is true."""
        return bool(self.sum(int(np.any(values))))

    def locate_largest(self, sites: Sites, values: np.ndarray) -> str:
        """Collective. Words that let the user find the site with the largest value on any rank."""
        found = sites.cells[0, values == self.max(values)]
        places = self.comm.allgather([self.locate(cell) for cell in found[:1]])
        return next(place for own in places for place in own)

    def locate(self, cell: int) -> str:
        """Words that let the user find a cell."""
        centre = ", ".join(f"{x:.6g}" for x in self.shapes.centres(np.array([cell]))[0])
        return f"the cell at ({centre})"
