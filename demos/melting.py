"""A block of ice melts from a warm wall, against Neumann's exact solution. Units are SI and kelvin.

The unknown is the temperature. The storage law is the enthalpy, with the latent heat spread over a
thousandth of a kelvin.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, erfc

from firedrake_mpsdg import ConvectionDiffusionProblem, ConvergenceTable, Dirichlet, MPSStepper

from .measures import profile, show, unknown

#: Heat capacities in J/(m³ K), conductivities in W/(m K), and the latent heat in J/m³.
C_ICE = 1.93e6
C_WATER = 4.18e6
K_ICE = 2.2
K_WATER = 0.6
LATENT = 3.06e8
MELTING = 273.15
INTERVAL = 1e-3
COLD = 263.15
WARM = 313.15
#: In an hour, the heat hardly reaches the far end.
LENGTH = 0.25
HOUR = 3600.0
CELLS = (25, 50, 100, 200)

_SPREAD_WATER = K_WATER / C_WATER
_SPREAD_ICE = K_ICE / C_ICE
_RATIO = math.sqrt(_SPREAD_WATER / _SPREAD_ICE)


def _imbalance(speed: float) -> float:
    """The heat that reaches the front, less what the ice draws and what melting takes."""
    water = C_WATER * (WARM - MELTING) * math.exp(-(speed**2)) / erf(speed)
    ice = C_ICE / _RATIO * (MELTING - COLD) * math.exp(-((_RATIO * speed) ** 2))
    return (water - ice / erfc(_RATIO * speed)) / math.sqrt(math.pi) - LATENT * speed


#: The front is at 2 SPEED √(K_WATER t / C_WATER).
SPEED = brentq(_imbalance, 1e-3, 2.0)


def exact_front(t: Any) -> Any:
    return 2 * SPEED * np.sqrt(_SPREAD_WATER * t)


def exact_temperature(x: np.ndarray, t: float) -> np.ndarray:
    scaled = SPEED * x / exact_front(t)
    water = WARM - (WARM - MELTING) * erf(scaled) / erf(SPEED)
    ice = COLD + (MELTING - COLD) * erfc(_RATIO * scaled) / erfc(_RATIO * SPEED)
    return np.where(scaled < SPEED, water, ice)


def exact_heat(t: float) -> float:
    """What has come in through the wall, in J/m²."""
    return 2 * C_WATER * (WARM - MELTING) * math.sqrt(_SPREAD_WATER * t / math.pi) / erf(SPEED)


class Result(NamedTuple):
    """`fronts` are the depths of water at `times`; `heat_error` is relative."""

    stepper: MPSStepper
    temperature: Any
    times: np.ndarray
    fronts: np.ndarray
    heat_error: float


def run(cells: int = 100, t_end: float = HOUR) -> Result:
    u = unknown(fd.IntervalMesh(cells, LENGTH), "temperature")
    liquid = fd.min_value(fd.max_value((u - MELTING) / INTERVAL, 0), 1)
    problem = ConvectionDiffusionProblem(
        u,
        storage=C_ICE * u + (C_WATER - C_ICE) * fd.max_value(u - MELTING, 0) + LATENT * liquid,
        diffusivity=K_ICE + (K_WATER - K_ICE) * liquid,
        bcs=[Dirichlet(WARM, 1)],
        initial=COLD,
    )
    stepper = MPSStepper(problem)
    times = np.linspace(0, t_end, 21)
    fronts: list[float] = []
    depth = liquid * fd.dx(degree=4)
    stepper.run(t_end, times=times, on_output=lambda _: fronts.append(fd.assemble(depth)))
    heat = stepper.report.budget.boundaries[1]
    return Result(stepper, u, times, np.array(fronts), heat / exact_heat(t_end) - 1)


def accuracy(cells: Sequence[int] = CELLS) -> list[float]:
    return [abs(run(count).heat_error) for count in cells]


def draw(result: Result) -> Any:
    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    x, values = profile(result.temperature)
    fine = np.linspace(0, 0.08, 800)
    left.plot(100 * fine, exact_temperature(fine, result.times[-1]), "k", lw=1, label="exact")
    left.plot(100 * x, values, ".", markersize=4, label="computed")
    left.set(xlim=(0, 8), xlabel="x, cm", ylabel="temperature, K", title="After an hour")
    left.legend()
    times = np.linspace(0, result.times[-1], 200)
    right.plot(times / 60, 100 * exact_front(times), "k", lw=1)
    right.plot(result.times / 60, 100 * result.fronts, "o", markersize=4)
    right.set(xlabel="minutes", ylabel="depth of water, cm", title="The front")
    return figure


def main() -> None:
    result = run()
    summary = (
        f"The front is at {100 * result.fronts[-1]:.3f} cm; exactly, {100 * exact_front(HOUR):.3f}."
        "\nThe relative error in the heat taken up:"
    )
    show(
        draw(result), "melting", result.stepper.report, summary, ConvergenceTable(CELLS, accuracy())
    )


if __name__ == "__main__":
    main()
