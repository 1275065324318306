"""The numerical fluxes at a point of a facet or a wall, in UFL."""

import copy
import functools

import firedrake as fd
import ufl
from ufl.algorithms.apply_restrictions import apply_restrictions

from .._types import Expr
from ..pointwise.dependencies import depends_on, derivative, is_linear, is_zero, nodes, substitute
from ..problem.conditions import Condition, Neumann, Outflow, Robin
from ..problem.limits import clip
from ..problem.problem import ConvectionDiffusionProblem
from .ddg import DDG
from .facet_field import FacetField
from .materials import Staircase, may_jump, one_sided

SIDES = ("+", "-")
#: How many interior maxima of |f'| the local Lax–Friedrichs flux can look at.
PEAKS = 3
#: A face takes its material from this part of the cell's width inside. That is far more than the
#: rounding of x, and too little for a smooth coefficient to notice.
_INWARD = 1e-6
#: A(u) counts as resolved while δ is at most so many times the cell's own. A wall is stricter,
#: since no neighbour helps to control the gradient there.
_RESOLVED_ON_FACET = 8
_RESOLVED_ON_WALL = 2
#: A smaller δ is not divided by: it passes nothing, and the quotient might overflow.
_LEAST_DELTA = 1e-100


def _largest(values: list[Expr]) -> Expr:
    return functools.reduce(ufl.max_value, values)


def _restrict(expression: Expr, side: str | None) -> Expr:
    return expression(side) if side else expression


def _upwinding(rises: list[Expr], slopes: list[Expr], speeds: list[Expr], jump: Expr) -> Expr:
    """A bound on ∫ |f'·n| du over the jump, which gives the upwind flux where f·n is monotone.

    A storage law needs it. The largest speed times the jump would be far too stiff for a dry
    cell beside a wet one, and in a saturated soil that speed may be infinite.
    """
    forwards = _largest([ufl.conditional(slope > 0, slope, 0) for slope in slopes])
    backwards = _largest([ufl.conditional(slope < 0, -slope, 0) for slope in slopes])
    size = _largest([abs(rise) for rise in rises]) + 2 * ufl.min_value(forwards, backwards) * abs(
        jump
    )
    size = _largest([size, *(speed * abs(jump) for speed in speeds)])
    return ufl.conditional(jump < 0, -size, size)


class Fluxes:
    """The coefficients as the scheme evaluates them, and the fluxes made from them.

    A `side` is "+" or "-" on a facet and None on a wall; n points out of "+".

    Attributes
    ----------
    limits
        Two `Constant`s to which u is clipped in nonlinear coefficients, or None.
    diffusivity, cell_diffusivity
        A as faces and as cells see it.
    width, penalty, curvature
        h, β0/h and β1 h on each facet.
    peaks, least_speed
        `Constant`s: the states at which |f'| has a maximum, and a floor under the wave speed.
    """

    def __init__(self, problem: ConvectionDiffusionProblem, method: DDG, clip: bool) -> None:
        cells = problem.cells
        self._u = problem.u
        self._companions = problem.companions
        self._method = method
        self._upwind = problem.storage is not None and method.lax_friedrichs == "local"
        self.n = fd.FacetNormal(cells.mesh)
        self._surface = cells.is_surface
        self.limits = (fd.Constant(0.0), fd.Constant(0.0)) if clip else None
        self.width = FacetField(cells)
        self.penalty = FacetField(cells)
        self.curvature = FacetField(cells)
        self.peaks = [fd.Constant(0.0) for _ in range(PEAKS)]
        self.least_speed = fd.Constant(0.0)
        self.staircase = Staircase(cells)
        inward = -_INWARD * self.width.expression * self.n
        self.inward = inward + self.staircase.shift
        self._set_diffusivity(problem.diffusivity)
        self.flux = one_sided(problem.flux, inward, self._u)
        self.velocity = derivative(self.flux, self._u)
        self.linear_flux = is_linear(problem.flux, self._u)
        #: Whether |f'| is largest at an end of every interval.
        self.convex_speed = is_linear(self.velocity, self._u)
        self.layered = may_jump(problem.diffusivity, cells, self._u)
        self._flux_sides = SIDES if may_jump(problem.flux, cells, self._u) else SIDES[:1]

    def with_diffusivity(self, diffusivity: Expr) -> "Fluxes":
        """The fluxes for another A. They share all their data with these."""
        other = copy.copy(self)
        other._set_diffusivity(diffusivity)
        return other

    def _set_diffusivity(self, diffusivity: Expr) -> None:
        self.cell_diffusivity = one_sided(diffusivity, self.staircase.shift, self._u)
        self.diffusivity = one_sided(diffusivity, self.inward, self._u)
        vars(self).pop("diffusive_weights", None)

    def normal(self, side: str | None) -> Expr:
        """The normal that points out of "+". On a surface it turns, to lie in that side's cell."""
        return -self.n("-") if self._surface and side == "-" else _restrict(self.n, side and "+")

    def clip(self, state: Expr) -> Expr:
        if self.limits is None:
            return state
        return clip(state, self.limits)

    def at(self, expression: Expr, state: Expr, side: str | None = None, clip: bool = True) -> Expr:
        """An expression with one side's material, and with u replaced by `state`."""
        state = self.clip(state) if clip else state
        if side is None or not depends_on(expression, self._u):
            return _restrict(substitute(expression, self._u, state), side)
        # `state` may hold both sides' traces, so only the rest of the expression is restricted.
        restricted = apply_restrictions(expression(side))
        return ufl.replace(restricted, {self._u(side): state})

    def nonlinear_clipped(self, expression: Expr) -> Expr:
        """An expression in u, clipped only if it is not linear."""
        return self.at(expression, self._u, clip=not is_linear(expression, self._u))

    def gain(self, expression: Expr) -> Expr:
        """A source or an inflow, evaluated only at values within the bounds unless it is linear.

        Among species it is continued beyond them by odd reflection. That is linear in the formula,
        so a sum that the reactions conserve stays conserved, and a fast one keeps its slope.
        Conditions are decided at the bound: the reflection of a switch would turn the source round.
        """
        companions = self._companions
        if not (companions.nonlinear and self.limits):
            return self.nonlinear_clipped(expression)
        limits = {self._u: self.limits} | {one.function: one.limits for one in companions}
        if not depends_on(expression, *limits):
            return expression
        kept = {ufl.grad(one.function): ufl.grad(one.function) for one in companions if one.varies}
        edge = {w: clip(w, ends) for w, ends in limits.items()}
        mirrored = {w: clip(2 * edge[w] - w, ends) for w, ends in limits.items()}
        tests = [node for node in nodes(expression) if isinstance(node, ufl.classes.Condition)]
        kept |= {test: ufl.replace(test, kept | edge) for test in tests}
        return 2 * ufl.replace(expression, kept | edge) - ufl.replace(expression, kept | mirrored)

    def conormal(self, states: tuple[Expr, Expr], side: str | None) -> Expr:
        """A n for one side's material, averaged over two states."""
        n = self.normal(side)
        if not depends_on(self.diffusivity, self._u):
            return _restrict(self.diffusivity, side) * n
        first, second = (self.at(self.diffusivity, state, side) for state in states)
        return (first + second) / 2 * n

    @functools.cached_property
    def diffusive_weights(self) -> tuple[Expr, dict[str, Expr]]:
        """δ = n·A n on a facet, and for each side the vector that multiplies its gradient.

        Between two materials these are the harmonic mean and the diffusivity-weighted average.
        Each material is taken at both traces, so that a smooth A(u) gives plain averages.
        """
        n = self.n("+")
        traces = self._u("+"), self._u("-")
        if not self.layered:
            conormal = self.conormal(traces, "+")
            return ufl.dot(conormal, n), dict.fromkeys(SIDES, conormal / 2)
        near, far = (self.conormal(traces, side) for side in SIDES)
        a = ufl.max_value(ufl.dot(near, n), 0)
        b = ufl.max_value(ufl.dot(far, self.normal("-")), 0)
        total = ufl.conditional(a + b > 0, a + b, 1)
        return 2 * a * (b / total), {"+": b / total * near, "-": a / total * far}

    def resolved(self, delta: Expr, side: str | None) -> Expr:
        """How much of the terms in a cell's gradient to keep: all, unless A(u) is unresolved.

        A cell controls its gradient only with its own A. Where that is far below the facet's δ, as
        at a front with A = u⁵, those terms would hold up a false ripple, within the bounds. On a
        facet only the correction is cut back, which leaves the means and the theorems as they are.
        """
        u = _restrict(self._u, side)
        n = _restrict(self.n, side)
        slope = ufl.dot(_restrict(ufl.grad(self._u), side), n)
        middle = u - _restrict(self.width.expression, side and "+") / 2 * slope
        # Powers of u are not defined beyond zero. A trace that dips below a bound of zero must not
        # make this jump, or Newton's method finds no solution.
        negative = self.clip(u) < 0
        middle = ufl.conditional(negative, ufl.min_value(middle, 0), ufl.max_value(middle, 0))
        own = ufl.dot(self.at(self.diffusivity, middle, side) * n, n)
        if side is None:
            own = ufl.min_value(own, ufl.dot(self.at(self.diffusivity, u) * n, n))
        allowed = _RESOLVED_ON_FACET if side else _RESOLVED_ON_WALL
        lack = ufl.max_value(delta - allowed * ufl.max_value(own, 0), 0)
        return 1 - (lack / ufl.conditional(delta > _LEAST_DELTA, delta, 1)) ** 2

    def bend(self, w: Expr, side: str) -> Expr:
        """One side's part of the jump in second derivatives."""
        delta, weights = self.diffusive_weights
        return self.across(ufl.grad(ufl.grad(w))(side), side, delta, weights["+"] + weights["-"])

    def across(self, hessian: Expr, side: str, delta: Expr, conormal: Expr) -> Expr:
        """A Hessian between the normal and the conormal.

        The two sides of a surface share no conormal, so there δ n stands in, as in the paper.
        """
        n = self.normal(side)
        left = delta * n if self._method.variant == "normal" or self._surface else conormal
        return ufl.dot(left, hessian * n)

    def convective(self, inside: Expr, outside: Expr, sides: tuple[str | None, str | None]) -> Expr:
        """The Lax–Friedrichs flux out of the first side."""
        materials = self._flux_sides if sides[0] else (None,)

        def normal(vector: Expr, state: Expr, side: str | None) -> Expr:
            side = side if side in materials else materials[0]
            value = self.at(vector, state, side, clip=not self.linear_flux)
            return ufl.dot(value, self.normal(side))

        mean = (normal(self.flux, inside, sides[0]) + normal(self.flux, outside, sides[1])) / 2
        if is_zero(self.velocity):
            return mean
        speeds = []
        states = [inside] if self.linear_flux else [inside, outside]
        if self._method.lax_friedrichs == "global" or not self.convex_speed:
            speeds.append(self.least_speed)
        if not self.convex_speed:
            low = ufl.min_value(inside, outside)
            high = ufl.max_value(inside, outside)
            states += [ufl.min_value(ufl.max_value(peak, low), high) for peak in self.peaks]
        if self._upwind and not self.linear_flux:
            rises = [
                normal(self.flux, outside, s) - normal(self.flux, inside, s) for s in materials
            ]
            slopes = [normal(self.velocity, w, side) for w in states for side in materials]
            return mean - _upwinding(rises, slopes, speeds, outside - inside) / 2
        if self._method.lax_friedrichs == "local":
            speeds += [abs(normal(self.velocity, w, side)) for w in states for side in materials]
        return mean - _largest(speeds) / 2 * (outside - inside)

    def inflow(self, condition: Condition, clip: bool = True) -> Expr:
        """(A ∇u − f)·n on a Neumann, Robin or outflow wall."""

        def value(expression: Expr) -> Expr:
            return self.nonlinear_clipped(expression) if clip else expression

        if isinstance(condition, Neumann):
            return self.gain(condition.inflow) if clip else condition.inflow
        if isinstance(condition, Robin):
            coefficient = self.at(condition.coefficient, self._u, clip=clip)
            return coefficient * (condition.ambient - self._u)
        assert isinstance(condition, Outflow)
        leaving = ufl.dot(value(self.flux), self.n)
        if is_zero(self.velocity):
            return -leaving
        speed = ufl.dot(self.at(self.velocity, self._u, clip=clip), self.n)
        # A nonlinear flux may go on leaving where its speed is zero, or rounds to below zero.
        outward = speed >= 0 if self.linear_flux else ufl.Or(speed >= 0, leaving > 0)
        return -ufl.conditional(outward, 1, 0) * leaving
