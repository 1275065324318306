"""The width, the penalty and the β1 factor of each facet."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..mesh.cells import Field, Sites
from ..pointwise.dependencies import Changes, depends_on, is_zero
from ..pointwise.sampler import Factors, Map
from ..problem.conditions import Dirichlet
from ..problem.problem import ConvectionDiffusionProblem
from . import coercivity
from .ddg import DDG
from .fluxes import Fluxes
from .materials import Interfaces


class Penalty:
    """Fills in the facet fields of `fluxes`.

    Attributes
    ----------
    beta0 : array [owned cell, face]
        The penalty times the facet's width, on Dirichlet walls too.
    assured : bool
        Whether every cell's trace inequality holds, so that no diffusive mode can grow.
    enough : float
        A β0 with which it would, or at least the relaxed one.
    short : bool
        Whether the penalty is less than that.
    """

    def __init__(self, problem: ConvectionDiffusionProblem, method: DDG, fluxes: Fluxes) -> None:
        self._problem, self._method, self._fluxes = problem, method, fluxes
        self._cells = cells = problem.cells
        self._rule = method.rule(cells.element)
        self.assured, self.short, self.enough = True, False, 0.0
        self._inner = cells.neighbour[: cells.count] >= 0
        self._dirichlet = np.zeros_like(self._inner)
        for condition, walls in zip(problem.bcs, problem.walls, strict=True):
            self._dirichlet[cells.index(walls)] = isinstance(condition, Dirichlet)
        fluxes.width.set(width := self._widths())
        self._thin = width.max(axis=1) > coercivity.THIN * width.min(axis=1)
        self._beta1 = method.beta1_on(cells.element) * (
            self._taper() if method.beta0 is None else 1
        )
        self.interfaces = Interfaces(problem, fluxes.inward)
        self._known: list[tuple[np.ndarray, np.ndarray]] = []
        if not is_zero(problem.diffusivity):
            self.suit(problem.diffusivity)

    def suit(self, diffusivity: Any) -> None:
        """From now on, choose the penalty for this A."""
        problem, cells, points = self._problem, self._cells, self._rule
        fluxes = self._fluxes.with_diffusivity(diffusivity)
        v, a = fd.TestFunction(cells.space), fluxes.cell_diffusivity
        a = a if a.ufl_shape else a * ufl.Identity(cells.shapes.dim)
        delta, weights = fluxes.diffusive_weights
        slope, bend = ufl.dot(weights["+"], ufl.grad(v)("+")), fluxes.bend(v, "+")
        parts = [Factors(slope), Factors(bend), delta, Map.MEASURE]
        self._on_faces = problem.sampler(parts, points, True)
        self._in_cells = problem.sampler([a, Map.INVERSE, Map.MEASURE], points)
        self._tensor = problem.sampler([a], points)

    @property
    def beta0(self) -> np.ndarray:
        return self._fluxes.penalty.get() * self._fluxes.width.get()

    def _beyond(self, values: np.ndarray) -> np.ndarray:
        """Collective. For values [owned cell, face], the neighbour's; on walls, the cell's own."""
        cells, field = self._cells, Field(self._cells, self._cells.element.face_count)
        field.owned[:] = values
        faces = cells.frames.face[cells.across[: cells.count]]
        return np.where(
            self._inner, field.exchange()[cells.neighbour[: cells.count], faces], values
        )

    def _widths(self) -> np.ndarray:
        cells = self._cells

        def size(sites: Sites) -> np.ndarray:
            weights = self._rule.weights(sites.on_face)
            sampler = self._problem.sampler([Map.MEASURE], self._rule, sites.on_face)
            return np.concatenate([measure @ weights for _, (measure,) in sampler.chunks(sites)])

        own = size(cells.volumes())[:, None] / size(cells.faces()).reshape(self._inner.shape)
        other = self._beyond(own)
        return (own + other) / 2 if self._method.variant == "normal" else np.minimum(own, other)

    def _taper(self) -> np.ndarray:
        cells = self._cells
        chunks = self._problem.sampler([Map.MEASURE], cells.element.vertices).chunks(
            cells.volumes()
        )
        own = np.concatenate([coercivity.beta1_factor(corners) for _, (corners,) in chunks])
        sampler = self._problem.sampler([Map.INVERSE, Map.OUTWARD], cells.element.nodes, True)
        skew = np.concatenate(
            [
                coercivity.beta1_skew_factor(cells.element, *values)
                for _, values in sampler.chunks(cells.faces())
            ]
        )
        own = np.minimum(own[:, None], skew.reshape(self._inner.shape))
        return np.minimum(own, self._beyond(own))

    def find_interfaces(self) -> bool:
        """Collective. Switch the β1 term off between materials; say whether that changed it."""
        between, width = self.interfaces.find(), self._fluxes.width.get()
        self._exposed = between.any(axis=1) | self._thin
        changed = self._fluxes.curvature.set(self._beta1 * width * (self._inner & ~between))
        if changed:
            self._known = []
        return changed

    def _shares(self, states: np.ndarray, time: Any) -> np.ndarray:
        """Collective. The largest `coercivity.needed_shares` over the states."""
        problem, cells = self._problem, self._cells
        smallest, used = np.zeros((2, cells.count)), []
        # The shares' margin covers a small change in a scalar, but not in a nearly singular tensor.
        near = 1e-10 if problem.diffusivity.ufl_shape else 2e-3
        for state in states if depends_on(problem.diffusivity, problem.u) else states[:1]:
            # The share does not change when A is multiplied by a number, as A(u) often is.
            shape = self._shape(state, time)
            if shape is None:
                continue
            same = (k for k in self._known if not cells.any(abs(k[0] - shape) > near * abs(shape)))
            used.append(entry := next(same, None) or (shape, self._smallest(state, time)))
            self._known.append(entry)
            smallest = np.maximum(smallest, entry[1])
        self._known = list({id(entry): entry for entry in used}.values()) or self._known
        return smallest

    def _simplify(self, exact: np.ndarray, taken: np.ndarray) -> bool:
        """Collective. Rid cells of what makes their exact share large; say whether any changed."""
        staircase = self._fluxes.staircase
        may_be_cut = depends_on(self._fluxes.cell_diffusivity, staircase.function)
        most = coercivity.MOST_SHARE_IF_CUT * self._cells.element.least_beta0
        if may_be_cut and staircase.add(exact > most):
            return True
        if self._method.beta0 is not None:
            return False
        # With a turning A, most of it comes from the β1 term.
        own = self._beta1 * ~(self._exposed & (exact > taken))[:, None]
        before, self._beta1 = self._beta1, np.minimum(own, self._beyond(own))
        return self._cells.any(before != self._beta1)

    def choose(self, states: np.ndarray, time: Any = None) -> Changes:
        """Collective. Set the penalty for A at the given states; return what that changed."""
        problem, cells, fluxes, beta0 = self._problem, self._cells, self._fluxes, self._method.beta0
        if is_zero(problem.diffusivity):
            return Changes()
        smallest, changed = self._shares(states, time), []
        while self._simplify(*smallest):
            self.find_interfaces()
            self._known, changed = [], [fluxes.staircase.function, fluxes.curvature.function]
            smallest = self._shares(states, time)
        most = coercivity.MOST_SHARE_IF_EXPOSED * coercivity.growth(cells.element)
        exact = np.minimum(smallest[0], most)
        smallest[1] = np.maximum(smallest[1], exact * self._exposed)
        share = coercivity.default_share(cells.element, smallest[1])
        share = np.broadcast_to(share[:, None], self._inner.shape)
        on_facets = beta0 or np.maximum(share + self._beyond(share), cells.element.least_beta0)
        on_walls = np.maximum(coercivity.WALL_SHARES * share, 2 * (beta0 or 0))
        # Thin cells may have slowly growing modes with anything less than the exact share.
        wanted, held = np.where(self._thin, *smallest), beta0 / 2 if beta0 else share[:, 0]
        self.enough = 2 * cells.max(wanted)
        self.short = cells.any(wanted > held)
        self.assured = not cells.any(smallest[0] > held)
        chosen = np.where(self._inner, on_facets, on_walls * self._dirichlet)
        changed += [fluxes.penalty.function] * fluxes.penalty.set(chosen / fluxes.width.get())
        return Changes(changed)

    def _shape(self, state: float, time: Any) -> np.ndarray | None:
        """A number for each cell that tells tensors apart up to one factor; None if A is 0."""
        cells, parts = self._cells, []
        for _, (a,) in self._tensor.chunks(self._tensor.enough(cells.volumes()), state, time):
            mix = 1 + np.random.default_rng(0).random((*a.shape[:2], a.shape[-1]))
            parts.append(np.einsum("ijcq,ijq->c", a, mix + 8 * np.eye(len(a))[:, :, None]))
        shape = np.concatenate(parts)
        largest, valid = cells.max(shape), not cells.any(~(shape >= 0))
        return shape / largest if valid and 0 < largest < np.inf else None

    def _smallest(self, state: float, time: Any) -> np.ndarray:
        cells, rule, element = self._cells, self._rule, self._cells.element
        slopes = np.array([element.basis(rule.in_cell, order) for order in element.gradient])
        products = np.einsum("q,aqi,bqj->abqij", rule.cell_weights, slopes, slopes)
        tangents, *ends = element.edges
        on_edges = np.einsum("ea,eb,abqij->eqij", tangents, tangents, products)
        frames = cells.frames
        traces = np.array(  # [face, point, order, node]
            [
                [
                    element.basis(rule.on_face[frames.kind[frame]], orders)[:, to_own]
                    for orders in Factors.orders(cells.dim)
                ]
                for frame, to_own in zip(
                    frames.of_face, element.node_orders[frames.inverse[frames.of_face]], strict=True
                )
            ]
        ).swapaxes(1, 2)

        width, curvature = self._fluxes.width.get(), self._fluxes.curvature.get()
        slope = (1 + self._method.correction) * np.where(self._inner, 1.0, 2.0)
        counts = width / 4 * (self._inner + self._dirichlet / coercivity.WALL_SHARES)
        floor = coercivity.lowest_of_interest(self._method.beta0)
        result, volumes, step = np.empty((2, cells.count)), cells.volumes(), 8192 // cells.nodes
        with self._in_cells.loaded() as in_cells, self._on_faces.loaded() as on_faces:
            for start in range(0, cells.count, step):
                rows = slice(start, start + step)
                a, inverse, volume = in_cells(volumes[rows], state, time)
                metric = np.einsum(
                    "aicq,ibcq->cabq", inverse, np.einsum("ijcq,bjcq->ibcq", a, inverse)
                )
                metric *= volume[:, None, None]
                energy = np.tensordot(metric, products, 3)
                size = np.trace(a) / np.maximum(np.trace(a).sum(axis=1, keepdims=True), 1e-300)
                along = abs(
                    np.einsum("eab,cabq->ceq", ends[0][:, :, None] * ends[1][:, None], metric)
                )
                extra = np.tensordot(along.sum(axis=2)[:, :, None] * size[:, None], on_edges, 2)
                faces = cells.both_sides(volumes.cells[0, rows])
                first, second, delta, area = (
                    part.reshape(*part.shape[:-2], len(volume), element.face_count, -1)
                    for part in on_faces(faces, state, time)
                )
                delta = np.maximum(
                    delta, 1e-14 * abs(a).max(axis=(0, 1, 3))[:, None, None] + 1e-300
                )
                factors = slope[rows, :, None] * first - curvature[rows, :, None] * second
                factors *= np.sqrt(counts[rows, :, None] * area * rule.weights(on_face=True))
                g = (factors / np.sqrt(delta)).transpose(2, 3, 1, 0) @ traces
                g = np.nan_to_num(g.reshape(-1, len(volume), cells.nodes).swapaxes(0, 1))
                result[:, rows] = coercivity.needed_shares(
                    g.swapaxes(1, 2) @ g, energy, element.relaxation * extra, floor
                )
        return result
