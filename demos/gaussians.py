"""The paper's three Gaussians: a narrow peak drifts and spreads on a periodic square of side 2.

    python -m demos.gaussians          # 50×50 cells
    python -m demos.gaussians 200      # the paper's size

On a smaller mesh the peak starts as many cells wide, and the step is the same part of h².
"""

import itertools
import sys
import time
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from firedrake_mpsdg import DDG, ConvectionDiffusionProblem, MPSStepper, transfer

from .measures import integral, l2_error, show, unknown
from .weighted_heat import PAPER

#: The tensor, the final time and the method. The paper's own flux is unstable at the third's step.
CASES = {
    "isotropic": ([[1.0, 0.0], [0.0, 1.0]], 0.0381, PAPER),
    "diagonal": ([[1.0, 0.0], [0.0, 2.0]], 0.03485, PAPER),
    "full": ([[1.0, 1.0], [1.0, 2.0]], 0.01, DDG(beta0=4, beta1=0.16, gamma=0.1)),
}
VELOCITY = np.array([0.01, 0.01])
EARLY_TIMES = (0.0, 2e-6, 4e-6, 1e-5, 2e-5)


class Result(NamedTuple):
    """`error` is relative, in L2. `seconds` covers set-up and steps; `steps`, both meshes."""

    error: float
    steps: int
    seconds: float
    mass_change: float
    stepper: MPSStepper
    u: Any


def exact(mesh: Any, case: str, width: float, t: float) -> Any:
    """The Gaussian that starts `width` wide at the centre, summed over its periodic images."""
    covariance = width**2 * np.eye(2) + 2 * t * np.array(CASES[case][0])
    precision = fd.Constant(np.linalg.inv(covariance))
    offset = fd.SpatialCoordinate(mesh) - fd.Constant(1 + t * VELOCITY)
    shifts = itertools.product((-2, 0, 2) if t else (0,), repeat=2)
    images = (offset + fd.as_vector(shift) for shift in shifts)
    height = fd.Constant(width**2 / np.sqrt(np.linalg.det(covariance)))
    return height * sum(fd.exp(-fd.dot(r, precision * r) / 2) for r in images)


def _square(cells: int) -> Any:
    return unknown(fd.PeriodicSquareMesh(cells, cells, 2.0, quadrilateral=True))


def _stepper(u: Any, case: str, dt: float, t: float, initial: Any, **options: Any) -> MPSStepper:
    tensor, _, method = CASES[case]
    problem = ConvectionDiffusionProblem(
        u,
        diffusivity=fd.Constant(tensor),
        flux=u * fd.Constant(VELOCITY),
        t=fd.Constant(t),
        initial=initial,
    )
    return MPSStepper(problem, **{"bounds": (0, 1), "dt": dt, "method": method} | options)


def run(case: str = "isotropic", cells: int = 200, **options: Any) -> Result:
    """One of `CASES`, to its final time. `options` go to the stepper.

    The full tensor takes its first hundred steps on a mesh that is twice as fine.
    """
    width, dt, t_end = 2 / cells, 1e-6 * (200 / cells) ** 2, CASES[case][1]
    start, u = time.perf_counter(), _square(cells)
    mesh = u.function_space().mesh()
    if case == "full":
        fine = _square(2 * cells)
        peak = exact(fine.function_space().mesh(), case, width, 0)
        first = _stepper(fine, case, dt / 10, 0, peak, **options)
        first.run(10 * dt)
        transfer(fine, u, bounds=(0, 1))
        stepper, early = _stepper(u, case, dt, first.t, None, **options), first.report
    else:
        stepper = _stepper(u, case, dt, 0, exact(mesh, case, width, 0), **options)
        early = stepper.report
    stepper.run(t_end)
    seconds, report = time.perf_counter() - start, stepper.report
    solution = exact(mesh, case, width, t_end)
    error = l2_error(u, solution) / integral(u**2, mesh) ** 0.5
    change = report.mass / early.budget.initial - 1
    return Result(error, early.steps + report.steps, seconds, change, stepper, u)


def early_range(**options: Any) -> list[tuple[float, float]]:
    """The isotropic peak's range on the test sets at `EARLY_TIMES`, with the paper's limiter."""
    u, ranges = _square(200), []
    peak = exact(u.function_space().mesh(), "isotropic", 0.01, 0)
    stepper = _stepper(u, "isotropic", 1e-6, 0, peak, bounds_at="test_set", **options)
    for t in EARLY_TIMES:
        stepper.run(t)
        ranges.append((stepper.report.minimum, stepper.report.maximum))
    return ranges


def main(cells: int = 50) -> None:
    from matplotlib import pyplot

    figure, panels = pyplot.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
    lines = []
    for axes, case in zip(panels, CASES, strict=True):
        result = run(case, cells)
        colours = pyplot.get_cmap("viridis", 12)
        result.stepper.plot(axes=axes, cmap=colours, colorbar=False)
        axes.set_title(f"{case}, t = {result.stepper.t:g}")
        report = result.stepper.report
        lines.append(
            f"{case}: relative L2 error {result.error:.2e}, {result.steps} steps, "
            f"{result.seconds:.0f} s, minimum {report.minimum:.2g}, mass change "
            f"{result.mass_change:.0e}, {report.repaired_cells} repairs, proven: {report.proven}"
        )
    for t, (low, high) in zip(EARLY_TIMES, early_range(), strict=True):
        lines.append(f"isotropic, 200×200, t = {t:g}: from {low:.2g} to {high:.5f}")
    show(figure, "gaussians", *lines)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
