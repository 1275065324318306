"""The porous medium equation u_t = (u^m)_xx on [−6, 6], against Barenblatt's solution.

The solution has compact support, and the bare scheme goes negative at its edges.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import firedrake as fd

from firedrake_mpsdg import ConvectionDiffusionProblem, ConvergenceTable, Dirichlet, MPSStepper

from .measures import draw_errors, integral, profile, show, unknown
from .weighted_heat import PAPER

CELLS = (24, 48, 96, 192)


class Result(NamedTuple):
    """`lowest` is over all steps; `inner_error` is in L2 on |x| ≤ 2, away from the corners."""

    u: Any
    exact: Any
    l1_error: float
    inner_error: float
    peak: float
    lowest: float
    mass_change: float


def barenblatt(m: int, x: Any, t: Any) -> Any:
    alpha = 1 / (m + 1)
    inside = 1 - alpha * (m - 1) / (2 * m) * x**2 / t ** (2 * alpha)
    return t**-alpha * fd.max_value(inside, 0) ** (1 / (m - 1))


def run(m: int = 2, cells: int = 200, t_end: float = 3.0, limit: bool = True) -> Result:
    """From Barenblatt's profile at t = 1."""
    mesh, t = fd.IntervalMesh(cells, -6, 6), fd.Constant(1.0)
    (x,), u = fd.SpatialCoordinate(mesh), unknown(mesh)
    exact = barenblatt(m, x, t)
    problem = ConvectionDiffusionProblem(
        u, diffusivity=m * u ** (m - 1), bcs=[Dirichlet(0.0, "on_boundary")], t=t, initial=exact
    )
    stepper = MPSStepper(problem, bounds=(0, 1), method=PAPER, limit=limit, record_every=1)
    stepper.run(t_end)
    report, middle = stepper.report, fd.conditional(abs(x) < 2, 1, 0)
    return Result(
        u,
        exact,
        l1_error=integral(abs(u - exact), mesh),
        inner_error=integral(middle * (u - exact) ** 2, mesh) ** 0.5,
        peak=report.maximum,
        lowest=stepper.history.minimum.min(),
        mass_change=report.mass / report.budget.initial - 1,
    )


def accuracy(cells: Sequence[int] = CELLS) -> list[float]:
    """The error away from the corners for m = 5, from t = 1 to 1.1."""
    return [run(5, count, 1.1).inner_error for count in cells]


def main() -> None:
    from matplotlib import pyplot

    limited, bare, errors = run(), run(limit=False), accuracy()
    figure, (whole, corner, rates) = pyplot.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
    for axes in (whole, corner):
        axes.plot(*profile(limited.u, limited.exact), "k", linewidth=1, label="exact")
        axes.plot(*profile(bare.u), "x", color="C3", markersize=4, label="limit=False")
        axes.plot(*profile(limited.u), ".", markersize=4, label="limited")
    whole.set(xlabel="x", ylabel="u", title="m = 2 at t = 3")
    corner.set(xlim=(-5.2, -4.9), ylim=(-0.005, 0.025), xlabel="x", title="The left corner")
    corner.legend()
    draw_errors(rates, CELLS, {"on |x| ≤ 2": errors})
    rates.set_title("m = 5 at t = 1.1")
    summary = (
        f"m = 2: L1 error {limited.l1_error:.2e}, peak {limited.peak:.5f}, lowest value "
        f"{limited.lowest:.2g}; with limit=False, {bare.lowest:.2g}.\nm = 5:"
    )
    show(figure, "porous_medium", summary, ConvergenceTable(CELLS, errors))


if __name__ == "__main__":
    main()
