"""Long steps against our own explicit path, and against Irksome's bounds-constrained stepper.

Times leave out set-up and compiling, and include every Jacobian and factorisation.
"""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import firedrake as fd
import numpy as np

# Irksome, which the peers import, must be loaded before UFL has processed any form.
from . import peers

# isort: split

from demos import ring
from firedrake_mpsdg import ConvectionDiffusionProblem, MPSStepper, MPSWarning

from .problems import GAUSSIAN, POROUS, Result, ours
from .timing import print_table

#: A problem, and a function that gives the mean absolute error of its `u` at its `t`.
Setting = tuple[ConvectionDiffusionProblem, Callable[[], float]]


def ring_diffusion(cells: int) -> Setting:
    mesh = fd.SquareMesh(cells, cells, 2.0, quadrilateral=True)
    mesh.coordinates.dat.data[:] -= 1
    x, y = fd.SpatialCoordinate(mesh)
    r, angle = fd.sqrt(x**2 + y**2), fd.atan2(y, x)
    b, patch = fd.as_vector([y, -x]) / r, fd.And(abs(r - 0.6) < 0.1, abs(angle) < np.pi / 12)
    u = fd.Function(fd.FunctionSpace(mesh, "DQ", 2))
    problem = ConvectionDiffusionProblem(
        u, diffusivity=0.01 * fd.outer(b, b), initial=fd.conditional(patch, 12, 10)
    )

    def error() -> float:
        return fd.assemble(abs(u - ring.exact(r, angle, float(problem.t))) * fd.dx(degree=10)) / 4

    return problem, error


def porous_front(cells: int) -> Setting:
    """Barenblatt's solution of u_t = (u²)_xx on [−6, 6], from t = 1."""
    mesh, t = fd.IntervalMesh(cells, -6, 6), fd.Constant(1.0)
    (x,), u = fd.SpatialCoordinate(mesh), fd.Function(fd.FunctionSpace(mesh, "DG", 2))
    exact = t ** (-1 / 3) * fd.max_value(1 - x**2 / (12 * t ** (2 / 3)), 0)
    problem = ConvectionDiffusionProblem(u, diffusivity=2 * u, t=t, initial=exact)
    return problem, lambda: fd.assemble(abs(u - exact) * fd.dx(degree=10)) / 12


def _label(options: dict[str, Any]) -> str:
    return ", ".join(f"{v}" if k == "scheme" else f"{k}={v:.3g}" for k, v in options.items())


def against_explicit(
    name: str, make: Callable[[], Setting], t_end: float, choices: list[dict[str, Any]]
) -> Iterator[list[object]]:
    """One row for the explicit default, and one for each choice of options."""
    reference = None
    for options in [{"scheme": "ssprk33"}, *choices]:
        problem, error = make()
        start = time.perf_counter()
        stepper = MPSStepper(problem, **options)
        ready = time.perf_counter()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This run will take about", MPSWarning)
            stepper.run(t_end, progress=False)
        seconds, size = time.perf_counter() - ready, error()
        reference = reference or (seconds, size)
        times = f"{ready - start:.2f}", f"{seconds:.2f}", f"{reference[0] / seconds:.1f}"
        errors = f"{size:.3g}", f"{size / reference[1]:.2f}"
        yield [name, _label(options), stepper.report.steps, *times, *errors]


def against_irksome(cells: int, steps: int) -> Iterator[list[object]]:
    for case in (GAUSSIAN, POROUS):
        options = {"scheme": "implicit", "dt": case.t_end / steps}
        multigrid = options | {"solver_parameters": {"pc_type": "mg"}}
        ours(case, 8, **multigrid)
        results: dict[str, Result] = {
            "implicit": ours(case, cells, **options),
            "implicit, multigrid": ours(case, cells, **multigrid),
            "Irksome, bounded": peers.irksome_bounded(case, cells, steps),
        }
        for code, result in results.items():
            ratio = result.seconds / results["implicit"].seconds
            errors = (f"{x:.1e}" for x in (result.error, result.violation, result.mass_error))
            title = f"{case.name}, {cells}×{cells}, {steps} steps"
            yield [title, code, f"{result.seconds:.2f}", f"{ratio:.1f}", *errors]


def main(quick: bool = False) -> None:
    (rings, fronts), t_end = (16, 50) if quick else (128, 800), 20.0
    for make in (ring_diffusion, porous_front):
        for scheme in ("ssprk33", "rkl2", "implicit"):
            MPSStepper(make(8)[0], scheme=scheme).advance()
    ring_rows = against_explicit(
        f"ring, {rings}×{rings}, to t = {t_end:g}",
        functools.partial(ring_diffusion, rings),
        t_end,
        [
            {"scheme": "rkl2"},
            {"scheme": "rkl2", "rtol": 1e-3},
            {"scheme": "implicit", "rtol": 1e-2},
            {"scheme": "implicit", "dt": t_end / 5},
        ],
    )
    porous_rows = against_explicit(
        f"porous medium, {fronts} cells, t = 1 to 3",
        functools.partial(porous_front, fronts),
        3.0,
        [{"scheme": "rkl2"}, {"scheme": "rkl2", "rtol": 1e-5}, {"scheme": "implicit"}],
    )
    header = ["problem", "scheme", "steps", "set-up, s", "seconds", "speed-up", "error", "ratio"]
    print_table("Long steps against the explicit path", header, [*ring_rows, *porous_rows])
    header = ["problem", "solver", "seconds", "ratio", "error", "out of bounds", "mass error"]
    rows = list(against_irksome(*((8, 4) if quick else (32, 16))))
    print_table("The implicit scheme beside Irksome's", header, rows)
