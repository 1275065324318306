"""Steady anisotropic diffusion: tests 1.1 and 3 of the FVCA5 benchmark (Herbin and Hubert).

In the first, a source gives a known smooth solution. In the second, a tensor that conducts a
thousand times better along a line at 40° carries steps in the boundary values across the square,
where they become sharp layers. A scheme without bounds overshoots where they start.
"""

from typing import Any

import firedrake as fd
import numpy as np

from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper

from . import figures
from .grids import Grid
from .meshes import unit_mesh


def smooth(mesh: Any) -> dict[str, Any]:
    """u = 16 x (1 − x) y (1 − y) under a mildly anisotropic tensor."""
    x, y = fd.SpatialCoordinate(mesh)
    exact, tensor = 16 * x * (1 - x) * y * (1 - y), fd.Constant([[1.5, 0.5], [0.5, 1.5]])
    u = fd.Function(fd.FunctionSpace(mesh, "DQ", 2))
    problem = ConvectionDiffusionProblem(
        u,
        diffusivity=tensor,
        source=-fd.div(tensor * fd.grad(exact)),
        bcs=[Dirichlet(0.0, "on_boundary")],
    )
    stepper = MPSStepper(problem, bounds=(0, None))
    steady = stepper.run_to_steady_state()
    error = np.sqrt(fd.assemble((u - exact) ** 2 * fd.dx(degree=10)))
    return {"u": u, "report": stepper.report, "steady": steady, "error": error}


def run(cells: int = 40, limit: bool = True) -> dict[str, Any]:
    """The oblique layers. The solution has the symmetry u(1 − x, 1 − y) = 1 − u(x, y)."""
    mesh = unit_mesh(cells)
    x, y = fd.SpatialCoordinate(mesh)
    along = np.array([np.cos(np.radians(40)), np.sin(np.radians(40))])
    tensor = fd.Constant(1e-3 * np.eye(2) + (1 - 1e-3) * np.outer(along, along))

    def step(distance: Any) -> Any:
        return fd.min_value(fd.max_value(2 - 5 * distance, 0.5), 1)

    walls = [Dirichlet(step(x + y), (1, 3)), Dirichlet(1 - step(2 - x - y), (2, 4))]
    u = fd.Function(fd.FunctionSpace(mesh, "DQ", 2))
    problem = ConvectionDiffusionProblem(u, diffusivity=tensor, bcs=walls, initial=0.5)
    stepper = MPSStepper(problem, limit=limit)
    steady = stepper.run_to_steady_state(rtol=1e-10)
    values = Grid(mesh)(u)
    asymmetry = abs(values + values[::-1, ::-1] - 1).max()
    return {"u": u, "report": stepper.report, "steady": steady, "asymmetry": asymmetry}


def main() -> None:
    from matplotlib import pyplot

    results = {"limited": run(20), "bare scheme": run(20, limit=False)}
    values = []
    for title, result in results.items():
        report, mesh = result["report"], result["u"].function_space().mesh()
        summary = f"{report.minimum:.4f} ≤ u ≤ {report.maximum:.4f}"
        fd.PETSc.Sys.Print(f"{title}: {summary}\n{result['steady']}")
        x, y, u = map(Grid(mesh), (*fd.SpatialCoordinate(mesh), result["u"]))
        values.append(u)
    figure, axes = pyplot.subplots(1, 2, figsize=(8.5, 3.4), layout="constrained")
    panels = {"steady u": values[0], "what the limiter changed": values[0] - values[1]}
    for axis, (title, u), colours in zip(axes, panels.items(), ("viridis", "RdBu_r"), strict=True):
        figure.colorbar(axis.pcolormesh(x[:, 0], y[0], u.T, cmap=colours))
        axis.set(title=title, aspect="equal")
    if fd.COMM_WORLD.rank == 0:
        figures.save(figure, "steady_state")


if __name__ == "__main__":
    main()
