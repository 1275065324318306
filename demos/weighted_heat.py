"""The paper's accuracy test: M u_t = (A u_x)_x on [1, 3], where M and A fall a thousandfold.

With M = 4x e^(1−x²) and A = e^(1−x²)/x, the solution is e^(−t) sin(x² − 1 − t).
"""

from collections.abc import Sequence
from typing import Any

import firedrake as fd

from firedrake_mpsdg import DDG, ConvectionDiffusionProblem, ConvergenceTable, Dirichlet, MPSStepper

from .measures import draw_errors, l2_error, profile, show, unknown

#: The parameters of the paper's experiments.
PAPER = DDG(beta0=2, beta1=0.16, gamma=0.1)
CELLS = (16, 32, 64, 128)


def solve(cells: int, **options: Any) -> tuple[Any, Any]:
    """The solution at t = 0.1, and the exact one."""
    mesh, t = fd.IntervalMesh(cells, 1, 3), fd.Constant(0.0)
    (x,), u = fd.SpatialCoordinate(mesh), unknown(mesh)
    exact = fd.exp(-t) * fd.sin(x**2 - 1 - t)
    problem = ConvectionDiffusionProblem(
        u,
        weight=4 * x * fd.exp(1 - x**2),
        diffusivity=fd.exp(1 - x**2) / x,
        bcs=[Dirichlet(exact, "on_boundary")],
        t=t,
        initial=exact,
    )
    MPSStepper(problem, **{"bounds": (-1, 1), "method": PAPER} | options).run(0.1)
    return u, exact


def run(cells: Sequence[int] = CELLS, **options: Any) -> list[float]:
    """The L2 error on each mesh. `options` go to the stepper."""
    return [l2_error(*solve(count, **options)) for count in cells]


def main() -> None:
    from matplotlib import pyplot

    errors, (u, exact) = run(), solve(16)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    left.plot(*profile(u, exact), "k", linewidth=1, label="exact")
    left.plot(*profile(u), ".", label="16 cells")
    left.set(xlabel="x", ylabel="u at t = 0.1")
    left.legend()
    draw_errors(right, CELLS, {"u": errors})
    show(figure, "weighted_heat", ConvergenceTable(CELLS, errors))


if __name__ == "__main__":
    main()
