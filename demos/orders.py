"""Third order in 1D, 2D and 3D, with a weight, a full nonlinear tensor, and the limiter at work.

The manufactured solution travels across a periodic box and touches both bounds at all times, so
the limiter keeps acting.
"""

import math
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from firedrake_mpsdg import ConvectionDiffusionProblem, ConvergenceTable, MPSStepper

from .measures import draw_errors, l2_error, show, unknown

TENSOR = np.array([[1.0, 0.6, 0.3], [0.6, 2.0, -0.5], [0.3, -0.5, 1.5]])
CELLS = {1: (16, 32, 64), 2: (16, 32, 64), 3: (8, 12, 16)}


class Result(NamedTuple):
    error: float
    report: Any


def periodic_box(cells: int, dim: int) -> Any:
    if dim == 1:
        return fd.PeriodicUnitIntervalMesh(cells)
    square = fd.PeriodicUnitSquareMesh(cells, cells, quadrilateral=True)
    return square if dim == 2 else fd.ExtrudedMesh(square, cells, periodic=True)


def run(dim: int, cells: int, t_end: float = 0.01, **options: Any) -> Result:
    """The L2 error at `t_end`, and the report. `options` go to the stepper."""
    mesh, t = periodic_box(cells, dim), fd.Constant(0.0)
    x, u = fd.SpatialCoordinate(mesh), unknown(mesh)
    exact = (1 + math.prod(fd.cos(2 * fd.pi * (place - t)) for place in x)) / 2
    weight = 2 + fd.sin(2 * fd.pi * sum(x))

    def diffusivity(w: Any) -> Any:
        return (1 + w**2) * fd.Constant(0.25 * TENSOR[:dim, :dim])

    def flux(w: Any) -> Any:
        return w**2 / 2 * fd.Constant(np.ones(dim))

    change = -sum(fd.grad(exact))
    source = weight * change + fd.div(flux(exact) - diffusivity(exact) * fd.grad(exact))
    problem = ConvectionDiffusionProblem(
        u,
        weight=weight,
        diffusivity=diffusivity(u),
        flux=flux(u),
        source=source,
        t=t,
        initial=exact,
    )
    stepper = MPSStepper(problem, bounds=(0, 1), **options)
    stepper.run(t_end)
    return Result(l2_error(u, exact), stepper.report)


def main() -> None:
    from matplotlib import pyplot

    figure, panels = pyplot.subplots(1, 3, figsize=(11, 3), layout="constrained")
    lines = []
    for axes, (dim, cells) in zip(panels, CELLS.items(), strict=True):
        results = [run(dim, count) for count in cells]
        errors = [result.error for result in results]
        draw_errors(axes, cells, {f"{dim}D": errors})
        limited = [result.report.limited_cells for result in results]
        lines += [f"{dim}D; cells limited: {limited}", ConvergenceTable(cells, errors)]
    show(figure, "orders", *lines)


if __name__ == "__main__":
    main()
