"""A whole limited step against three plain assemblies, and against the bare scheme."""

import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from demos.figures import OUTPUT
from demos.meshes import distorted, unit_mesh
from demos.plate import plate_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper, ddg_form
from firedrake_mpsdg._firedrake import one_form_assembler

from .timing import print_table, side_by_side

#: Around the jump. Zero would let the sweep skip more cells with the limiter than without.
_FLOOR = 0.125
#: The data are judged for so many steps at once, so each timing holds one such judgement.
_CHANGING_STEPS = 16
HEADER = [
    "problem",
    "3 assemblies, ms",
    "advance() from a jump, ms",
    "speed-up",
    "in run(), smooth",
]
HEADER += ["cost of bounds, Gaussian", "cost of bounds, jump", "set-up, s", "first use adds, s"]


def make_problem(
    mesh: Any, nonlinear: bool, rough: bool = False, degree: int = 2
) -> ConvectionDiffusionProblem:
    """A full tensor, and a Gaussian or a ball of ones."""
    x = fd.SpatialCoordinate(mesh)
    u = fd.Function(fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree))
    tensor = fd.Constant(np.ones((len(x), len(x))) + np.diag(np.arange(len(x)) > 0))
    squared = sum((part - 0.5) ** 2 for part in x)
    return ConvectionDiffusionProblem(
        u,
        diffusivity=(1 + u**2) * tensor if nonlinear else tensor,
        initial=fd.conditional(squared < 0.04, 1, _FLOOR) if rough else fd.exp(-squared / 0.005),
    )


def stepping(stepper: MPSStepper, steps: int) -> Callable[[], None]:
    """The stepper must have been given its scheme."""
    return lambda: stepper.run(stepper.t + steps * stepper.dt, progress=False)


def _three_assemblies(problem: ConvectionDiffusionProblem) -> Callable[[], object]:
    assemble = one_form_assembler(ddg_form(problem, bounds=(0, 1)))
    residual = fd.Cofunction(problem.u.function_space().dual())
    return lambda: [assemble(tensor=residual) for _ in range(3)]


def measured_row(
    name: str, mesh: Any, nonlinear: bool, steps: int, rounds: int, degree: int = 2
) -> list[object]:
    """The entries of `HEADER` for one problem."""
    make = functools.partial(make_problem, mesh, nonlinear, degree=degree)
    start = time.perf_counter()
    MPSStepper(make(), bounds=(0, 1)).advance()
    first, start = time.perf_counter() - start, time.perf_counter()
    problem = make()
    MPSStepper(problem)
    setup = time.perf_counter() - start
    steppers = [
        MPSStepper(make(rough), bounds=(_FLOOR * rough, 1), limit=limit, scheme="ssprk33")
        for rough, limit in itertools.product((False, True), (True, False))
    ]
    plain = MPSStepper(make(True))
    tasks = [_three_assemblies(problem), lambda: [plain.advance() for _ in range(steps)]]
    assemblies, *runs = side_by_side(tasks + [stepping(s, steps) for s in steppers], rounds)
    advanced, limited, bare, rough, rough_bare = (seconds / steps for seconds in runs)
    ratios = [
        f"{assemblies / advanced:.1f}×",
        f"{assemblies / limited:.1f}×",
        f"{limited / bare:.2f}×",
        f"{rough / rough_bare:.2f}×",
    ]
    return [name, 1e3 * assemblies, 1e3 * advanced, *ratios, setup, max(first - setup, 0.0)]


def _changing_cases(mesh: Any, t: Any) -> dict[str, tuple[Callable[[Any], dict[str, Any]], Any]]:
    """For each case: the problem's keywords for an unknown, and the `Function` that is assigned."""
    x, y = fd.SpatialCoordinate(mesh)
    swirl = fd.as_vector([y, -x])
    source = fd.exp(-50 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)) * (1 + fd.sin(t))

    def carried(space: Any, **more: Any) -> tuple[Callable[[Any], dict[str, Any]], Any]:
        velocity = fd.Function(space).interpolate(swirl)
        walls = [Dirichlet(0, "on_boundary")]
        return lambda u: {"flux": u * velocity, "bcs": walls, **more}, velocity

    def conducted(space: Any, value: Any) -> tuple[Callable[[Any], dict[str, Any]], Any]:
        diffusivity = fd.Function(space).interpolate(value)
        return lambda u: {"diffusivity": diffusivity}, diffusivity

    fluxes = fd.FunctionSpace(mesh, "RTCF", 1)
    tensor = fd.as_matrix([[1 + x, y / 2], [y / 2, 1]])
    return {
        "an H(div) velocity, assigned": carried(fluxes),
        "a Q1 velocity, assigned": carried(fd.VectorFunctionSpace(mesh, "Q", 1)),
        "a DQ1 velocity, assigned": carried(fd.VectorFunctionSpace(mesh, "DQ", 1)),
        "a Q1 diffusivity, assigned": conducted(fd.FunctionSpace(mesh, "Q", 1), 1 + x),
        "a DQ0 tensor, assigned": conducted(fd.TensorFunctionSpace(mesh, "DQ", 0), tensor),
        "the diffusivity, with t": (lambda u: {"diffusivity": 1 + t * x}, None),
        "the source, with t": (lambda u: {"source": source}, None),
        "a Dirichlet value, with t": (lambda u: {"bcs": [Dirichlet(x * fd.sin(t), 1)]}, None),
        "the source, with t, in an H(div) velocity": (carried(fluxes, source=source)[0], None),
    }


def _advancing(mesh: Any, name: str, changes: bool) -> Callable[[], None]:
    """Takes `_CHANGING_STEPS` steps of one case, or of its twin in which nothing changes."""
    t = fd.Constant(0.1)
    keywords, assigned = _changing_cases(mesh, t if changes else fd.Constant(0.1))[name]
    x, y = fd.SpatialCoordinate(mesh)
    u = fd.Function(fd.FunctionSpace(mesh, "DQ", 2))
    bump = fd.exp(-50 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))
    problem = ConvectionDiffusionProblem(u, **{"diffusivity": 1} | keywords(u), initial=bump, t=t)
    stepper = MPSStepper(problem)

    def steps() -> None:
        for _ in range(_CHANGING_STEPS):
            if changes and assigned is not None:
                assigned.dat.data[:] *= 1.001
            stepper.advance()

    # Data that keep changing are followed faster after the first few steps.
    steps()
    return steps


def changing_rows(cells: int, rounds: int) -> list[list[object]]:
    """Each step must look at coefficients that change: for the bounds, the step and the kernels."""
    mesh = distorted(cells)
    rows: list[list[object]] = []
    for name in _changing_cases(mesh, fd.Constant(0.0)):
        tasks = [_advancing(mesh, name, changes) for changes in (False, True)]
        still, changing = 1e3 * side_by_side(tasks, rounds) / _CHANGING_STEPS
        rows.append([name, still, changing, f"{changing / still:.1f}×"])
    return rows


def main(quick: bool = False) -> None:
    n, layers, rounds = (12, 3, 1) if quick else (200, 24, 5)
    cases = [
        (f"linear, uniform {n}×{n}", lambda: unit_mesh(n), False, 40),
        (f"linear, distorted {n}×{n}", lambda: distorted(n), False, 20),
        (f"nonlinear, distorted {n}×{n}", lambda: distorted(n), True, 20),
        (f"nonlinear, distorted extruded {layers}³", lambda: distorted(layers, 3), True, 8),
        ("nonlinear, Gmsh, 30,000 cells", lambda: plate_mesh(0.008, OUTPUT), True, 20),
        ("linear, 1D, 200 cells", lambda: unit_mesh(200, 1), False, 1000),
    ]
    chosen = cases[-1:] if quick else cases
    rows = [measured_row(name, mesh(), *settings, rounds) for name, mesh, *settings in chosen]
    print_table("A step against Firedrake's assembly", HEADER, rows)
    if not quick:
        header = ["what changes at each step", "advance() without, ms", "with, ms", "ratio"]
        print_table("Changing coefficients, distorted 128×128", header, changing_rows(128, 5))
