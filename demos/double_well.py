"""Fokker–Planck in a double well: a density that starts in one well leaks into the other.

V = 2(x² − 1)² spans 55 on [−2.5, 2.5]. The relative entropy ∫ ρ log(ρ/ρ∞) falls to zero.
"""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from firedrake_mpsdg import FokkerPlanckProblem, MPSStepper

from .measures import profile, show, unknown


class Result(NamedTuple):
    """Each array has an entry for each of `times`. `lowest` is the least nodal value of ρ."""

    times: np.ndarray
    entropy: np.ndarray
    mass: np.ndarray
    lowest: np.ndarray
    profiles: list[tuple[np.ndarray, np.ndarray]]
    equilibrium: np.ndarray
    report: Any


def run(cells: int = 160, t_end: float = 4.0, outputs: int = 40) -> Result:
    mesh = fd.IntervalMesh(cells, -2.5, 2.5)
    (x,), rho = fd.SpatialCoordinate(mesh), unknown(mesh, "density")
    potential, dx = 2 * (x**2 - 1) ** 2, fd.dx(degree=5)
    box = fd.conditional(abs(x + 1) < 0.25, 2.0, 0.0)
    stepper = MPSStepper(FokkerPlanckProblem(rho, potential, initial=box))
    scale = fd.Constant(stepper.report.mass / fd.assemble(fd.exp(-potential) * dx))
    equilibrium = scale * fd.exp(-potential)
    entropy = fd.conditional(rho > 0, rho * fd.ln(fd.max_value(rho, 1e-300) / equilibrium), 0) * dx
    times, rows, profiles = np.linspace(0, t_end, outputs + 1), [], []
    for t in times:
        stepper.run(t)
        profiles.append(profile(rho))
        rows.append((fd.assemble(entropy), fd.assemble(rho * dx), profiles[-1][1].min()))
    entropies, mass, lowest = np.transpose(rows)
    settled = profile(rho, equilibrium)[1]
    return Result(times, entropies, mass, lowest, profiles, settled, stepper.report)


def main() -> None:
    from matplotlib import pyplot

    result = run()
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for k in (0, 1, 10, 40):
        left.plot(*result.profiles[k], linewidth=1, label=f"t = {result.times[k]:g}")
    left.plot(result.profiles[0][0], result.equilibrium, "k:", label="equilibrium")
    left.set(xlabel="x", ylabel="ρ")
    left.legend()
    right.semilogy(result.times, result.entropy, ".-")
    right.set(xlabel="t", ylabel="relative entropy")
    summary = (
        f"The relative entropy fell from {result.entropy[0]:.3g} to {result.entropy[-1]:.3g}. "
        f"The mass moved by {np.ptp(result.mass):.0e}, and the least ρ was {result.lowest.min():g}."
    )
    show(figure, "double_well", summary, result.report)


if __name__ == "__main__":
    main()
