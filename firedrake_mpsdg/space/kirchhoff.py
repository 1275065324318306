"""The diffusive terms for an A that jumps in u, vanishes over a range of u, or is very steep.

With A = Σ a(u) B(x), each term is the linear scheme for B, applied to the polynomial through
K(u) = ∫ a du at the nodes. The mass matrix is diagonal there, so the linear scheme's energy
estimate carries over. Where a varies in space too, K is that of the point at hand.
"""

import functools
from typing import Any

import ufl
from ufl import dot

from ..method.ddg import DDG
from ..pointwise.dependencies import Changes, depends_on
from ..pointwise.interpolant import Interpolant
from ..pointwise.separation import separated
from ..problem.limits import Limits
from ..problem.problem import ConvectionDiffusionProblem
from .fluxes import SIDES, Fluxes
from .materials import one_sided
from .potential import Potential, integral


class Kirchhoff:
    """Watches A, and gives the terms that replace the paper's once they are needed.

    Attributes
    ----------
    active : bool
        Whether any range of u so far has needed them.
    """

    def __init__(self, problem: ConvectionDiffusionProblem, method: DDG, fluxes: Fluxes) -> None:
        self._problem, self._method, self._fluxes = problem, method, fluxes
        nonlinear = depends_on(problem.diffusivity, problem.u)
        self._pairs = separated(problem.diffusivity, problem.u, problem.u) if nonlinear else []
        self._potentials = [Potential(problem, factor) for factor, _ in self._pairs]
        self.possible, self.active = nonlinear, False

    @property
    def peaks(self) -> list[float]:
        """The states at which A may be largest, which even samples of u can miss."""
        return [potential.peak for potential in self._potentials if self.active]

    def examine(self, states: Limits, time: float) -> bool:
        """Collective. Whether the paper's flux would be wrong for u in `states`."""
        for potential in self._potentials:
            potential.examine(states, time)
        return any(potential.needed for potential in self._potentials)

    def fit(self, states: Limits, time: float) -> tuple[bool, Changes]:
        """Collective. Whether the forms must be made anew, and what else has changed in them."""
        was_active = self.active
        self.active |= self.examine(states, time)
        if not self.active:
            return False, Changes()
        more = [potential.choose_panels(time) for potential in self._potentials]
        edges = [edge for potential in self._potentials for edge in potential.edges]
        return any(more) or not was_active, Changes(edges)

    def _terms(self, shift: Any) -> list[tuple[Any, Any, Any]]:
        """K(u), B, and K over the whole range for each term, with the material `shift` away."""
        u, terms = self._problem.u, []
        inside = self._fluxes.clip(u)
        for (factor, part), potential in zip(self._pairs, self._potentials, strict=True):
            factor, edges = one_sided(factor, shift, u), potential.edges
            beyond = self._fluxes.at(factor, u) * (u - inside)
            whole = integral(factor, u, edges, edges[-1])
            terms.append(
                (integral(factor, u, edges, inside) + beyond, one_sided(part, shift, u), whole)
            )
        return terms

    def _nodal(self, potential: Any, material: str | None, side: str | None) -> Interpolant:
        formula = functools.partial(self._fluxes.at, potential, side=material, clip=False)
        return Interpolant(self._problem.cells.space, formula, side)

    def in_cell(self) -> Any:
        """A ∇u."""
        terms = self._terms(self._fluxes.staircase.shift)
        parts = [b * self._nodal(k, None, None).derivative(1) for k, b, _ in terms]
        return sum(parts[1:], parts[0])

    def on_facet(self, v: Any) -> tuple[Any, Any]:
        """The diffusive flux into the first side, and the interface correction."""
        fluxes, n = self._fluxes, self._fluxes.n("+")
        terms, shares = self._terms(fluxes.inward), {"+": 0.5, "-": 0.5}
        if fluxes.layered:
            # As for the harmonic mean, but with each material's A averaged over the range of u.
            near, far = (sum(k(s) * dot(b(s) * n, n) for _, b, k in terms) for s in SIDES)
            first = ufl.conditional(near + far > 0, far / (near + far), 0.5)
            shares = {"+": first, "-": 1 - first}
        inflow = correction = ufl.zero()
        for potential, part, _ in terms:
            for side in SIDES:
                material = side if fluxes.layered else "+"
                w = {s: self._nodal(potential, material, s) for s in SIDES}
                jump, bend = (w["-"].derivative(k) - w["+"].derivative(k) for k in (0, 2))
                conormal = shares[side] * (part(material) * n)
                delta = dot(conormal, n)
                left = delta * n if self._method.variant == "normal" else conormal
                inflow += delta * fluxes.penalty.expression("+") * jump
                inflow += dot(conormal, w[side].derivative(1))
                inflow += fluxes.curvature.expression("+") * dot(left, bend * n)
                correction -= jump * dot(conormal, ufl.grad(v)(side))
        return inflow, correction

    def on_wall(self, value: Any, v: Any) -> tuple[Any, Any]:
        """The same on a Dirichlet wall."""
        fluxes = self._fluxes
        inflow = correction = ufl.zero()
        for potential, part, _ in self._terms(fluxes.inward):
            w, conormal = self._nodal(potential, None, None), part * fluxes.n
            jump = w.formula(value) - w
            inflow += dot(conormal, fluxes.n) * fluxes.penalty.expression * jump
            inflow += dot(conormal, w.derivative(1))
            correction -= jump * dot(conormal, ufl.grad(v))
        return inflow, correction
