"""The scheme: M u_t, tested with v, equals the sum of these forms."""

import functools
import operator
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from ufl import dot, grad

from .. import _firedrake
from ..method.ddg import DDG
from ..pointwise.dependencies import depends_on, is_zero
from ..problem.conditions import Condition, Dirichlet
from ..problem.problem import ConvectionDiffusionProblem
from .fluxes import SIDES, Fluxes


class Forms(NamedTuple):
    """The right-hand side in the parts whose mass is told apart. A part that is zero is None."""

    interior: Any
    walls: list[Any]
    #: The integral of the source, which is `interior` tested with 1.
    source: Any

    def total(self) -> Any:
        parts = [part for part in (self.interior, *self.walls) if part is not None]
        return functools.reduce(operator.add, parts) if parts else None


def _in_cell(problem: ConvectionDiffusionProblem, fluxes: Fluxes, v: Any) -> Any:
    u: Any = problem.u
    total = fluxes.at(fluxes.cell_diffusivity, u) * grad(u) - fluxes.nonlinear_clipped(problem.flux)
    return fluxes.nonlinear_clipped(problem.source) * v - dot(total, grad(v))


def _weighted_gradient(weights: dict[str, Any], w: Any) -> Any:
    return sum(dot(weights[side], grad(w)(side)) for side in SIDES)


def _on_facet(problem: ConvectionDiffusionProblem, method: DDG, fluxes: Fluxes, v: Any) -> Any:
    u: Any = problem.u
    jump, inflow, correction = u("-") - u("+"), ufl.zero(), ufl.zero()
    if not is_zero(problem.diffusivity):
        delta, weights = fluxes.diffusive_weights
        inflow += delta * fluxes.penalty.expression("+") * jump
        inflow += _weighted_gradient(weights, u)
        inflow += fluxes.curvature.expression("+") * (fluxes.bend(u, "-") - fluxes.bend(u, "+"))
        if method.correction:
            if method.variant == "conormal" and depends_on(problem.diffusivity, u):
                weights = {s: fluxes.resolved(delta, s) * weights[s] for s in SIDES}
            correction = -jump * _weighted_gradient(weights, v)
    if not is_zero(problem.flux):
        inflow -= fluxes.convective(u("+"), u("-"), SIDES)
    return inflow * (v("+") - v("-")) + correction


def _on_wall(
    problem: ConvectionDiffusionProblem, method: DDG, fluxes: Fluxes, wall: Condition, v: Any
) -> Any:
    if not isinstance(wall, Dirichlet):
        return fluxes.inflow(wall) * v
    u: Any = problem.u
    jump, inflow, correction = wall.value - u, ufl.zero(), ufl.zero()
    if not is_zero(problem.diffusivity):
        # With A(u) alone, nothing would enter a medium in which A is still zero.
        conormal = fluxes.conormal((u, wall.value), None)
        delta = dot(conormal, fluxes.n)
        if depends_on(problem.diffusivity, u):
            conormal *= fluxes.resolved(delta, None)
        inflow += delta * fluxes.penalty.expression * jump + dot(conormal, grad(u))
        if method.correction:
            correction = -jump * dot(conormal, grad(v))
    if not is_zero(problem.flux):
        inflow -= fluxes.convective(u, wall.value, (None, None))
    return inflow * v + correction


def measure(mesh: Any, method: DDG, integral_type: str, tag: Any = "everywhere") -> Any:
    """A measure with the method's quadrature."""
    if method.rule.collocated:
        return ufl.Measure(integral_type, mesh, tag, metadata={"quadrature_degree": 5})
    rule = _firedrake.product_rule(mesh, integral_type, *method.rule)
    return ufl.Measure(integral_type, mesh, tag, metadata={"quadrature_rule": rule})


def build_forms(problem: ConvectionDiffusionProblem, method: DDG, fluxes: Fluxes, v: Any) -> Forms:
    mesh = problem.cells.mesh

    def integrate(*parts: tuple[Any, str, Any]) -> Any:
        forms = [f * measure(mesh, method, kind, tag) for f, kind, tag in parts if not is_zero(f)]
        return functools.reduce(operator.add, forms) if forms else None

    def boundary(name: int | str) -> tuple[str, Any]:
        if name in ("top", "bottom"):
            return f"exterior_facet_{name}", "everywhere"
        kind = "exterior_facet_vert" if mesh.extruded else "exterior_facet"
        return kind, "everywhere" if name == "on_boundary" else name

    on_facet = _on_facet(problem, method, fluxes, v)
    kinds = ("_vert", "_horiz") if mesh.extruded else ("",)
    interior = integrate(
        (_in_cell(problem, fluxes, v), "cell", "everywhere"),
        *[(on_facet, f"interior_facet{kind}", "everywhere") for kind in kinds],
    )
    walls = []
    for wall in problem.bcs:
        on_wall = _on_wall(problem, method, fluxes, wall, v)
        walls.append(integrate(*[(on_wall, *boundary(name)) for name in wall.names]))
    source = integrate((fluxes.nonlinear_clipped(problem.source), "cell", "everywhere"))
    return Forms(interior, walls, source)


def empty_form(problem: ConvectionDiffusionProblem, v: Any) -> Any:
    """A zero that Firedrake can assemble."""
    return fd.Constant(0.0) * problem.u * v * fd.dx
