"""Water soaks into a column of dry sand, by Richards' equation in the pressure head. Units are SI.

With the depth z, ∂θ(h)/∂t + ∂K(h)/∂z = ∂(K(h) ∂h/∂z)/∂z. The water content θ and the conductivity K
are van Genuchten's and Mualem's. The check is a separate finite-volume solve with SciPy.
"""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from scipy.integrate import solve_ivp

from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper

from .measures import profile, show, unknown

RESIDUAL = 0.102
SATURATED = 0.368
#: In 1/m, and in m/s.
ALPHA = 3.35
K_SATURATED = 9.22e-5
#: The heads at the surface and in the dry soil, and the depth of the column, in m.
WET = -0.75
DRY = -10.0
DEPTH = 1.0
DAY = 86400.0


def saturation(head: Any) -> Any:
    """For van Genuchten's n = 2. These three take arrays as well as UFL."""
    return (1 + (ALPHA * head) ** 2) ** -0.5


def water_content(head: Any) -> Any:
    return RESIDUAL + (SATURATED - RESIDUAL) * saturation(head)


def conductivity(head: Any) -> Any:
    part = saturation(head)
    return K_SATURATED * part**0.5 * (1 - (1 - part**2) ** 0.5) ** 2


class Result(NamedTuple):
    """`heads` are arrays [time, place] at `depths`; `water` is what has soaked in, in m."""

    depths: np.ndarray
    heads: np.ndarray
    water: float


def run(times: np.ndarray, cells: int = 50) -> tuple[MPSStepper, Result]:
    head = unknown(fd.IntervalMesh(cells, DEPTH), "head")
    problem = ConvectionDiffusionProblem(
        head,
        storage=water_content(head),
        flux=conductivity(head),
        diffusivity=conductivity(head),
        bcs=[Dirichlet(WET, 1), Dirichlet(DRY, 2)],
        initial=DRY,
    )
    stepper = MPSStepper(problem)
    heads: list[np.ndarray] = []
    stepper.run(times[-1], times=times, on_output=lambda _: heads.append(profile(head)[1]))
    budget = stepper.report.budget
    return stepper, Result(profile(head)[0], np.array(heads), budget.now - budget.initial)


def finite_volumes(times: np.ndarray, cells: int = 1000) -> Result:
    """Central differences, with the water content as the unknown."""
    width = DEPTH / cells
    depths = width * (np.arange(cells) + 0.5)
    gaps = np.diff([0, *depths, DEPTH])

    def head_of(content: np.ndarray) -> np.ndarray:
        return -np.sqrt(((SATURATED - RESIDUAL) / (content - RESIDUAL)) ** 2 - 1) / ALPHA

    def rate(_: float, content: np.ndarray) -> np.ndarray:
        heads = np.concatenate([[WET], head_of(content), [DRY]])
        k = conductivity(heads)
        return -np.diff((k[1:] + k[:-1]) / 2 * (1 - np.diff(heads) / gaps)) / width

    start = np.full(cells, water_content(DRY))
    span = (0, times[-1])
    contents = solve_ivp(
        rate, span, start, "LSODA", times, rtol=1e-6, atol=1e-9, lband=1, uband=1
    ).y
    return Result(depths, head_of(contents.T), width * (contents[:, -1] - start).sum())


def draw(times: np.ndarray, ours: Result, check: Result) -> Any:
    from matplotlib import pyplot

    figure, both = pyplot.subplots(1, 2, figsize=(8, 3.6), sharey=True, layout="constrained")
    for axes, shown in zip(both, (np.asarray, water_content), strict=True):
        lines = axes.plot(shown(check.heads).T, check.depths, "k", lw=1)
        lines[0].set_label("finite volumes")
        for time, heads in zip(times, ours.heads, strict=True):
            axes.plot(shown(heads), ours.depths, ".", markersize=4, label=f"{time / 3600:g} hours")
    both[0].set(xlabel="head, m", ylabel="depth, m", ylim=(0.8, 0))
    both[1].set(xlabel="water content")
    both[1].legend()
    return figure


def main() -> None:
    times = DAY * np.array([1 / 8, 1 / 2, 1])
    stepper, ours = run(times)
    check = finite_volumes(times)
    summary = (
        f"{1e3 * ours.water:.3f} mm have soaked in; by finite volumes, {1e3 * check.water:.3f}."
    )
    show(draw(times, ours, check), "infiltration", stepper.report, summary)


if __name__ == "__main__":
    main()
