"""The width, the penalty and the β1 factor of each facet."""

import functools
from typing import Any

import numpy as np

from .._types import Expr
from ..mesh.cells import Field, Sites
from ..pointwise.dependencies import Changes, depends_on, is_zero
from ..pointwise.sampler import Map, over_points
from ..problem.conditions import Dirichlet
from ..problem.problem import ConvectionDiffusionProblem
from . import coercivity
from .ddg import DDG
from .fluxes import Fluxes
from .likeness import Likeness
from .materials import Interfaces
from .trace_inequality import TraceInequality

#: Shares from a checkpoint may differ by this part from the present ones: within their margin.
_MOST_DRIFT = 0.04
#: A shape of A, as `Likeness` gives it, and the shares that it needs.
_Entry = tuple[np.ndarray, np.ndarray]


class Penalty:
    """Fills in the facet fields of `fluxes`.

    Attributes
    ----------
    beta0 : array [owned cell, face]
        The penalty times the facet's width, on Dirichlet walls too.
    in_cells : array [owned cell]
        The β0 that sets each cell's stiffness.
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
        self._known: list[_Entry] = []
        #: Those for which the penalty was last chosen.
        self._chosen_for: list[_Entry] | None = None
        #: Whether A has moved away from the shapes for which the shares were found.
        self._drifted = False
        self._between: np.ndarray | None = None
        self.in_cells = np.full(cells.count, cells.element.least_beta0 / 2)
        if not is_zero(problem.diffusivity):
            self.suit(problem.diffusivity)

    def suit(self, diffusivity: Expr) -> None:
        """From now on, choose the penalty for this A."""
        fluxes = self._fluxes.with_diffusivity(diffusivity)
        self._inequality = TraceInequality(self._problem, self._rule, fluxes)
        exact = self._method.beta0 is not None
        self._likeness = Likeness(self._problem, self._inequality.tensor, self._rule, exact)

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
        element = cells.element
        sampler = self._problem.sampler([Map.MEASURE], element.vertices, then=lambda x: [-x, x])
        least, greatest = sampler.largest(cells.volumes())
        own = coercivity.beta1_factor(-least, greatest)
        passed = functools.partial(coercivity.cells_passed, element)
        sampler = self._problem.sampler([Map.INVERSE, Map.OUTWARD], element.nodes, True, passed)
        skew = 1 / np.maximum(sampler.largest(cells.faces())[0], 1)
        own = np.minimum(own[:, None], skew.reshape(self._inner.shape))
        return np.minimum(own, self._beyond(own))

    def drop_beta1(self) -> Changes:
        """Collective. Switch the β1 term off everywhere; return what changed."""
        self._beta1 = 0.0 * self._beta1
        self._between = None
        return Changes([self._fluxes.curvature.function] * self.find_interfaces())

    def find_interfaces(self) -> bool:
        """Collective. Switch the β1 term off between materials; say whether that changed it."""
        between = self.interfaces.find()
        if self._between is not None and not self._cells.any(between != self._between):
            return False
        self._between = between
        self._chosen_for = None
        width = self._fluxes.width.get()
        self._exposed = between.any(axis=1) | self._thin
        changed = self._fluxes.curvature.set(self._beta1 * width * (self._inner & ~between))
        if changed:
            self._known = []
        return changed

    def _entries(self, levels: np.ndarray, time: float | None) -> list[_Entry]:
        """Collective. One for each shape that A takes at these values of u."""
        problem = self._problem
        likeness = self._likeness
        self._drifted = False
        used: dict[int, _Entry] = {}
        levels = levels if depends_on(problem.diffusivity, problem.u) else levels[:1]
        for level, shape in zip(levels, likeness.shapes(levels, time), strict=True):
            if shape is None:
                continue
            same = (entry for entry in self._known if likeness.alike(entry[0], shape))
            entry = next(same, None) or (shape, self._needed_shares(level, time))
            self._drifted |= not likeness.same(entry[0], shape)
            used[id(entry)] = entry
            self._known.append(entry)
        self._known = list(used.values()) or self._known
        return list(used.values())

    def _worst(self, entries: list[_Entry]) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's exact and relaxed share."""
        shares = np.max([np.zeros((2, self._cells.count)), *[each for _, each in entries]], axis=0)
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
        entries = self._entries(levels, time)
        if self._chosen_for is not None and {*map(id, entries)} == {*map(id, self._chosen_for)}:
            return Changes()
        exact, relaxed = self._worst(entries)
        while self._simplify(exact, relaxed):
            self._between = None
            self.find_interfaces()
            self._known = []
            changed = [fluxes.staircase.function, fluxes.curvature.function]
            entries = self._entries(levels, time)
            exact, relaxed = self._worst(entries)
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
        # A wall's penalty is three times a facet's, for the same shares.
        each = np.where(self._inner, chosen, chosen / 3)
        # With a smaller penalty, the other diffusive terms set the rate.
        self.in_cells = over_points(np.maximum, each).clip(cells.element.least_beta0 / 2)
        self._chosen_for = entries
        return Changes(changed)

    def memory(self) -> dict[str, Any]:
        """What a restart needs. It finds the same shares by itself unless A has drifted."""
        return {
            str(number): {
                str(k): Field.of(self._cells, row) for k, row in enumerate([*shares, *shape])
            }
            for number, (shape, shares) in enumerate(self._known if self._drifted else [])
        }

    def restore(self, memory: dict[str, Any]) -> None:
        """Collective. Take back what `memory` gave, unless the problem now needs other shares."""
        saved = []
        for fields in memory.values():
            rows = np.array([fields[str(k)].owned[:, 0] for k in range(len(fields))])
            shares = rows[:2]
            for shape, present in self._known:
                if not self._cells.any(abs(shares[0] - present[0]) > _MOST_DRIFT * present[0]):
                    saved.append((rows[2:, : shape.shape[1]], shares))
                    break
        self._known = saved or self._known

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
