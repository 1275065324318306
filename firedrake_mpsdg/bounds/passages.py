"""The facets that mass can cross, and the parts of the mesh that they join."""

import functools
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from scipy.sparse import csgraph

from ..mesh.cells import Field
from ..pointwise.dependencies import is_zero
from ..space.discretisation import Discretisation


class Passages:
    """A facet is closed if, at all of `states`, neither diffusion nor the flux crosses it."""

    def __init__(self, space: Discretisation, states: np.ndarray, time: Any) -> None:
        self._space, self._cells = space, space.problem.cells
        self._states, self._time = states, time

    @functools.cached_property
    def neighbours(self) -> np.ndarray:
        """Collective. `Cells.neighbour` for the owned cells, with -1 at closed facets."""
        cells, problem, fluxes = self._cells, self._space.problem, self._space.fluxes
        a, n = fluxes.diffusivity, fluxes.n("+")
        # Pairs of what crosses and a size, against which to tell it from rounding.
        pairs = []
        if not is_zero(a):
            sizes = [(ufl.tr(a) if a.ufl_shape else a)(side) for side in "+-"]
            crossing = [ufl.dot(a(side) * n, n) for side in "+-"]
            pairs.append([ufl.min_value(*crossing), ufl.min_value(*sizes)])
        for vector in (fluxes.flux, fluxes.velocity):
            if not is_zero(vector):
                mean = ufl.avg(vector)
                pairs.append([abs(ufl.dot(mean, n)), ufl.sqrt(ufl.dot(mean, mean))])
        facets = cells.facets()
        is_open = np.zeros(len(facets), dtype=bool)
        for pair in pairs:
            sampler = problem.sampler(pair, self._space.method.rule.points, True)
            for state in self._states:
                shut = np.flatnonzero(~is_open)
                for rows, (crosses, size) in sampler.chunks(facets[shut], state, self._time):
                    is_open[shut[rows]] = (crosses > 1e-13 * size).any(axis=-1)
        neighbours = cells.neighbour[: cells.count].copy()
        neighbours[cells.index(facets[~is_open])] = -1
        return neighbours

    @functools.cached_property
    def parts(self) -> tuple[int, np.ndarray]:
        """Collective. The number of connected parts, and the part of each owned cell."""
        cells = self._cells
        near, face = np.nonzero(self.neighbours >= 0)
        links = (np.ones(len(near), dtype=bool), (near, self.neighbours[near, face]))
        graph = scipy.sparse.csr_matrix(links, shape=(cells.total, cells.total))
        count, piece = csgraph.connected_components(graph, directed=False)
        # Each rank names its pieces; pieces that share a cell then settle on the lowest name.
        names = np.arange(count, dtype=float) + (cells.comm.exscan(count) or 0)
        label = Field(cells, 1)
        while True:
            label.owned[:, 0] = names[piece[: cells.count]]
            before = names.copy()
            np.minimum.at(names, piece, label.exchange()[:, 0])
            if not cells.any(names != before):
                break
        names = names[piece[: cells.count]]
        everywhere = np.unique(np.concatenate(cells.comm.allgather(np.unique(names))))
        return len(everywhere), np.searchsorted(everywhere, names)
