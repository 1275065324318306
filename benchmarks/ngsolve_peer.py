"""NGSolve's continuous elements of any order. They have no bounds, so the undershoot is given."""

import time
from typing import Any

import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh

from .problems import Case, Result, violation

#: The L-stable scheme of order 4 in Hairer and Wanner's Table IV.6.5. Its stages share one matrix.
_DIAGONAL = 1 / 4
_SDIRK = [
    [],
    [1 / 2],
    [17 / 50, -1 / 25],
    [371 / 1360, -137 / 2720, 15 / 544],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12],
]
#: The undershoot is looked for at the points of a rule that is exact to this degree.
_SAMPLES = 12


def _linear(case: Case, state: Any, steps: int) -> None:
    """One factorisation, and five solves a step."""
    u, v = state.space.TnT()
    dt = case.t_end / steps
    tensor = ng.CF(tuple(case.tensor.ravel()), dims=(2, 2))
    stiffness = ng.BilinearForm((tensor * ng.grad(u)) * ng.grad(v) * ng.dx).Assemble().mat
    matrix = ng.BilinearForm(u * v * ng.dx).Assemble().mat
    matrix.AsVector().data += _DIAGONAL * dt * stiffness.AsVector()
    inverse = matrix.Inverse(inverse="sparsecholesky")
    stage, *slopes = (state.vec.CreateVector() for _ in range(1 + len(_SDIRK)))
    for _ in range(steps):
        for weights, slope in zip(_SDIRK, slopes, strict=True):
            stage.data = state.vec
            for weight, earlier in zip(weights, slopes, strict=False):
                stage.data -= dt * weight * earlier
            slope.data = inverse * (stiffness * stage).Evaluate()
        state.vec.data = stage - _DIAGONAL * dt * slopes[-1]


def _nonlinear(case: Case, state: Any, steps: int) -> None:
    """The midpoint rule, with A from an extrapolation: one factorisation and one solve a step."""
    assert case.factor
    u, v = state.space.TnT()
    middle = ng.GridFunction(state.space)
    diffusivity = case.factor(ng.IfPos(middle, middle, 0))
    half = case.t_end / steps / 2
    mass = ng.BilinearForm(u * v * ng.dx, symmetric=True).Assemble().mat
    form = ng.BilinearForm(state.space, symmetric=True)
    form += (u * v + half * diffusivity * ng.grad(u) * ng.grad(v)) * ng.dx
    middle.vec.data = state.vec
    inverse = form.Assemble().mat.Inverse(inverse="sparsecholesky")
    solved = state.vec.CreateVector()
    for step in range(steps):
        if step:
            form.Assemble()
            inverse.Update()
        solved.data = inverse * (mass * state.vec).Evaluate()
        middle.vec.data = 3 * solved - 2 * state.vec
        state.vec.data = (2 * solved - state.vec).Evaluate()


def ngsolve_continuous(case: Case, cells: int, steps: int, degree: int = 2) -> Result:
    """On one thread, as the others are."""
    ng.SetNumThreads(1)
    mesh = MakeStructured2DMesh(quads=True, nx=cells, ny=cells)
    start = time.perf_counter()
    state = ng.GridFunction(ng.H1(mesh, order=degree))
    state.Set(case.exact(ng.x, ng.y, 0.0, ng), dual=True, bonus_intorder=4)
    ready = time.perf_counter()
    initial = ng.GridFunction(state.space)
    initial.vec.data = state.vec
    (_nonlinear if case.factor else _linear)(case, state, steps)
    seconds = time.perf_counter() - start

    def integral(integrand: Any) -> float:
        return float(ng.Integrate(integrand, mesh, order=2 * degree + 4))

    exact = case.exact(ng.x, ng.y, case.t_end, ng)
    error = np.sqrt(integral((state - exact) * (state - exact)) / integral(exact * exact))
    outside = violation(state(mesh.MapToAllElements(ng.IntegrationRule(ng.QUAD, _SAMPLES), ng.VOL)))
    drift = abs(integral(state) / integral(initial) - 1)
    return Result(cells, steps, ready - start, seconds, float(error), outside, drift, degree)
