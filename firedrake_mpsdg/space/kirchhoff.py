"""The diffusive terms for an A that jumps in u, vanishes over a range of u, or is very steep.

They also serve where a wall wets a dry medium.

With A = Σ a(u) B(x), each term is the linear scheme for B, applied to the polynomial through
K(u) = ∫ a du at the nodes. The mass matrix is diagonal there, so the linear scheme's energy
estimate carries over. Where a varies in space too, K is that of the point at hand.
"""

import functools
import math

import ufl
from ufl import dot

from .._types import Expr
from ..pointwise.dependencies import Changes, depends_on
from ..pointwise.interpolant import Interpolant
from ..pointwise.separation import separated
from ..problem.limits import Limits
from ..problem.problem import ConvectionDiffusionProblem
from .ddg import DDG
from .fluxes import SIDES, Fluxes
from .materials import one_sided
from .potential import Potential, antiderivative, integral
from .wetting import WettingWalls


class Kirchhoff:
    """Watches A, and gives the terms that replace the paper's once they are needed.

    Attributes
    ----------
    possible : bool
        Whether A depends on u.
    active : bool
        Whether any range of u so far has needed them.
    """

    def __init__(self, problem: ConvectionDiffusionProblem, method: DDG, fluxes: Fluxes) -> None:
        self._problem = problem
        self._method = method
        self._fluxes = fluxes
        self.possible = depends_on(problem.diffusivity, problem.u)
        self.active = False
        self._pairs = separated(problem.diffusivity, problem.u, problem.u) if self.possible else []
        self._potentials = [Potential(problem, factor) for factor, _ in self._pairs]
        self._walls = WettingWalls(problem, fluxes) if self.possible else None
        self._wetted = False

    @property
    def peaks(self) -> list[float]:
        """The states at which A may be largest, which even samples of u can miss."""
        return [potential.peak for potential in self._potentials if self.active]

    @property
    def peak_width(self) -> float:
        """The width in u of the narrowest of those peaks."""
        widths = [potential.peak_width for potential in self._potentials if self.active]
        return min(widths, default=math.inf)

    @property
    def jumps(self) -> list[float]:
        """The states at which A jumps."""
        return [float(jump) for potential in self._potentials for jump in potential.jumps]

    def examine(self, valid_range: Limits, time: float) -> bool:
        """Collective. Whether the paper's flux would be wrong for u in `valid_range`."""
        for potential in self._potentials:
            potential.examine(valid_range, time)
        return any(potential.needed for potential in self._potentials)

    def becomes_needed(self, time: float) -> bool:
        """Collective. Whether a wall's value at this time calls for these terms; `fit` next."""
        if self.active or not self._walls:
            return False
        self._wetted = self._wetted or self._walls.found(time)
        return self._wetted

    def fit(self, valid_range: Limits, time: float) -> tuple[bool, Changes]:
        """Collective. Whether the forms must be made anew, and what else has changed in them."""
        if self._walls and not self.active:
            self._walls.examine(valid_range, time)
        anew = (self.examine(valid_range, time) or self.becomes_needed(time)) and not self.active
        self.active |= anew
        changes = Changes()
        for potential in self._potentials if self.active else []:
            edges = potential.edges
            changes |= potential.fit()
            anew |= potential.edges is not edges
        return anew, changes

    def for_penalty(self) -> Expr:
        """The diffusivity that the penalty must suit."""
        pairs = zip(self._potentials, self._pairs, strict=True)
        terms = [potential.for_penalty() * part for potential, (_, part) in pairs]
        return sum(terms[1:], terms[0])

    def _terms(self, shift: Expr) -> list[tuple[Expr, Expr, Expr]]:
        """K(u), B, and K over the whole range for each term, with the material `shift` away."""
        u = self._problem.u
        t = self._problem.t
        terms = []
        for (factor, part), fitted in zip(self._pairs, self._potentials, strict=True):
            factor = one_sided(factor, shift, u)
            whole = integral(factor, u, t, fitted.edges, fitted.edges[-1])
            terms.append(
                (antiderivative(factor, u, t, fitted.edges), one_sided(part, shift, u), whole)
            )
        return terms

    def _nodal(self, potential: Expr, material: str | None, side: str | None) -> Interpolant:
        formula = functools.partial(self._fluxes.at, potential, side=material, clip=False)
        return Interpolant(self._problem.cells.space, formula, side)

    def in_cell(self) -> Expr:
        """A ∇u."""
        terms = self._terms(self._fluxes.staircase.shift)
        parts = [b * self._nodal(k, None, None).derivative(1) for k, b, _ in terms]
        return sum(parts[1:], parts[0])

    def on_facet(self, v: Expr) -> tuple[Expr, Expr]:
        """The diffusive flux into the first side, and the interface correction."""
        fluxes = self._fluxes
        n = {side: fluxes.normal(side) for side in SIDES}
        terms = self._terms(fluxes.inward)
        shares = {"+": 0.5, "-": 0.5}
        if fluxes.layered:
            # As for the harmonic mean, but with each material's A averaged over the range of u.
            near, far = (sum(k(s) * dot(b(s) * n[s], n[s]) for _, b, k in terms) for s in SIDES)
            first = ufl.conditional(near + far > 0, far / (near + far), 0.5)
            shares = {"+": first, "-": 1 - first}
        inflow = correction = ufl.zero()
        for potential, part, _ in terms:
            for side in SIDES:
                material = side if fluxes.layered else "+"
                w = {s: self._nodal(potential, material, s) for s in SIDES}
                jump = w["-"].derivative(0) - w["+"].derivative(0)
                conormal = shares[side] * (part(material) * n[side])
                delta = dot(conormal, n[side])
                bends = {s: fluxes.across(w[s].derivative(2), s, delta, conormal) for s in SIDES}
                inflow += delta * fluxes.penalty.expression("+") * jump
                inflow += dot(conormal, w[side].derivative(1))
                inflow += fluxes.curvature.expression("+") * (bends["-"] - bends["+"])
                correction -= jump * dot(conormal, ufl.grad(v)(side))
        return inflow, correction

    def restore(self, active: bool) -> None:
        """Become active if the saved run was, and this problem and method allow it."""
        self.active |= active and self.possible

    def on_wall(self, value: Expr, v: Expr) -> tuple[Expr, Expr]:
        """The same on a Dirichlet wall."""
        fluxes = self._fluxes
        inflow = correction = ufl.zero()
        for potential, part, _ in self._terms(fluxes.inward):
            w = self._nodal(potential, None, None)
            conormal = part * fluxes.n
            jump = w.formula(value) - w
            inflow += dot(conormal, fluxes.n) * fluxes.penalty.expression * jump
            inflow += dot(conormal, w.derivative(1))
            correction -= jump * dot(conormal, ufl.grad(v))
        return inflow, correction

    def wall_state(self) -> Expr:
        """The u on a wall at which K has the value that the polynomial through K has there.

        The trace of u will not do: it can reach a Robin wall's ambient while no node conducts yet,
        and the inflow then stops for good. One secant step goes from the nearest node towards the
        trace. For a smooth solution it ends within O(h³) of the trace.
        """
        u = self._problem.u
        fluxes = self._fluxes
        n = fluxes.n
        depth = self._problem.cells.element.node_depth * fluxes.width.expression
        slope = dot(ufl.grad(u), n)
        bend = dot(ufl.grad(ufl.grad(u)) * n, n)
        at_node = u - depth * slope + depth**2 / 2 * bend
        wanted = whole_way = ufl.zero()
        for potential, part, _ in self._terms(fluxes.inward):
            w = self._nodal(potential, None, None)
            across = dot(part * n, n)
            start = w.formula(at_node)
            wanted += across * (w - start)
            whole_way += across * (potential - start)
        share = ufl.conditional(ufl.eq(whole_way, 0), 0, wanted / whole_way)
        return at_node + ufl.min_value(ufl.max_value(share, 0), 1) * (u - at_node)
