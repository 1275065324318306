"""Heat spreads along circular field lines, and not across them.

The benchmark is that of Parrish and Stone and of Sharma and Hammett. A hot patch, 12 in a
background of 10, diffuses with the rank-one tensor 0.01 b bᵀ. Schemes without bounds make heat flow
from cold to hot beside the ring.
"""

from typing import Any

import firedrake as fd
import numpy as np

from firedrake_mpsdg import ConvectionDiffusionProblem, MPSStepper

from . import figures
from .grids import Grid


def exact(r: Any, angle: Any, t: float) -> Any:
    """The Fourier series on each circle, with the terms that exceed 1e-8 at time t."""
    terms = range(1, 2 + int(np.sqrt(18 * 0.7**2 / (0.01 * t))))
    series = sum(
        fd.Constant(4 / (k * np.pi) * np.sin(k * np.pi / 12))
        * fd.cos(k * angle)
        * fd.exp(-0.01 * k**2 * t / r**2)
        for k in terms
    )
    return 10 + fd.conditional(abs(r - 0.6) < 0.1, 1 / 6 + series, 0)


def centred_square(cells: int) -> Any:
    mesh = fd.SquareMesh(cells, cells, 2.0, quadrilateral=True)
    mesh.coordinates.dat.data[:] -= 1
    return mesh


def polar(mesh: Any) -> tuple[Any, Any]:
    """The radius and the angle."""
    x, y = fd.SpatialCoordinate(mesh)
    return fd.sqrt(x**2 + y**2), fd.atan2(y, x)


def ring_problem(mesh: Any, degree: int = 2) -> ConvectionDiffusionProblem:
    x, y = fd.SpatialCoordinate(mesh)
    r, angle = polar(mesh)
    b = fd.as_vector([y, -x]) / r
    patch = fd.And(abs(r - 0.6) < 0.1, abs(angle) < np.pi / 12)
    u = fd.Function(fd.FunctionSpace(mesh, "DQ", degree), name="temperature")
    return ConvectionDiffusionProblem(
        u, diffusivity=0.01 * fd.outer(b, b), initial=fd.conditional(patch, 12, 10)
    )


def run(
    cells: int = 32, t_end: float = 200.0, limit: bool = True, scheme: str = "ssprk33"
) -> dict[str, Any]:
    mesh = centred_square(cells)
    problem = ring_problem(mesh)
    u = problem.u
    stepper = MPSStepper(problem, limit=limit, scheme=scheme)
    lowest = stepper.report.minimum
    for t in np.linspace(0, t_end, 101)[1:]:
        stepper.run(t, progress=False)
        lowest = min(lowest, stepper.report.minimum)
    error = fd.assemble(abs(u - exact(*polar(mesh), t_end)) * fd.dx(degree=10)) / 4
    return {"u": u, "report": stepper.report, "lowest": lowest, "mean_error": error}


def main() -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, 2, figsize=(8.5, 3.6), layout="constrained")
    for axis, limit in zip(axes, (True, False), strict=True):
        result = run(limit=limit)
        title = "limited" if limit else "bare scheme"
        summary = f"lowest {result['lowest']:.4f}, mean error {result['mean_error']:.4f}"
        fd.PETSc.Sys.Print(f"{title}: {summary}\n{result['report']}\n")
        mesh = result["u"].function_space().mesh()
        x, y, u = map(Grid(mesh), (*fd.SpatialCoordinate(mesh), result["u"]))
        colours = pyplot.get_cmap("inferno").with_extremes(under="cyan")
        image = axis.pcolormesh(
            x, y, u, vmin=10 - 1e-3, vmax=10.18, cmap=colours, shading="gouraud"
        )
        axis.set(title=f"{title}\n{summary}", aspect="equal")
    figure.colorbar(image, ax=axes, extend="min", label="u at t = 200 (cyan: below 9.999)")
    if fd.COMM_WORLD.rank == 0:
        figures.save(figure, "ring")


if __name__ == "__main__":
    main()
