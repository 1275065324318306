"""What the theorems ask besides parameters and step. Each check gives None, or what fails."""

import math

import firedrake as fd
import numpy as np
import ufl

from ..element import Rule
from ..mesh.cells import Cells
from ..pointwise.dependencies import depends_on, derivative, inputs, is_zero, nodes
from ..pointwise.leaves import is_cellwise
from ..problem.problem import ConvectionDiffusionProblem
from ..semidiscrete.system import System
from ..space.ddg import DDG
from .boxes import Boxes, first_other_cell
from .face_terms import OnFaces, component
from .peak_check import peaks_are_complete

#: How many values on the faces' lines are worked on at once.
_CHUNK = 16384
#: A net inflow below this part of the largest flux is the rounding of a sum over a cell's faces.
_ROUNDING = 2e-14


def chunks(cells: Cells, rule: Rule) -> list[np.ndarray]:
    """The numbers of the owned cells, a few at a time."""
    step = max(1, _CHUNK // (2 * cells.dim * len(rule.on_face)))
    return [np.arange(k, min(k + step, cells.count)) for k in range(0, cells.count, step)]


def first_reason(cells: Cells, reason: str | None) -> str | None:
    """Collective. The reason of the first rank that has one."""
    return next(filter(None, cells.comm.allgather(reason)), None)


def of_element(cells: Cells) -> str | None:
    if cells.element.has_test_sets and not cells.is_surface:
        return None
    return "the theorems cover only quadratics on intervals, rectangles and boxes, off surfaces"


def of_problem(problem: ConvectionDiffusionProblem) -> str | None:
    """Collective. The hypotheses that no choice of method can meet."""
    cells = problem.cells
    if problem.storage is not None:
        return "the problem has a storage law"
    if not is_zero(problem.source):
        return "the problem has a source"
    if problem.companions:
        return "the coefficients depend on another species"
    if problem.bcs:
        return f"the theorems cover periodic and closed walls only, and there is a {problem.bcs[0]}"
    tests = [node for node in nodes(problem.flux) if isinstance(node, ufl.classes.Condition)]
    if any(depends_on(test, problem.u) for test in tests):
        return "the flux has a condition on u, so it may jump"
    other = first_other_cell(cells)
    reason = None if other is None else f"{cells.locate(other)} is not a rectangular box"
    return first_reason(cells, reason)


def lines(problem: ConvectionDiffusionProblem, method: DDG, bounds_at: str) -> Rule | None:
    """A rule that gives the scheme's means and on whose lines the bounds hold, if there is one."""
    if method.quadrature == "lobatto" or bounds_at != "test_set" or problem.cells.dim == 1:
        return method.rule(problem.cells.element)
    velocity = derivative(problem.flux, problem.u)
    for node in nodes(problem.weight, problem.diffusivity, problem.flux):
        field = isinstance(node, (fd.Function, ufl.classes.GeometricQuantity))
        if field and node is not problem.u and not is_cellwise(node, problem.cells):
            return None
    linear = not any(depends_on(part, problem.u) for part in (problem.diffusivity, velocity))
    return problem.cells.element.lobatto(method.lobatto_points) if linear else None


def of_method(system: System) -> str | None:
    """The hypotheses that need no values."""
    problem = system.problem
    method = system.method
    fluxes = system.space.fluxes
    if not system.limit:
        return "the limiter is off"
    if not (is_zero(problem.diffusivity) or 1 / 8 <= method.beta1 <= 1 / 4):
        return f"beta1 = {method.beta1:g} is outside [1/8, 1/4]"
    if lines(problem, method, system.limiter.bounds_at) is None:
        return (
            "with bounds_at='test_set' and coefficients that vary, the means must be taken on the "
            "test set's own lines: use quadrature='lobatto' or bounds_at='nodes'"
        )
    sampled = method.lax_friedrichs == "global" or not fluxes.convex_speed
    if sampled and depends_on(fluxes.velocity, problem.t):
        return "the wave speed changes in time, and the flux takes its maximum from one instant"
    followed = [*inputs(fluxes.velocity), problem.u]
    if inputs(problem.flux, besides=followed):
        return "the flux has a part that is free of u and may change unseen"
    return None


def of_wave_speed(system: System, time: float) -> str | None:
    """Collective. Whether the Lax–Friedrichs flux is monotone for `system.valid_range`."""
    cells = system.cells
    space = system.space
    if space.fluxes.convex_speed or not system.valid_range.width:
        return None
    smooth = not any(
        isinstance(node, ufl.classes.Condition) and depends_on(node, system.problem.u)
        for node in nodes(space.fluxes.velocity)
    )
    oblique = any(not Boxes.of(cells, part).aligned for part in chunks(cells, system.space.rule))
    if smooth and not cells.any(oblique) and peaks_are_complete(space, system.valid_range, time):
        return None
    return (
        "the flux is not shown to be monotone: where f' is not linear in u, that takes a smooth "
        "f(u) with at most three maxima of |f'|, and cells that lie along the axes"
    )


class Balance:
    """Whether a constant state at a bound is carried out of no cell and into none."""

    def __init__(self, system: System, rule: Rule) -> None:
        problem = system.problem
        self._system = system
        self._rule = rule
        self._flux = OnFaces(system.space, problem.flux, system.space.fluxes.flux, rule)
        walls = system.cells.any(len(problem.closed_walls))
        self._needed = walls or not self._flux.encloser.uniform

    def __call__(self, window: tuple[float, float]) -> str | None:
        """Collective. None if the flux carries no mean past a bound at these times."""
        system = self._system
        # A nonlinear flux is known to be monotone only on the valid range.
        levels = system.bounds if system.space.fluxes.linear_flux else system.valid_range
        for bound, level, sign, name in zip(
            system.bounds, levels, (-1, 1), ("lower", "upper"), strict=True
        ):
            if self._needed and math.isfinite(bound) and self._pushes(level, sign, window):
                return (
                    f"a flux that converges, diverges or meets a wall may carry a mean past the "
                    f"{name} bound"
                )
        return None

    def _pushes(self, level: float, sign: int, window: tuple[float, float]) -> bool:
        """Collective. Whether u = `level` may rise (sign 1) or fall (−1) in some cell."""
        cells = self._system.cells
        gain = 0.0
        size = 0.0
        weights = self._rule.face_weights
        with self._flux.encloser.loaded():
            for numbers in chunks(cells, self._rule):
                boxes = Boxes.of(cells, numbers)
                sides = self._flux(numbers, (level, level), window)
                near = sides[0]
                far = sides[-1]
                inflow = component((near + far) / 2, -sign * boxes.normals).high * weights
                areas = boxes.widths.min(axis=1, keepdims=True) / boxes.widths.repeat(2, axis=1)
                net = (inflow.sum(axis=2) * areas * (cells.neighbour[numbers] >= 0)).sum(axis=1)
                gain = max(gain, np.nan_to_num(net, nan=np.inf).max())
                size = max(size, np.nan_to_num(near.size, posinf=0).max())
        return cells.max(gain) > _ROUNDING * cells.max(size)
