"""The matrices of each cell's trace inequality, from which `coercivity` finds its share."""

import firedrake as fd
import numpy as np
import ufl

from ..element.points import Rule
from ..pointwise.sampler import Factors, Map
from ..problem.problem import ConvectionDiffusionProblem
from . import coercivity
from .fluxes import Fluxes

#: Cells are taken so many unknowns at a time, so that their matrices stay in the cache.
_CHUNK = 8192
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
        self._in_cells = problem.sampler([self.tensor, Map.INVERSE, Map.MEASURE], rule)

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
        volumes = cells.volumes()
        shares = np.empty((2, cells.count))
        products = self._tabulate_products()
        traces = self._tabulate_traces()
        step = _CHUNK // cells.nodes
        with self._in_cells.loaded() as in_cells, self._on_faces.loaded() as on_faces:
            for start in range(0, cells.count, step):
                rows = slice(start, start + step)
                a, inverse, volume = in_cells(volumes[rows], level, time)
                energy, extra = self._energies(products, a, inverse, volume)
                faces = cells.both_sides(volumes.cells[0, rows])
                first, second, delta, area = (
                    part.reshape(*part.shape[:-2], len(volume), cells.element.face_count, -1)
                    for part in on_faces(faces, level, time)
                )
                largest = abs(a).max(axis=(0, 1, 3))[:, None, None]
                delta = np.maximum(delta, _ROUNDING * largest + _TINY)
                factors = slope[rows, :, None] * first - curvature[rows, :, None] * second
                factors *= np.sqrt(weight[rows, :, None] * area * self._rule.weights(on_face=True))
                g = (factors / np.sqrt(delta)).transpose(2, 3, 1, 0) @ traces
                g = np.nan_to_num(g.reshape(-1, len(volume), cells.nodes).swapaxes(0, 1))
                on_boundary = g.swapaxes(1, 2) @ g
                shares[:, rows] = coercivity.needed_shares(on_boundary, energy, extra, floor)
        return shares

    def _energies(
        self,
        products: tuple[np.ndarray, np.ndarray],
        a: np.ndarray,
        inverse: np.ndarray,
        volume: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The matrices [cell, node, node] of ∫ ∇v·A∇v, and of what the relaxed share adds to it."""
        element = self._cells.element
        on_axes, on_edges = products
        metric = np.einsum("aicq,ibcq->cabq", inverse, np.einsum("ijcq,bjcq->ibcq", a, inverse))
        metric *= volume[:, None, None]
        size = np.trace(a) / np.maximum(np.trace(a).sum(axis=1, keepdims=True), _TINY)
        _, starts, ends = element.edges
        along = abs(np.einsum("eab,cabq->ceq", starts[:, :, None] * ends[:, None], metric))
        extra = np.tensordot(along.sum(axis=2)[:, :, None] * size[:, None], on_edges, 2)
        return np.tensordot(metric, on_axes, 3), element.relaxation * extra
