"""The values of a state at arbitrary points, on whichever rank their cells are.

Firedrake's own search accepts a Newton iteration that has not converged if it ends inside the cell,
and so gives wrong cells on distorted quadrilaterals. Here each match is checked by mapping it back.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from .cells import Cells

#: A point may lie this part of a cell's size outside it, as where two meshes follow a curved wall.
_OUTSIDE = 0.25
#: A point that is missed by less than this part of a cell's size is in it, but for rounding.
_INSIDE = 1e-11
#: Newton's method needs a handful of steps for a point in the cell; others need not converge.
_ITERATIONS = 12
#: It has stalled, as at a face of the wrong cell, once no point moves by more than rounding.
_STALLED = 1e-13


class Probe:
    """Evaluates nodal values [owned cell, node]."""

    def __init__(self, cells: Cells, values: np.ndarray) -> None:
        self._cells = cells
        self._values = values
        numbers = np.arange(cells.count)
        self._maps = cells.shapes.coefficients(numbers, np.zeros_like(numbers)).swapaxes(0, 1)
        self._centres = self._maps[:, :, 0]
        outline = self._powers(cells.element.lattice(cells.shapes.degree).in_cell)
        #: Half the sides of a box that holds each cell.
        self._halves = abs(self._maps[:, :, 1:] @ outline[:, 1:].T).max(axis=2)
        self._sizes = 2 * np.linalg.norm(self._halves, axis=1)
        self._halves += _OUTSIDE * self._sizes[:, None]
        self._tree = KDTree(self._centres)
        low, high = self._centres - self._halves, self._centres + self._halves
        self._boxes = cells.comm.allgather(
            (low.min(0, initial=np.inf), high.max(0, initial=-np.inf))
        )

    def _powers(self, places: np.ndarray, orders: Sequence[int] = ()) -> np.ndarray:
        return self._cells.element.powers(places, self._cells.shapes.degree, orders)

    def _invert(self, numbers: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reference points in these cells, and by what part of its size each misses its point."""
        element = self._cells.element
        maps = self._maps[numbers]
        places = element.centre.in_cell.repeat(len(points), axis=0)
        for _ in range(_ITERATIONS):
            gaps = points - np.einsum("pck,pk->pc", maps, self._powers(places))
            misses = np.linalg.norm(gaps, axis=1) / self._sizes[numbers]
            if (misses < _INSIDE).all():
                break
            slopes = np.stack([self._powers(places, orders) for orders in element.gradient], axis=2)
            jacobians, wanted = maps @ slopes, gaps[..., None]
            if self._cells.is_surface:
                # The nearest point of the surface, by Gauss and Newton's method.
                jacobians, wanted = (
                    jacobians.swapaxes(1, 2) @ part for part in (jacobians, wanted)
                )
            moved = element.clip(places + np.linalg.solve(jacobians, wanted)[..., 0])
            change = abs(moved - places).max()
            places = moved
            if change < _STALLED:
                break
        return places, misses

    def _nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On this rank: each point's distance from the nearest cell, and the value there."""
        misses = np.full(len(points), np.inf)
        values = np.full(len(points), np.nan)
        pending = np.arange(len(points))
        tried = 0
        radius = np.linalg.norm(self._halves, axis=1).max(initial=0)
        while len(pending) and tried < self._cells.count:
            # Try the cells by the distance of their centres, twice as many in each round.
            places_in_line = list(range(tried + 1, min(2 * tried + 1, self._cells.count) + 1))
            distances, found = self._tree.query(points[pending], places_in_line)
            for numbers in found.T:
                gaps = abs(points[pending] - self._centres[numbers])
                near = (gaps <= self._halves[numbers]).all(axis=1)
                near &= misses[pending] > 0
                if near.any():
                    rows = pending[near]
                    numbers = numbers[near]
                    places, miss = self._invert(numbers, points[rows])
                    nodal = self._values[numbers]
                    # Off a surface every cell misses, and none must win by being large.
                    distance = np.where(miss > _INSIDE, miss * self._sizes[numbers], 0)
                    better = (miss < _OUTSIDE) & (distance < misses[rows])
                    basis = self._cells.element.basis(places)
                    value = nodal[:, 0] + (basis * (nodal - nodal[:, :1])).sum(axis=1)
                    misses[rows[better]] = distance[better]
                    values[rows[better]] = value[better]
            pending = pending[(misses[pending] > 0) & (distances[:, -1] <= radius)]
            tried = places_in_line[-1]
        return misses, values

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Collective. The values at this rank's points [point, component]; NaN off the mesh."""
        comm = self._cells.comm
        rows = [np.flatnonzero(((a <= points) & (points <= b)).all(axis=1)) for a, b in self._boxes]
        asked = comm.alltoall([points[part] for part in rows])
        answers = comm.alltoall([self._nearest(part) for part in asked])
        misses = np.full(len(points), np.inf)
        values = np.full(len(points), np.nan)
        for part, (miss, value) in zip(rows, answers, strict=True):
            better = miss < misses[part]
            misses[part[better]] = miss[better]
            values[part[better]] = value[better]
        return values
