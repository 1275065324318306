"""Nonlinear convection–diffusion in 2D: a sawtooth wave of Burgers’ equation decays.

u_t + div(u²/2 (1, 1)) = ν Δu on a periodic square. The Cole–Hopf transform gives the solution, and
a theorem covers the run.
"""

from typing import Any, NamedTuple

import firedrake as fd

from firedrake_mpsdg import ConvectionDiffusionProblem, ConvergenceTable, MPSStepper

from .measures import draw_errors, l2_error, show, unknown

VISCOSITY = 0.04


class Result(NamedTuple):
    error: float
    stepper: MPSStepper


def exact(mesh: Any, t: float) -> Any:
    """−2ν φ'/φ along s = x + y, where φ is a row of heat kernels: a sawtooth with smooth jumps."""
    s, age = sum(fd.SpatialCoordinate(mesh)), fd.Constant(2 * t + 0.5)
    offsets = [s - k for k in range(-1, 4)]
    kernels = [fd.exp(-(r**2) / (4 * VISCOSITY * age)) for r in offsets]
    return sum(r * k for r, k in zip(offsets, kernels, strict=True)) / (age * sum(kernels))


def run(cells: int = 32, t_end: float = 0.1) -> Result:
    mesh = fd.PeriodicUnitSquareMesh(cells, cells, quadrilateral=True)
    u = unknown(mesh)
    problem = ConvectionDiffusionProblem(
        u, flux=u**2 / 2 * fd.as_vector([1, 1]), diffusivity=VISCOSITY, initial=exact(mesh, 0)
    )
    stepper = MPSStepper(problem, prove=True)
    stepper.run(t_end)
    return Result(l2_error(u, exact(mesh, t_end)), stepper)


def main() -> None:
    from matplotlib import pyplot

    cells = (16, 32, 64)
    results = [run(count) for count in cells]
    errors, stepper = [result.error for result in results], results[-1].stepper
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
    stepper.plot(axes=left, cmap=pyplot.get_cmap("RdBu_r", 16))
    draw_errors(right, cells, {"u at t = 0.1": errors})
    show(figure, "burgers", ConvergenceTable(cells, errors), stepper.report)


if __name__ == "__main__":
    main()
