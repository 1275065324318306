"""The facets that mass can cross, and the parts of the mesh that they join."""

import functools

import numpy as np
import scipy.sparse
import ufl
from scipy.sparse import csgraph

from ..mesh.cells import Field
from ..pointwise.dependencies import is_zero
from ..space.discretisation import Discretisation

#: What crosses a facet is rounding if it is below this part of the diffusivity or the flux there.
_ROUNDING = 1e-13


class Passages:
    """A facet is closed if neither diffusion nor the flux crosses it, with u at any of `levels`."""

    def __init__(self, space: Discretisation, levels: np.ndarray, time: float) -> None:
        self._space = space
        self._cells = space.problem.cells
        self._levels = levels
        self._time = time

    @functools.cached_property
    def neighbours(self) -> np.ndarray:
        """Collective. `Cells.neighbour` for the owned cells, with -1 at closed facets."""
        cells = self._cells
        problem = self._space.problem
        fluxes = self._space.fluxes
        a = fluxes.diffusivity
        n = fluxes.n("+")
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
            sampler = problem.sampler(pair, self._space.rule, on_face=True)
            for level in self._levels:
                shut = np.flatnonzero(~is_open)
                for rows, (crosses, size) in sampler.chunks(facets[shut], level, self._time):
                    is_open[shut[rows]] = (crosses > _ROUNDING * size).any(axis=-1)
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
