"""The values of a state at arbitrary points, on whichever rank their cells are.

Firedrake's own search accepts a Newton iteration that has not converged if it ends inside the cell,
and so gives wrong cells on distorted quadrilaterals. Here each match is checked by mapping it back.
"""

import numpy as np
from scipy.spatial import KDTree

from ..element import cube
from .cells import Cells

#: A point may lie this part of a cell's size outside it, as where two meshes follow a curved wall.
_OUTSIDE = 0.25
_INSIDE = 1e-11
_ITERATIONS = 12


def _products(tables: list[np.ndarray]) -> np.ndarray:
    """The tensor products [point, entry] of one table [point, entry] for each axis."""
    result = tables[0]
    for table in tables[1:]:
        result = (result[:, :, None] * table[:, None]).reshape(len(table), -1)
    return result


class Probe:
    """Evaluates nodal values [owned cell, node]."""

    def __init__(self, cells: Cells, values: np.ndarray) -> None:
        self._cells, self._values = cells, values
        numbers = np.arange(cells.count)
        self._maps = cells.shapes.coefficients(numbers, np.zeros_like(numbers)).swapaxes(0, 1)
        self._centres = self._maps[:, :, 0]
        reach = abs(self._powers(np.zeros((1, cells.dim))))[0, 1:]
        #: Half the sides of a box that holds each cell.
        self._halves = abs(self._maps[:, :, 1:]) @ reach
        self._sizes = 2 * np.linalg.norm(self._halves, axis=1)
        self._halves += _OUTSIDE * self._sizes[:, None]
        self._tree = KDTree(self._centres)
        low, high = self._centres - self._halves, self._centres + self._halves
        self._boxes = cells.comm.allgather(
            (low.min(0, initial=np.inf), high.max(0, initial=-np.inf))
        )

    def _powers(self, places: np.ndarray, axis: int = -1) -> np.ndarray:
        """The powers in the cells' maps at reference points, differentiated along `axis`."""
        degree = self._cells.shapes.degree
        return _products([cube.powers(x, degree, int(a == axis)) for a, x in enumerate(places.T)])

    def _invert(self, numbers: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reference points in these cells, and by what part of its size each misses its point."""
        maps, places = self._maps[numbers], np.full(points.shape, 0.5)
        for _ in range(_ITERATIONS):
            gaps = points - np.einsum("pck,pk->pc", maps, self._powers(places))
            misses = np.linalg.norm(gaps, axis=1) / self._sizes[numbers]
            if (misses < _INSIDE).all():
                break
            slopes = np.stack([self._powers(places, a) for a in range(points.shape[1])], axis=2)
            moved = np.clip(places + np.linalg.solve(maps @ slopes, gaps[..., None])[..., 0], 0, 1)
            places, change = moved, abs(moved - places).max()
            if change < 1e-13:
                break
        return places, misses

    def _nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On this rank: by how much the best cell misses each point, and the value there."""
        misses, values = np.full(len(points), _OUTSIDE), np.full(len(points), np.nan)
        pending, tried = np.arange(len(points)), 0
        radius = np.linalg.norm(self._halves, axis=1).max(initial=0)
        while len(pending) and tried < self._cells.count:
            ranks = list(range(tried + 1, min(2 * tried + 1, self._cells.count) + 1))
            distances, found = self._tree.query(points[pending], ranks)
            for numbers in found.T:
                near = (abs(points[pending] - self._centres[numbers]) <= self._halves[numbers]).all(
                    1
                )
                near &= misses[pending] > _INSIDE
                if near.any():
                    rows, numbers = pending[near], numbers[near]
                    places, miss = self._invert(numbers, points[rows])
                    nodal, better = self._values[numbers], miss < misses[rows]
                    basis = _products([cube.basis(x) for x in places.T])
                    value = nodal[:, 0] + (basis * (nodal - nodal[:, :1])).sum(axis=1)
                    misses[rows[better]], values[rows[better]] = miss[better], value[better]
            pending = pending[(misses[pending] > _INSIDE) & (distances[:, -1] <= radius)]
            tried = ranks[-1]
        return misses, values

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Collective. The values at this rank's points [point, component]; NaN off the mesh."""
        comm = self._cells.comm
        rows = [np.flatnonzero(((a <= points) & (points <= b)).all(axis=1)) for a, b in self._boxes]
        asked = comm.alltoall([points[part] for part in rows])
        answers = comm.alltoall([self._nearest(part) for part in asked])
        misses, values = np.full(len(points), np.inf), np.full(len(points), np.nan)
        for part, (miss, value) in zip(rows, answers, strict=True):
            better = miss < misses[part]
            misses[part[better]], values[part[better]] = miss[better], value[better]
        return values
