"""Fixed points of a mesh, which are located once and read at many times."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..mesh.cells import Cells
from ..mesh.probe import Probe

Point = tuple[float, ...]

#: Cells whose distances from a point differ by less than this part of their size both touch it.
_TIE = 1e-10
#: So do those within this many spacings of its coordinates, which counts far from the origin.
_SPACINGS = 16
#: A point may lie this part of a cell's size beyond a wall, as one that is given to six digits.
_BEYOND = 1e-5
#: It may lie this part above or below a surface, whose cells cut the corners of the true one.
_ABOVE = 0.25
#: Above a corner of a cube, a point is √2 times as far beside each face as it is above it. One that
#: is more than this many times as far lies beyond the surface's edge.
_BESIDE = 2


class _Locator(Probe):
    """Finds every cell that may hold a point, where a `Probe` is content with the first."""

    def __init__(self, cells: Cells) -> None:
        super().__init__(cells, np.empty((cells.count, 0)))

    def locate(self, name: str, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Collective. The owned cells that are nearest of all, and the reference points in them."""
        cells = self._cells
        numbers = np.flatnonzero((abs(point - self._centres) <= self._halves).all(axis=1))
        places = np.empty((0, cells.dim))
        gaps = np.empty((0, len(point)))
        above = np.zeros(len(numbers))
        if len(numbers):
            places, _ = self._invert(numbers, np.tile(point, (len(numbers), 1)))
            gaps = point - np.einsum("pck,pk->pc", self._maps[numbers], self._powers(places))
            if cells.is_surface:
                above = self._heights(numbers, places, gaps)
        sizes = self._sizes[numbers]
        distances = np.linalg.norm(gaps, axis=1)
        rounding = _SPACINGS * np.spacing(abs(point).max())
        least = cells.min(distances)
        nearest = distances <= least + _TIE * sizes + rounding
        inside = distances <= _BEYOND * sizes + rounding
        over = (above <= _ABOVE * sizes) & (distances <= np.hypot(1, _BESIDE) * above)
        if not cells.any(nearest & (inside | over)):
            found = cells.comm.allreduce((point - gaps[nearest]).tolist(), op=MPI.SUM)
            advice = f"The mesh reaches {_words(min(found))}." if found else self._extent()
            raise InputError(
                f"The monitor {name!r} is at {_words(point)}, outside the mesh. {advice}"
            )
        return numbers[nearest], places[nearest]

    def _heights(self, numbers: np.ndarray, places: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The lengths of the parts of `gaps` that are normal to a surface."""
        slopes = [self._powers(places, orders) for orders in self._cells.element.gradient]
        tangents, _ = np.linalg.qr(self._maps[numbers] @ np.stack(slopes, axis=2))
        along = np.einsum("pca,pda,pd->pc", tangents, tangents, gaps)
        return np.linalg.norm(gaps - along, axis=1)

    def _extent(self) -> str:
        """Collective. Words for the box that holds the mesh's vertices."""
        cells = self._cells
        axes = cells.mesh.coordinates.dat.data_ro.reshape(-1, cells.shapes.dim).T
        low, high = (_words([end(axis) for axis in axes]) for end in (cells.min, cells.max))
        return f"The mesh lies in the box from {low} to {high}."


def _words(point: np.ndarray | list[float]) -> str:
    return "(" + ", ".join(f"{x:.12g}" for x in point) + ")"


class Points:
    """Reads any state on `cells` at named points. Making one is collective.

    A state has several values on a facet or at a vertex. Their mean is taken, since any choice
    among the cells would depend on the partition.
    """

    def __init__(self, cells: Cells, named: Mapping[str, Point]) -> None:
        self.named = dict(named)
        self._cells = cells
        locator = _Locator(cells)
        found = [locator.locate(name, np.array(point)) for name, point in named.items()]
        numbers, places = zip(*found, strict=True)
        own_counts = np.array(list(map(len, numbers)))
        self._counts = cells.sum(own_counts)
        # One entry for each pair of a point and an owned cell that holds it.
        self._point = np.repeat(np.arange(len(named)), own_counts)
        self._cell = np.concatenate(numbers)
        self._basis = np.empty((0, cells.nodes))
        if len(self._cell):
            self._basis = cells.element.basis(np.vstack(places))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Collective. The values at the points, of nodal values [owned cell, node]."""
        nodal = values[self._cell]
        # Measured from one of the values, a constant stays exactly constant.
        own = nodal[:, 0] + (self._basis * (nodal - nodal[:, :1])).sum(axis=1)
        sums = np.bincount(self._point, own, len(self._counts))
        return self._cells.sum(sums) / self._counts
