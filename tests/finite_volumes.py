"""A reference solver for u_t + (v u)_x = (A u_x)_x + s on [0, 1]. It uses nothing of the package.

The diffusive flux is a difference of the potential K = ∫ A du, which is monotone for any A ≥ 0. So
the scheme converges to the entropy solution even where A jumps or vanishes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid

#: The part of the monotone limit that a step takes.
COURANT = 0.8
#: Forward Euler steepens what is carried, by a part that is this Courant number.
CONVECTIVE_COURANT = 0.05
#: The fewest steps, which resolve a source where nothing else limits the step.
LEAST_STEPS = 200


@dataclass(frozen=True)
class Wall:
    """The kind is "dirichlet", "robin", "neumann", "outflow" or "closed".

    `value` is the Dirichlet value, the Robin ambient or the Neumann inflow.
    """

    kind: str = "closed"
    value: float = 0.0
    transfer: float = 0.0


@dataclass(frozen=True)
class Equation:
    """`potential` is K(u, x, t). `initial` and `source` are given as their integrals up to x."""

    potential: Callable
    largest_diffusivity: float
    initial: Callable = np.zeros_like
    source: Callable = np.zeros_like
    velocity: float = 0.0
    left: Wall = Wall()
    right: Wall = Wall()


def tabulated(diffusivity, low, high, points=200_001):
    """The potential and the largest value of a function A(u), for u from `low` to `high`."""
    states = np.linspace(low, high, points)
    values = diffusivity(states)
    table = cumulative_trapezoid(values, states, initial=0)
    return (lambda u, x, t: np.interp(u, states, table)), values.max()


def _slopes(u):
    """Van Leer's limited differences, and none in the two end cells."""
    behind, ahead = np.diff(u)[:-1], np.diff(u)[1:]
    spread = np.maximum(abs(behind) + abs(ahead), np.finfo(float).tiny)
    slopes = np.zeros_like(u)
    slopes[1:-1] = (behind * abs(ahead) + abs(behind) * ahead) / spread
    return slopes


def _inflow(equation, wall, inside, x, t, h):
    """What enters through the wall at `x`, beside a cell that holds `inside`."""
    inward = equation.velocity * (1 if x == 0 else -1)
    if wall.kind == "dirichlet":
        drop = equation.potential(wall.value, x, t) - equation.potential(inside, x, t)
        return drop / (h / 2) + inward * (wall.value if inward > 0 else inside)
    if wall.kind == "robin":
        return wall.transfer * (wall.value - inside)
    if wall.kind == "outflow":
        return min(inward, 0) * inside
    return wall.value if wall.kind == "neumann" else 0.0


def solve(equation, end, cells):
    """The means of u over equal cells at the time `end`."""
    faces = np.linspace(0, 1, cells + 1)
    inner = faces[1:-1]
    h = 1 / cells
    v = equation.velocity
    u = np.diff(equation.initial(faces)) / h
    source = np.diff(equation.source(faces)) / h
    transfer = max(equation.left.transfer, equation.right.transfer)
    # A cell at a Dirichlet wall has conductances 1/h and 2/h.
    rate = 3 * equation.largest_diffusivity / h**2 + (abs(v) / CONVECTIVE_COURANT + transfer) / h
    steps = max(int(np.ceil(end * rate / COURANT)), LEAST_STEPS)
    dt = end / steps
    flux = np.empty(cells + 1)
    for t in dt * np.arange(steps):
        flux[1:-1] = (
            equation.potential(u[:-1], inner, t) - equation.potential(u[1:], inner, t)
        ) / h
        if v:
            upwind = u + np.sign(v) * _slopes(u) / 2
            flux[1:-1] += v * (upwind[:-1] if v > 0 else upwind[1:])
        flux[0] = _inflow(equation, equation.left, u[0], 0.0, t, h)
        flux[-1] = -_inflow(equation, equation.right, u[-1], 1.0, t, h)
        u += dt * (source - np.diff(flux) / h)
    return u


def coarsened(means, cells):
    """The means over fewer cells, whose number divides that of `means`."""
    return means.reshape(cells, -1).mean(axis=1)
