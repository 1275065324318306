"""The runs that `compare_commits.py` makes. They use the public interface alone."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_mpsdg import (
    DDG,
    ConvectionDiffusionProblem,
    Dirichlet,
    FokkerPlanckProblem,
    MPSStepper,
    Neumann,
    Outflow,
    Robin,
)

Problem = ConvectionDiffusionProblem
EXPLICIT = ["euler", "ssprk33", "ssprk43", "ssprk93", "ssprk104"]
#: One scheme of each family.
FAMILIES = ["ssprk33", "rkl2", "implicit"]


def unknown(mesh: Any) -> tuple[Any, Any]:
    family = "DG" if mesh.topological_dimension == 1 else "DQ"
    return fd.Function(fd.FunctionSpace(mesh, family, 2)), fd.SpatialCoordinate(mesh)


def jump() -> Problem:
    u, (x,) = unknown(fd.UnitIntervalMesh(24))
    return Problem(u, diffusivity=1, initial=fd.conditional(x < 0.31, 1, 0))


def front() -> Problem:
    u, (x,) = unknown(fd.UnitIntervalMesh(24))
    return Problem(u, diffusivity=2 * u, initial=fd.max_value(1 - 20 * (x - 0.43) ** 2, 0))


def melting() -> Problem:
    u, _ = unknown(fd.UnitIntervalMesh(20))
    return Problem(u, diffusivity=fd.conditional(u > 10, 1, 0), bcs=Dirichlet(11, 1))


def plate() -> Problem:
    mesh = fd.UnitSquareMesh(7, 6, quadrilateral=True)
    points = mesh.coordinates.dat.data
    points += 0.03 * np.sin(2 * np.pi * points).prod(axis=1, keepdims=True)
    u, (x, y) = unknown(mesh)
    bcs = [Dirichlet(fd.conditional(y < 0.5, 1, 0), 1), Outflow(2), Robin(3, 0.5, 3)]
    tensor = fd.Constant([[1, 0.5], [0.5, 0.251]])
    return Problem(u, diffusivity=tensor, flux=u * fd.Constant([2, 0]), weight=1 + x, bcs=bcs)


def block() -> Problem:
    mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(3, 3, quadrilateral=True), 3)
    u, (x, y, z) = unknown(mesh)
    initial = fd.conditional(x + 0.3 * y < z, 1, 0)
    return Problem(u, diffusivity=1 + u**2, bcs=Dirichlet(0, "top"), initial=initial)


def driven() -> Problem:
    u, (x,) = unknown(fd.UnitIntervalMesh(16))
    t = fd.Constant(0.0)
    bcs = [Dirichlet(1 + fd.sin(50 * t), 1), Neumann(fd.conditional(t > 0.013, 1, 0), 2)]
    diffusivity = (0.1 + u**2) * (0.2 + 0.1 * fd.sin(40 * t))
    return Problem(u, diffusivity=diffusivity, source=t * u * (1 - u), bcs=bcs, t=t, initial=x)


def thin_source() -> Problem:
    u, (x,) = unknown(fd.UnitIntervalMesh(12))
    return Problem(u, diffusivity=1 + u, source=1e3 * fd.exp(-(((x - 0.53) / 1e-3) ** 2)))


def dry_sink() -> Problem:
    u, _ = unknown(fd.UnitIntervalMesh(20))
    terms = {"flux": u, "diffusivity": 0.01, "source": fd.conditional(u > 0, -3, 0)}
    return Problem(u, bcs=[Neumann(1, 1), Outflow(2)], **terms)


def two_phases() -> Problem:
    u, (x,) = unknown(fd.PeriodicUnitIntervalMesh(30))
    initial = fd.conditional(x < 0.4, 1, 0)
    return Problem(u, flux=u**2 / (u**2 + (1 - u) ** 2), initial=initial)


def drift() -> Problem:
    rho, (x,) = unknown(fd.IntervalMesh(30, -5.0, 5.0))
    return FokkerPlanckProblem(rho, x**2 / 2, initial=fd.conditional(abs(x - 1) < 0.9, 1, 0))


def runs() -> Iterator[tuple[Callable[[], Problem], float | None, dict[str, Any]]]:
    """A problem, the time to run to or None for the steady state, and the stepper's options."""
    for scheme in [*EXPLICIT, "rkl2", "implicit"]:
        yield jump, 0.01, {"scheme": scheme}
        yield front, 0.01, {"scheme": scheme, "bounds": (0, 1)}
    for scheme in FAMILIES:
        for problem in (melting, plate, block, driven, thin_source):
            yield problem, 0.02, {"scheme": scheme}
        yield drift, 0.2, {"scheme": scheme}
        yield front, 0.004, {"scheme": scheme, "dt": 2e-5 if scheme == "ssprk33" else 2e-3}
        yield driven, 0.02, {"scheme": scheme, "dt": 2e-5 if scheme == "ssprk33" else 5e-3}
        yield jump, 0.01, {"scheme": scheme, "limit": False}
    yield jump, 0.002, {"prove": True, "bounds_at": "test_set"}
    yield jump, 0.002, {"backend": "ufl", "bounds_at": "everywhere"}
    yield plate, 0.005, {"method": DDG(quadrature="lobatto", lobatto_points=4), "bounds": (0, 1)}
    yield dry_sink, 0.6, {}
    yield two_phases, 0.2, {}
    yield plate, None, {}
    yield front, None, {}


def results(problem: Problem, end: float | None, options: dict[str, Any]) -> dict[str, Any]:
    stepper = MPSStepper(problem, record_every=1, **options)
    if end is None:
        stepper.run_to_steady_state()
    else:
        stepper.run(end / 2, progress=False)
        problem.solution.assign(0.9 * problem.solution)
        stepper.advance()
        stepper.run(max(end, stepper.t), every=end / 4, progress=False)
    report, history, budget = stepper.report, stepper.history, stepper.report.budget
    gains = [budget.sources, budget.assigned, *budget.boundaries.values()]
    return {
        "times": history.t,
        "steps": history.dt,
        "values": np.concatenate(fd.COMM_WORLD.allgather(problem.solution.dat.data_ro)),
        "range": [history.minimum, history.maximum],
        "budget": [budget.initial, budget.now, *gains],
        "counts": [report.steps, report.limited_cells, report.repaired_cells, report.proven],
        "bounds": [np.inf if bound is None else bound for bound in stepper.bounds],
    }


def main(path: str, only: str) -> None:
    found = {}
    for make, end, options in runs():
        words = [value if isinstance(value, str) else key for key, value in options.items()]
        name = " ".join([make.__name__, *words, *["steady"] * (end is None)])
        if only in name:
            for quantity, values in results(make(), end, options).items():
                found[f"{name}: {quantity}"] = np.array(values, dtype=float)
    if fd.COMM_WORLD.rank == 0:
        np.savez(path, **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
