"""Water displacing oil: the Buckley–Leverett equation, with a non-convex flux.

u_t + f(u)_x = 0.01 (4u(1 − u) u_x)_x with f = u²/(u² + (1 − u)²), and u = 1 at the inlet.
"""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from firedrake_mpsdg import DDG, ConvectionDiffusionProblem, Dirichlet, MPSStepper

from .measures import profile, show, unknown
from .weighted_heat import PAPER

CELLS = (36, 72, 144, 288)
PROBES = (0.1, 0.2, 0.3, 0.4, 0.45)


class Result(NamedTuple):
    """At t = 0.2. `values` are at `PROBES`, and `front` is where u falls to 0.05."""

    u: Any
    values: np.ndarray
    front: float
    report: Any


def run(cells: int = 144, method: DDG = PAPER) -> Result:
    mesh = fd.UnitIntervalMesh(cells)
    (x,), u = fd.SpatialCoordinate(mesh), unknown(mesh, "saturation")
    problem = ConvectionDiffusionProblem(
        u,
        flux=u**2 / (u**2 + (1 - u) ** 2),
        diffusivity=0.04 * u * (1 - u),
        bcs=[Dirichlet(1.0, 1), Dirichlet(0.0, 2)],
        initial=fd.max_value(1 - 3 * x, 0),
    )
    stepper = MPSStepper(problem, bounds=(0, 1), method=method)
    stepper.run(0.2)
    fine = np.linspace(0.4, 0.6, 2001)
    values = np.ravel(fd.PointEvaluator(mesh, np.append(PROBES, fine)[:, None]).evaluate(u))
    front = fine[values[len(PROBES) :] > 0.05].max()
    return Result(u, values[: len(PROBES)], float(front), stepper.report)


def main() -> None:
    from matplotlib import pyplot

    figure, (whole, foot) = pyplot.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    lines = [f"cells  u at x = {PROBES}, ∫u, front"]
    for cells in CELLS:
        result = run(cells)
        for axes in (whole, foot):
            axes.plot(*profile(result.u), linewidth=1, label=f"{cells} cells")
        values = "  ".join(f"{value:.4f}" for value in result.values)
        lines.append(f"{cells:5}  {values}  {result.report.mass:.5f}  {result.front:.4f}")
    whole.set(xlabel="x", ylabel="u at t = 0.2")
    whole.legend()
    foot.set(xlim=(0.44, 0.53), ylim=(-0.02, 0.62), xlabel="x")
    show(figure, "buckley_leverett", *lines)


if __name__ == "__main__":
    main()
