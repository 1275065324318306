"""The width, the penalty and the β1 factor of each facet."""

import numpy as np

from .._types import Expr
from ..mesh.cells import Field, Sites
from ..pointwise.dependencies import Changes, depends_on, is_zero
from ..pointwise.sampler import Map
from ..problem.conditions import Dirichlet
from ..problem.problem import ConvectionDiffusionProblem
from . import coercivity
from .ddg import DDG
from .fluxes import Fluxes
from .materials import Interfaces
from .trace_inequality import TraceInequality

#: Shares are used again while A keeps its shape to this part. Their margin covers a small change
#: in a scalar, but not in a nearly singular tensor.
_SAME_SCALAR = 2e-3
_SAME_TENSOR = 1e-10
#: With this on its diagonal, a matrix of entries from 1 to 2 is positive definite up to 3D.
_DIAGONAL = 8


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
        cells = problem.cells
        self._problem = problem
        self._method = method
        self._fluxes = fluxes
        self._cells = cells
        self._rule = method.rule(cells.element)
        self.assured = True
        self.short = False
        self.enough = 0.0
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
        #: Pairs of a shape of A and the shares that it needs.
        self._known: list[tuple[np.ndarray, np.ndarray]] = []
        if not is_zero(problem.diffusivity):
            self.suit(problem.diffusivity)

    def suit(self, diffusivity: Expr) -> None:
        """From now on, choose the penalty for this A."""
        fluxes = self._fluxes.with_diffusivity(diffusivity)
        self._inequality = TraceInequality(self._problem, self._rule, fluxes)
        self._tensor = self._problem.sampler([self._inequality.tensor], self._rule)

    @property
    def beta0(self) -> np.ndarray:
        return self._fluxes.penalty.get() * self._fluxes.width.get()

    def _beyond(self, values: np.ndarray) -> np.ndarray:
        """Collective. For values [owned cell, face], the neighbour's; on walls, the cell's own."""
        cells = self._cells
        field = Field(cells, cells.element.face_count)
        field.owned[:] = values
        faces = cells.frames.face[cells.across[: cells.count]]
        return np.where(
            self._inner, field.exchange()[cells.neighbour[: cells.count], faces], values
        )

    def _widths(self) -> np.ndarray:
        """Collective. h on each face, from the two cells' volumes over its area."""
        cells = self._cells

        def size(sites: Sites) -> np.ndarray:
            weights = self._rule.weights(sites.on_face)
            sampler = self._problem.sampler([Map.MEASURE], self._rule, sites.on_face)
            return np.concatenate([measure @ weights for _, (measure,) in sampler.chunks(sites)])

        own = size(cells.volumes())[:, None] / size(cells.faces()).reshape(self._inner.shape)
        other = self._beyond(own)
        return (own + other) / 2 if self._method.variant == "normal" else np.minimum(own, other)

    def _taper(self) -> np.ndarray:
        """Collective. The part of β1 that each face keeps, which is less on distorted cells."""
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
        between = self.interfaces.find()
        width = self._fluxes.width.get()
        self._exposed = between.any(axis=1) | self._thin
        changed = self._fluxes.curvature.set(self._beta1 * width * (self._inner & ~between))
        if changed:
            self._known = []
        return changed

    def _shares(self, levels: np.ndarray, time: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Collective. Each cell's exact and relaxed share, at the worst of these values of u."""
        problem = self._problem
        cells = self._cells
        shares = np.zeros((2, cells.count))
        used = []
        near = _SAME_TENSOR if problem.diffusivity.ufl_shape else _SAME_SCALAR
        for level in levels if depends_on(problem.diffusivity, problem.u) else levels[:1]:
            # The share does not change when A is multiplied by a number, as A(u) often is.
            shape = self._shape(level, time)
            if shape is None:
                continue
            same = (k for k in self._known if not cells.any(abs(k[0] - shape) > near * abs(shape)))
            entry = next(same, None) or (shape, self._needed_shares(level, time))
            used.append(entry)
            self._known.append(entry)
            shares = np.maximum(shares, entry[1])
        self._known = list({id(entry): entry for entry in used}.values()) or self._known
        return shares[0], shares[1]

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
        before = self._beta1
        self._beta1 = np.minimum(own, self._beyond(own))
        return self._cells.any(before != self._beta1)

    def choose(self, levels: np.ndarray, time: float | None = None) -> Changes:
        """Collective. Set the penalty for A at these values of u; return what that changed."""
        if is_zero(self._problem.diffusivity):
            return Changes()
        cells = self._cells
        fluxes = self._fluxes
        beta0 = self._method.beta0
        changed = []
        exact, relaxed = self._shares(levels, time)
        while self._simplify(exact, relaxed):
            self.find_interfaces()
            self._known = []
            changed = [fluxes.staircase.function, fluxes.curvature.function]
            exact, relaxed = self._shares(levels, time)
        most = coercivity.MOST_SHARE_IF_EXPOSED * coercivity.growth(cells.element)
        relaxed = np.maximum(relaxed, np.minimum(exact, most) * self._exposed)
        share = coercivity.default_share(cells.element, relaxed)
        share = np.broadcast_to(share[:, None], self._inner.shape)
        on_facets = beta0 or np.maximum(share + self._beyond(share), cells.element.least_beta0)
        on_walls = np.maximum(coercivity.WALL_SHARES * share, 2 * (beta0 or 0))
        # Thin cells may have slowly growing modes with anything less than the exact share.
        wanted = np.where(self._thin, exact, relaxed)
        held = beta0 / 2 if beta0 else share[:, 0]
        self.enough = 2 * cells.max(wanted)
        self.short = cells.any(wanted > held)
        self.assured = not cells.any(exact > held)
        chosen = np.where(self._inner, on_facets, on_walls * self._dirichlet)
        changed += [fluxes.penalty.function] * fluxes.penalty.set(chosen / fluxes.width.get())
        return Changes(changed)

    def _shape(self, level: float, time: float | None) -> np.ndarray | None:
        """A number for each cell that tells tensors apart up to one factor; None if A is 0."""
        cells = self._cells
        parts = []
        for _, (a,) in self._tensor.chunks(self._tensor.enough(cells.volumes()), level, time):
            mix = 1 + np.random.default_rng(0).random((*a.shape[:2], a.shape[-1]))
            mix += _DIAGONAL * np.eye(len(a))[:, :, None]
            parts.append(np.einsum("ijcq,ijq->c", a, mix))
        shape = np.concatenate(parts)
        largest = cells.max(shape)
        valid = not cells.any(~(shape >= 0))
        return shape / largest if valid and 0 < largest < np.inf else None

    def _needed_shares(self, level: float, time: float | None) -> np.ndarray:
        """The exact and the relaxed share that each cell needs, for A at one value of u."""
        counted = self._inner + self._dirichlet / coercivity.WALL_SHARES
        return self._inequality.needed_shares(
            level,
            time,
            slope=(1 + self._method.correction) * np.where(self._inner, 1.0, 2.0),
            curvature=self._fluxes.curvature.get(),
            weight=self._fluxes.width.get() / 4 * counted,
            floor=coercivity.lowest_of_interest(self._method.beta0),
        )
