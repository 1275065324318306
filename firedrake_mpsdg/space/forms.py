"""The scheme: M u_t, tested with v, equals the sum of these forms."""

import functools
import operator
from typing import NamedTuple, Protocol

import firedrake as fd
from ufl import Form, dot, grad

from .._firedrake import measure
from .._types import Expr, Mesh
from ..pointwise.dependencies import depends_on, is_zero, substitute
from ..problem.conditions import Condition, Dirichlet, Outflow
from ..problem.problem import ConvectionDiffusionProblem
from .ddg import DDG
from .fluxes import SIDES, Fluxes


class Forms(NamedTuple):
    """The right-hand side in the parts whose mass is told apart. A part that is zero is None."""

    interior: Form | None
    walls: list[Form | None]
    #: The integral of the source, which is `interior` tested with 1.
    source: Form | None

    def total(self) -> Form | None:
        parts = [part for part in (self.interior, *self.walls) if part is not None]
        return functools.reduce(operator.add, parts) if parts else None


def _weighted_gradient(weights: dict[str, Expr], w: Expr) -> Expr:
    return sum(dot(weights[side], grad(w)(side)) for side in SIDES)


class Diffusion(Protocol):
    """The diffusive terms. On a face they are the flux into the cell, and the correction.

    `wall_state` is the u at which a Robin or Neumann wall takes its inflow.
    """

    def in_cell(self) -> Expr: ...
    def on_facet(self, v: Expr) -> tuple[Expr, Expr]: ...
    def on_wall(self, value: Expr, v: Expr) -> tuple[Expr, Expr]: ...
    def wall_state(self) -> Expr: ...


class DirectDiffusion:
    """The paper's terms, which take A at the quadrature points."""

    def __init__(self, problem: ConvectionDiffusionProblem, method: DDG, fluxes: Fluxes) -> None:
        self._u: Expr = problem.u
        self._method = method
        self._fluxes = fluxes
        self._nonlinear = depends_on(problem.diffusivity, problem.u)

    def in_cell(self) -> Expr:
        return self._fluxes.at(self._fluxes.cell_diffusivity, self._u) * grad(self._u)

    def on_facet(self, v: Expr) -> tuple[Expr, Expr]:
        u = self._u
        fluxes = self._fluxes
        jump = u("-") - u("+")
        delta, weights = fluxes.diffusive_weights
        inflow = delta * fluxes.penalty.expression("+") * jump
        inflow += _weighted_gradient(weights, u)
        inflow += fluxes.curvature.expression("+") * (fluxes.bend(u, "-") - fluxes.bend(u, "+"))
        if self._method.variant == "conormal" and self._nonlinear:
            weights = {s: fluxes.resolved(delta, s) * weights[s] for s in SIDES}
        return inflow, -jump * _weighted_gradient(weights, v)

    def on_wall(self, value: Expr, v: Expr) -> tuple[Expr, Expr]:
        u = self._u
        fluxes = self._fluxes
        jump = value - u
        # With A(u) alone, nothing would enter a medium in which A is still zero.
        conormal = fluxes.conormal((u, value), None)
        delta = dot(conormal, fluxes.n)
        if self._nonlinear:
            conormal *= fluxes.resolved(delta, None)
        inflow = delta * fluxes.penalty.expression * jump + dot(conormal, grad(u))
        return inflow, -jump * dot(conormal, grad(v))

    def wall_state(self) -> Expr:
        return self._u


def boundary(mesh: Mesh, name: int | str) -> tuple[str, int | str]:
    """The kind of integral and the subdomain for a part of the boundary."""
    if name in ("top", "bottom"):
        return f"exterior_facet_{name}", "everywhere"
    kind = "exterior_facet_vert" if mesh.extruded else "exterior_facet"
    return kind, "everywhere" if name == "on_boundary" else name


def build_forms(
    problem: ConvectionDiffusionProblem,
    method: DDG,
    fluxes: Fluxes,
    diffusion: Diffusion,
    data: list[Expr],
    v: Expr,
) -> Forms:
    """`data` holds the source, and then each wall's Dirichlet value or else its inflow."""
    u: Expr = problem.u
    diffuses = not is_zero(problem.diffusivity)
    flows = not is_zero(problem.flux)
    mesh = problem.cells.mesh
    rule = method.rule(problem.cells.element)

    def integrate(*parts: tuple[Expr, str, int | str]) -> Form | None:
        forms = [f * measure(mesh, kind, rule, tag) for f, kind, tag in parts if not is_zero(f)]
        return functools.reduce(operator.add, forms) if forms else None

    def on_wall(wall: Condition, datum: Expr) -> Expr:
        if isinstance(wall, Outflow):
            return datum * v
        if not isinstance(wall, Dirichlet):
            return substitute(datum, u, diffusion.wall_state()) * v
        inflow, correction = diffusion.on_wall(datum, v) if diffuses else (0, 0)
        if flows:
            inflow -= fluxes.convective(u, datum, (None, None))
        return inflow * v + int(method.correction) * correction

    source = data[0]
    total = diffusion.in_cell() - fluxes.nonlinear_clipped(problem.flux)
    inflow, correction = diffusion.on_facet(v) if diffuses else (0, 0)
    if flows:
        inflow -= fluxes.convective(u("+"), u("-"), SIDES)
    on_facet = inflow * (v("+") - v("-")) + int(method.correction) * correction
    kinds = ("_vert", "_horiz") if mesh.extruded else ("",)
    interior = integrate(
        (source * v - dot(total, grad(v)), "cell", "everywhere"),
        *[(on_facet, f"interior_facet{kind}", "everywhere") for kind in kinds],
    )
    walls = []
    for wall, datum in zip(problem.bcs, data[1:], strict=True):
        integrand = on_wall(wall, datum)
        walls.append(integrate(*[(integrand, *boundary(mesh, name)) for name in wall.tags]))
    return Forms(interior, walls, integrate((source, "cell", "everywhere")))


def source_forms(problem: ConvectionDiffusionProblem, method: DDG, source: Expr, v: Expr) -> Forms:
    """The source's part of `build_forms`."""
    dx = measure(problem.cells.mesh, "cell", method.rule(problem.cells.element), "everywhere")
    if is_zero(source):
        return Forms(None, [], None)
    return Forms(source * v * dx, [], source * dx)


def empty_form(problem: ConvectionDiffusionProblem, v: Expr) -> Form:
    """A zero that Firedrake can assemble."""
    return fd.Constant(0.0) * problem.u * v * fd.dx
