"""The matrices of each cell's trace inequality, from which `coercivity` finds its share."""

import functools
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..element.points import Rule
from ..pointwise.distinct import distinct_rows
from ..pointwise.sampler import Factors, Map, over_points
from ..pointwise.symbols import Symbol, largest_size
from ..problem.problem import ConvectionDiffusionProblem
from . import coercivity
from .fluxes import Fluxes
from .largest_ratio import LargestRatio

#: Cells are taken so many entries of their matrices at a time, so that those stay in the cache,
_CHUNK = 65536
#: but so many cells at least, or Python's share of the time would show.
_FEWEST_CELLS = 128
#: δ is taken to be at least this part of the cell's largest A, which is about its rounding.
_ROUNDING = 1e-14
#: This stands in for a divisor that is zero, where A vanishes in a whole cell.
_TINY = 1e-300


class TraceInequality:
    """Sets what a polynomial's derivatives put on a cell's faces against ∫ ∇v·A∇v in the cell.

    Attributes
    ----------
    tensor
        A in the cells, as a matrix.
    """

    def __init__(self, problem: ConvectionDiffusionProblem, rule: Rule, fluxes: Fluxes) -> None:
        self._cells = cells = problem.cells
        self._rule = rule
        a = fluxes.cell_diffusivity
        self.tensor = a if a.ufl_shape else a * ufl.Identity(cells.shapes.dim)
        v = fd.TestFunction(cells.space)
        delta, weights = fluxes.diffusive_weights
        slope = ufl.dot(weights["+"], ufl.grad(v)("+"))
        bend = fluxes.bend(v, "+")
        parts = [Factors(slope), Factors(bend), delta, Map.MEASURE]
        self._on_faces = problem.sampler(parts, rule, True)
        parts = [self.tensor, Map.INVERSE, Map.MEASURE]
        self._in_cells = problem.sampler(parts, rule, then=_metric)
        self._ratio = cells.cached("largest ratio", lambda: LargestRatio(cells.comm))
        # On a surface, a neighbour's plane counts too.
        plain = cells.shapes.repeat and not cells.is_surface
        #: Whether cells of one shape have the same matrices.
        self._repeats = plain and problem.sampler([self.tensor], rule).uniform

    def _tabulate_products(self) -> tuple[np.ndarray, np.ndarray]:
        """Weighted products of the basis's slopes, along each two axes and along each edge.

        Both end in [point, node, node], which is too large to keep at high degrees.
        """
        element = self._cells.element
        slopes = np.array([element.basis(self._rule.in_cell, order) for order in element.gradient])
        products = np.einsum("q,aqi,bqj->abqij", self._rule.cell_weights, slopes, slopes)
        tangents = element.edges[0]
        return products, np.einsum("ea,eb,abqij->eqij", tangents, tangents, products)

    def _tabulate_traces(self) -> np.ndarray:
        """The derivatives of the basis on each face, as [face, point, order, node]."""
        element = self._cells.element
        frames = self._cells.frames
        faces = []
        for frame in frames.of_face:
            points = self._rule.on_face[frames.kind[frame]]
            to_own = element.node_orders[frames.inverse[frame]]
            orders = Factors.orders(self._cells.dim)
            faces.append([element.basis(points, order)[:, to_own] for order in orders])
        return np.array(faces).swapaxes(1, 2)

    def needed_shares(
        self,
        level: float,
        time: float | None,
        *,
        slope: np.ndarray,
        curvature: np.ndarray,
        weight: np.ndarray,
        floor: float,
    ) -> np.ndarray:
        """The exact and the relaxed share of each owned cell, for A at u = `level`.

        Parameters
        ----------
        slope, curvature : array [owned cell, face]
            What multiplies the first and the second derivatives on each face.
        weight : array [owned cell, face]
            What multiplies the integral of their square over δ.
        floor
            A share below this need not be found exactly.
        """
        cells = self._cells
        element = cells.element
        chosen, same_as = self._distinct(slope, curvature, weight)
        volumes = cells.volumes()[chosen]
        shares = np.empty((2, len(chosen)))
        on_axes, on_edges = self._tabulate_products()
        traces = self._tabulate_traces()
        step = max(_CHUNK // cells.nodes**2, _FEWEST_CELLS)
        with self._in_cells.loaded() as in_cells, self._on_faces.loaded() as on_faces:
            for start in range(0, len(chosen), step):
                rows = slice(start, start + step)
                own = chosen[rows]
                metric, trace, largest = in_cells(volumes[rows], level, time)
                metric = metric.transpose(2, 0, 1, 3)
                first, second, delta, area = (
                    part.reshape(*part.shape[:-2], len(own), element.face_count, -1)
                    for part in on_faces(cells.both_sides(own), level, time)
                )
                largest = over_points(np.maximum, largest)[:, None, None]
                delta = np.maximum(delta, _ROUNDING * largest + _TINY)
                scale = np.sqrt(weight[own, :, None] * area * self._rule.weights(on_face=True))
                scale /= np.sqrt(delta)
                first *= slope[own, :, None] * scale
                second *= curvature[own, :, None] * scale
                first -= second
                g = np.ascontiguousarray(first.transpose(2, 3, 1, 0)) @ traces
                g = g.reshape(-1, len(own), cells.nodes).swapaxes(0, 1)
                g = g if np.isfinite(g.sum()) else np.nan_to_num(g)
                # With a copy, NumPy takes BLAS's general product, which is faster at this size.
                on_boundary = np.ascontiguousarray(g.swapaxes(1, 2)) @ g
                energy = np.tensordot(metric, on_axes, 3)
                extra = functools.partial(self._extra_energy, on_edges, metric, trace)
                shares[:, rows] = coercivity.needed_shares(
                    self._ratio, on_boundary, energy, extra, floor
                )
        return shares[:, same_as]

    def _distinct(self, *on_faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cells that stand for all, and for each cell the place of its own among those."""
        cells = self._cells
        every = np.arange(cells.count)
        if not (self._repeats and cells.count):
            return every, every
        offsets = cells.shapes.offsets[: cells.count].reshape(cells.count, -1)
        return distinct_rows(np.hstack([offsets, *on_faces]))

    def _extra_energy(
        self, on_edges: np.ndarray, metric: np.ndarray, trace: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """The matrices [cell, node, node] that the relaxed share adds to ∫ ∇v·A∇v in some cells."""
        element = self._cells.element
        size = trace[rows] / np.maximum(trace[rows].sum(axis=1, keepdims=True), _TINY)
        _, starts, ends = element.edges
        along = abs(np.einsum("eab,cabq->ceq", starts[:, :, None] * ends[:, None], metric[rows]))
        extra = np.tensordot(along.sum(axis=2)[:, :, None] * size[:, None], on_edges, 2)
        return element.relaxation * extra


def _metric(a: np.ndarray, inverse: np.ndarray, volume: Symbol) -> list[Any]:
    """A in reference coordinates times the volume element; its trace; and its largest entry."""
    return [inverse @ (a @ inverse.T) * volume, np.trace(a), largest_size(a)]
