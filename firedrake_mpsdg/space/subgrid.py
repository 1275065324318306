"""Sources and wall data with features that a cell's quadrature points miss.

In such a cell the formula gives way to its projection, found by adaptive quadrature and scaled
into the formula's own range. So it delivers its true mass, and keeps its sign.
"""

import firedrake as fd
import numpy as np
import ufl

from .._types import Expr, Function
from ..errors import warn
from ..mesh.cells import Sites
from ..pointwise.adaptive import Refinement, Refiner, may_hide_features
from ..pointwise.dependencies import Changes, depends_on, inputs
from ..pointwise.sampler import Sampler
from ..pointwise.separation import is_placed, separated
from ..pointwise.wall_fields import on_face_at_hand
from ..problem.limits import EMPTY, Limits
from ..problem.problem import ConvectionDiffusionProblem

#: A formula is replaced if the points miss this part of its mass.
_MATTERS = 1e-5
#: One that moves has to be integrated again at each stage, which is dear, so more must be missed.
_MATTERS_IF_MOVING = 1e-3
#: Each part is integrated to this part of what matters, so that its error does not decide.
_ACCURACY = 1e-2
#: A site keeps the formula itself if it misses less than this part of what matters.
_SITE_SHARE = 1e-3
#: A formula that moves is looked at again when the run has become this much longer.
_LOOK_AGAIN = 1 / 32
#: Features that the search gave up on deserve a warning if they may hold this part of the mass.
_MOST_UNSEEN = 0.1


class _Part:
    """A formula in x, or in x and t, that multiplies a `factor` in u and t."""

    def __init__(
        self, problem: ConvectionDiffusionProblem, factor: Expr, formula: Expr, sites: Sites
    ) -> None:
        self._cells = problem.cells
        self._sites = sites
        self.factor = factor
        self.formula = formula
        self.moves = depends_on(formula, problem.t)
        self.inputs = inputs(formula, besides=[problem.t])
        #: One for each kind of site, with those sites; none if there is nothing to search for.
        self.refiners = [
            (Refiner(problem.cells, formula, kind, time=problem.t), kind, own)
            for kind, own in problem.cells.by_kind(sites).items()
            if may_hide_features(formula, problem.u) and problem.cells.any(len(own))
        ]
        #: Which sites are replaced, and by what; empty until any is.
        self.functions: list[Function] = []
        #: The range of the formula in the sites that were last cut up.
        self.range = EMPTY

    @property
    def expression(self) -> Expr:
        if not self.functions:
            return self.formula
        replaced, projection = (
            on_face_at_hand(self._cells, function) if self._sites.on_face else function[0]
            for function in self.functions
        )
        return ufl.conditional(replaced > 0, projection, self.formula)

    def activate(self) -> None:
        cells = self._cells
        width = cells.element.face_count if self._sites.on_face else 1
        self.functions = [
            fd.Function(fd.VectorFunctionSpace(cells.mesh, space.ufl_element(), dim=width))
            for space in (cells.constants, cells.space)
        ]

    def integrate(self, time: float, name: str | None, means_only: bool) -> None:
        """Collective. Look for features, and project the formula where there are any."""
        cells = self._cells
        matters = _MATTERS_IF_MOVING if self.moves else _MATTERS
        found = {
            kind: refiner.refine(sites, _ACCURACY * matters, 0.0, time)
            for refiner, kind, sites in self.refiners
        }
        size = sum(own.size for own in found.values())
        for own in found.values():
            if name and cells.sum(own.unseen.sum()) > _MOST_UNSEEN * size:
                where = cells.locate_largest(own.sites, own.unseen)
                warn(
                    f"{name} has more fine features than could be integrated, as in {where}, so "
                    "its mass may be wrong. Refine the mesh, or give its cell means as a DG0 "
                    "Function."
                )
        missed = sum(abs(own.missed).sum() for own in found.values())
        if not self.functions and cells.sum(missed) > matters * size:
            self.activate()
        if self.functions:
            self.range = EMPTY
            self.functions[0].dat.data[:] = 0
            for kind, own in found.items():
                self.range |= cells.min(own.parts.values), cells.max(own.parts.values)
                # The search takes NaN for zero. Such sites keep the formula, so that a step fails.
                wanted = own.finite & (abs(own.missed) > _SITE_SHARE * matters * size)
                self._project(own, kind, wanted, means_only)

    def _project(
        self, found: Refinement, kind: int | None, wanted: np.ndarray, means_only: bool
    ) -> None:
        """Replace the formula in the `wanted` sites by its projection, scaled into its range."""
        cells = self._cells
        weights = found.moments(found.whole)[wanted]
        values = found.projection()[wanted]
        low, high = (end[wanted, None] for end in found.extremes(found.parts.values))
        mean = (values * weights).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        low, high = np.minimum(low, mean), np.maximum(high, mean)
        # The scheme takes the projection at the points of its rule.
        at_points = values @ cells.element.site_basis(kind).T
        reach = at_points - mean
        room = at_points.clip(low, high) - mean
        theta = np.divide(room, reach, out=np.ones_like(reach), where=room != reach)
        scale = 0.0 if means_only else theta.min(axis=1, keepdims=True)
        values = mean + scale * (values - mean)
        if cells.element.is_collocated(cells.element.rule):
            values = values.clip(low, high)

        sites = found.sites[wanted]
        numbers = sites.cells[0]
        frames = sites.frames[0]
        column = cells.element_faces(numbers, frames) if sites.on_face else np.zeros_like(numbers)
        replaced, projection = (function.dat.data for function in self.functions)
        replaced.reshape(cells.count, *self.functions[0].ufl_shape)[numbers, column] = 1
        # A wall's values are the same all the way across its cell.
        values = values if kind is None else values @ cells.element.extension(kind).T
        nodes = numbers[:, None] * cells.nodes + cells.element.node_orders[frames]
        projection.reshape(-1, *self.functions[1].ufl_shape)[nodes, column[:, None]] = values


class Subgrid:
    """An expression on cells or walls, with its unresolved parts replaced. Call `follow` first.

    Parameters
    ----------
    name
        What to call it in a warning; None for no warnings.
    means_only
        Whether to replace them by their means alone.
    """

    def __init__(
        self,
        problem: ConvectionDiffusionProblem,
        name: str | None,
        expression: Expr,
        sites: Sites,
        means_only: bool = False,
    ) -> None:
        u, t = problem.u, problem.t
        self.given = expression
        self._name = name
        self._means_only = means_only
        self._problem = problem
        self._sites = sites
        self._parts: list[_Part] = []
        self._samplers: dict[tuple[bool, ...], Sampler] = {}
        #: Whether a feature in x is so entwined with u that it cannot be projected.
        self.entwined = False
        cells = problem.cells
        are_points = sites.on_face and cells.dim == 1
        if may_hide_features(expression, u) and not are_points and cells.any(len(sites)):
            for in_u, rest in _apart(expression, [u, *problem.companions.functions]):
                self.entwined |= may_hide_features(in_u, u)
                for in_t, formula in separated(rest, t, u):
                    if is_placed(in_t, u):
                        in_t, formula = _moving(in_t * formula, u)
                    self._parts.append(_Part(problem, in_u * in_t, formula, sites))
        self._searched = [part for part in self._parts if part.refiners]
        self._first = np.nan  # the time of the first search
        self._looked = np.nan  # that of the last search for features that move
        self._time = np.nan  # the time for which the moving parts hold

    @property
    def expression(self) -> Expr:
        if not any(self.active):
            return self.given
        return sum(part.factor * part.expression for part in self._parts)

    @property
    def active(self) -> list[bool]:
        """Which parts are replaced anywhere. When that changes, so does `expression`."""
        return [bool(part.functions) for part in self._searched]

    @property
    def moves(self) -> bool:
        """Whether `at_time` has anything to do."""
        return any(part.moves and part.functions for part in self._searched)

    @property
    def may_move(self) -> bool:
        """Whether `follow` should be called at every step."""
        return any(part.moves for part in self._searched)

    def follow(self, changes: Changes, time: float) -> Changes:
        """Collective. Integrate the parts that may have changed; return what that changes."""
        fresh = np.isnan(self._first)
        if fresh:
            self._first = time
        # Written with `not`, this is also true while `_looked` is NaN.
        due = not abs(time - self._looked) <= _LOOK_AGAIN * abs(time - self._first)
        if due:
            self._looked = time
        stale = [
            part
            for part in self._searched
            if fresh or changes.touch(part.inputs) or (due and part.moves and not part.functions)
        ]
        if stale:
            self._time = np.nan
        return self._integrate(stale, time)

    def at_time(self, time: float) -> Changes:
        """Collective. Bring the parts that move to this time; return what that changes."""
        moved = time != self._time
        self._time = time
        parts = [part for part in self._searched if moved and part.moves and part.functions]
        return self._integrate(parts, time)

    def narrow_range(self, times: np.ndarray) -> Limits:
        """Collective. Values that the narrow features of an expression in x and t take."""
        active = tuple(self.active)
        cells = self._problem.cells
        if not any(active):
            return EMPTY
        self.at_time(float(np.max(times)))
        if [part.factor for part in self._parts] == [ufl.as_ufl(1)]:
            return self._parts[0].range
        if active not in self._samplers:
            self._samplers[active] = self._problem.sampler(
                [self.expression], cells.element.nodes, self._sites.on_face
            )
        (values,) = self._samplers[active](self._sites, time=times)
        return Limits(cells.min(values), cells.max(values))

    def _integrate(self, parts: list[_Part], time: float) -> Changes:
        for part in parts:
            part.integrate(time, self._name, self._means_only)
        return Changes(function for part in parts for function in part.functions)

    def memory(self) -> list[float]:
        """What a restart needs."""
        return [self._first, self._looked, *map(float, self.active)]

    def restore(self, memory: list[float]) -> Changes:
        """Collective. Take back what `memory` gave, unless the problem has changed."""
        if len(memory) != 2 + len(self._searched):
            return Changes()
        self._first, self._looked, *active = memory
        pairs = zip(self._searched, active, strict=True)
        missing = [part for part, was in pairs if was and not part.functions]
        for part in missing:
            part.activate()
        return self._integrate(missing, self._looked)


def _apart(expression: Expr, unknowns: list[Expr]) -> list[tuple[Expr, Expr]]:
    """Pairs (a, B) whose products add up to `expression`, with B free of all the unknowns."""
    first, *others = unknowns
    pairs = separated(expression, first, first)
    if not others:
        return pairs
    return [(a * b, rest) for a, part in pairs for b, rest in _apart(part, others)]


def _moving(product: Expr, u: Function) -> tuple[Expr, Expr]:
    """Split a product into its factors in t alone, which may hide it for a while, and the rest."""
    if not is_placed(product, u):
        return product, ufl.as_ufl(1)
    if not isinstance(product, ufl.classes.Product):
        return ufl.as_ufl(1), product
    (a, p), (b, q) = (_moving(factor, u) for factor in product.ufl_operands)
    return a * b, p * q
