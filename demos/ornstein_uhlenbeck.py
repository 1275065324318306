"""Fokker–Planck in the well V = x²/2 on [−10, 10], across which e^(−V) falls by e^50.

The density stays normal, with mean 2e^(−t) and variance 1 − 0.75e^(−2t).
"""

from collections.abc import Sequence
from typing import Any

import firedrake as fd

from firedrake_mpsdg import ConvergenceTable, FokkerPlanckProblem, MPSStepper

from .measures import draw_errors, l2_error, profile, show, unknown

CELLS = (40, 80, 160, 320)


def solve(cells: int, t_end: float = 0.5, **options: Any) -> tuple[Any, Any, Any]:
    """The density, the exact one and the report. `options` go to the stepper."""
    mesh, t = fd.IntervalMesh(cells, -10, 10), fd.Constant(0.0)
    (x,), rho = fd.SpatialCoordinate(mesh), unknown(mesh, "density")
    mean, variance = 2 * fd.exp(-t), 1 - 0.75 * fd.exp(-2 * t)
    exact = fd.exp(-((x - mean) ** 2) / (2 * variance)) / fd.sqrt(2 * fd.pi * variance)
    stepper = MPSStepper(FokkerPlanckProblem(rho, x**2 / 2, t=t, initial=exact), **options)
    stepper.run(t_end)
    return rho, exact, stepper.report


def run(cells: Sequence[int] = CELLS, **options: Any) -> list[float]:
    """The L2 error of the density at t = 0.5 on each mesh."""
    return [l2_error(*solve(count, **options)[:2]) for count in cells]


def main() -> None:
    from matplotlib import pyplot

    errors = run()
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for t in (0, 0.5, 3):
        rho, exact, report = solve(80, t)
        left.plot(*profile(rho, exact), "k", linewidth=1)
        left.plot(*profile(rho), ".", markersize=4, label=f"t = {t:g}")
    left.set(xlim=(-4, 5), xlabel="x", ylabel="ρ on 80 cells")
    left.legend()
    draw_errors(right, CELLS, {"ρ at t = 0.5": errors})
    show(figure, "ornstein_uhlenbeck", ConvergenceTable(CELLS, errors), report)


if __name__ == "__main__":
    main()
