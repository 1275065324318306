"""The default and `scheme="auto"` against the best scheme and tolerance that an expert finds.

A time runs from making the problem to having the answer, with the kernels compiled.
"""

import math
import sys
import time
import warnings
from typing import Any, NamedTuple

import firedrake as fd

from firedrake_mpsdg import DDG, MPSError, MPSStepper, MPSWarning

from .ordinary import ORDINARY, Ordinary
from .timing import print_table

#: A choice by hand counts if its error is at most this many times that of converged steps.
_ACCURATE = 1.2
#: The tolerances that are tried, from the loosest. The first that is accurate is the fastest.
_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
#: Converged steps, by the scheme that is quickest to take them. Like "auto", they drop β1.
_CONVERGED: dict[str, dict[str, Any]] = {
    "graded wall layer": {"scheme": "implicit", "rtol": 1e-5, "method": DDG(beta1=0.0)},
    "porous-medium front": {"scheme": "ssprk33", "method": DDG(beta1=0.0)},
    "stiff reaction": {"scheme": "implicit", "rtol": 1e-5},
    "pure convection": {"scheme": "ssprk104", "dt": 5e-4},
}
_USUALLY_CONVERGED = {"scheme": "rkl2", "rtol": 1e-6}
#: A choice by hand is given up after this many times the automatic one's time, or the best so far.
#: That leaves room for the cost of watching it.
_PATIENCE = 2.0
#: The degree whose result stands in for an exact solution.
_FINE = 4


class _Run(NamedTuple):
    seconds: float
    u: Any
    schemes: dict[str, int]


def _run(case: Ordinary, mesh: Any, options: dict[str, Any], degree: int = 2) -> _Run:
    start = time.perf_counter()
    problem = case.problem(mesh, degree)
    stepper = MPSStepper(problem, **options)
    stepper.run(case.t_end, progress=False)
    return _Run(time.perf_counter() - start, problem.u, stepper.report.schemes)


def _ends_within(seconds: float, case: Ordinary, mesh: Any, options: dict[str, Any]) -> bool:
    """Whether the scheme takes the problem, and needs at most `seconds` after its first step."""
    ends: list[float] = []

    def watch(_: MPSStepper) -> None:
        ends.append(time.perf_counter())
        if ends[-1] - ends[0] > seconds:
            raise StopIteration

    try:
        stepper = MPSStepper(case.problem(mesh, 2), **options)
        stepper.run(case.t_end, on_step=watch, progress=False)
    except MPSError:
        return False
    return stepper.t == case.t_end


def _row(case: Ordinary, cells: int) -> list[object]:
    mesh = case.mesh(cells)
    converged = _run(case, mesh, _CONVERGED.get(case.name, _USUALLY_CONVERGED))
    exact = case.exact(mesh) if case.exact else _run(case, mesh, {"scheme": "auto"}, _FINE).u

    def error(run: _Run) -> float:
        return math.sqrt(fd.assemble((run.u - exact) ** 2 * fd.dx(degree=8)))

    least = error(converged)
    chosen = [
        min((_run(case, mesh, own) for _ in range(2)), key=lambda run: run.seconds)
        for own in ({}, {"scheme": "auto"})
    ]
    best, name = converged.seconds, "converged steps"
    families = [
        [{"scheme": scheme, "rtol": rtol, "method": DDG(beta1=0.0)} for rtol in _TOLERANCES]
        for scheme in ("rkl2", "implicit")
    ]
    families += [[{"scheme": "ssprk33"}], [{"scheme": "ssprk104"}]]
    for family in families:
        for options in family:
            if not _ends_within(_PATIENCE * min(best, chosen[1].seconds), case, mesh, options):
                break
            run = _run(case, mesh, options)
            if error(run) <= _ACCURATE * least:
                own = ", ".join(str(options[key]) for key in ("scheme", "rtol") if key in options)
                best, name = min((best, name), (run.seconds, own))
                break
    row: list[object] = [
        f"{case.name}, {mesh.num_cells() * (mesh.layers - 1 if mesh.extruded else 1):,} cells",
        name,
        best,
    ]
    for run in chosen:
        row += [f"{run.seconds / best:.1f}×", f"{error(run) / least:.2f}×"]
    return [*row, ", ".join(f"{scheme} {steps}" for scheme, steps in chosen[0].schemes.items())]


def main(quick: bool = False) -> None:
    warnings.filterwarnings("ignore", "This run will take about", MPSWarning)
    rows = []
    for case in ORDINARY[:1] if quick else ORDINARY:
        rows.append(_row(case, 8 if quick else case.cells))
        print(*rows[-1], file=sys.stderr)
    header = ["problem", "best by hand", "seconds", "default: time", "error", "auto: time", "error"]
    print_table("The choice of scheme", [*header, "the default's steps"], rows)
