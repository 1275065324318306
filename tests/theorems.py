"""The five theorems of Yu and Liu in closed form, for uniform meshes.

Each says: if u is within bounds on the test sets, a forward Euler step with λ = τ/h ≤ λ0 and
μ = Σ τ/h² ≤ μ0 keeps every weighted mean within bounds. `moments` are as in
`element/cube/gamma.py`.

Runs are judged by `proof/monotonicity.py`, which makes the same argument cell by cell and so allows
at least as much. docs/theorems.md derives both and lists the corrections to the printed formulas.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from firedrake_mpsdg.element.cube.gamma import point_weights
from firedrake_mpsdg.errors import InputError
from firedrake_mpsdg.proof.monotonicity import flux_weights

#: The moments of M = 1.
UNWEIGHTED = np.array([1.0, 0.0, 1 / 3])


class Conditions(NamedTuple):
    """The smallest β0, and the largest mesh ratios for the β0 that was given."""

    beta0: float
    mu0: float
    lambda0: float = math.inf


def _weights(moments: np.ndarray, beta1: float, gamma: Any) -> np.ndarray:
    """The ω̃, once the conditions that all five theorems share are checked."""
    if not 1 / 8 <= beta1 <= 1 / 4:
        raise InputError(f"beta1 is {beta1:g}; the theorems need 1/8 ≤ beta1 ≤ 1/4.")
    if np.max(np.abs(gamma)) > 8 * beta1 - 1 + 1e-14:
        raise InputError(f"The theorems need |gamma| ≤ 8 beta1 − 1 = {8 * beta1 - 1:g}.")
    weights = point_weights(moments, gamma)
    if not (weights > 0).all():
        raise InputError("gamma is outside the interval (a, b) that the weight allows.")
    return weights


def _least_ratio(tops: Any, bottoms: Any) -> float:
    largest = float(np.max(np.divide(bottoms, tops)))
    return 1 / largest if largest > 0 else math.inf


def weighted_diffusion_1d(
    moments: np.ndarray, diffusivity: float, beta0: float, beta1: float, gamma: Any
) -> Conditions:
    """Theorem 2.2: M u_t = (A u_x)_x, with A at most `diffusivity` on the facets."""
    weights = _weights(moments, beta1, gamma)
    gamma = np.broadcast_to(gamma, weights.shape[1:])
    losses = flux_weights(beta0, beta1, gamma) + flux_weights(beta0, beta1, -gamma)[::-1]
    return Conditions(1.0, _least_ratio(weights, diffusivity * losses))


def convection_diffusion_1d(
    diffusivity: float, speed: float, beta0: float, beta1: float, gamma: float
) -> Conditions:
    """Theorem 2.3: u_t + f(u)_x = (A(x, u) u_x)_x, with |f'| at most `speed`."""
    return weighted_convection_diffusion_1d(UNWEIGHTED, diffusivity, speed, beta0, beta1, gamma)


def weighted_convection_diffusion_1d(
    moments: np.ndarray, diffusivity: float, speed: float, beta0: float, beta1: float, gamma: Any
) -> Conditions:
    """Theorem 2.4: the same with a weight. Each process gets half of the mean."""
    alone = weighted_diffusion_1d(moments, diffusivity, beta0, beta1, gamma)
    ends = _weights(moments, beta1, gamma)[[0, 2]]
    return Conditions(1.0, alone.mu0 / 2, _least_ratio(ends, 2 * speed))


def _in_2d(
    weight: float, diagonal: float, cross: float, beta0: float, beta1: float, gamma: float
) -> float:
    """The largest μ for which an end point of this weight outweighs its losses."""
    return _least_ratio(weight, diagonal * (beta0 + (8 * beta1 - 2) / (1 + gamma)) + cross)


def anisotropic_diffusion_2d(
    moments: np.ndarray,
    tensor: np.ndarray,
    aspect: float,
    lobatto_points: int,
    beta0: float,
    beta1: float,
    gamma: Any,
) -> Conditions:
    """Theorem 3.1: M u_t = div(A ∇u) for a constant A, with the paper's flux.

    `moments` are those of every Gauss–Lobatto line along both axes, and `aspect` is κ ≥ 1.
    """
    weight, widest = _weights(moments, beta1, gamma).min(), float(np.max(np.abs(gamma)))
    (a, c), (_, b) = tensor
    cross = aspect * abs(c) * lobatto_points * (lobatto_points - 1)
    ends = _in_2d(weight, max(a, b), cross, beta0, beta1, widest)
    inner = _least_ratio(weight * (1 - widest**2), 4 * max(a, b) * (1 - 4 * beta1))
    return Conditions(1 + (cross and cross / (2 * min(a, b))), min(ends, inner))


def nonlinear_diffusion_2d(
    diagonal: tuple[float, float],
    off_diagonal: float,
    aspect: float,
    lobatto_points: int,
    beta0: float,
    beta1: float,
    gamma: float,
) -> Conditions:
    """Theorem 3.2: u_t = div(A(x, y, u) ∇u), with the paper's flux.

    a and b lie in the range `diagonal`, and |c| is at most `off_diagonal`. The paper's proof needs
    γ to be a Gauss–Lobatto point; the one in docs/theorems.md does not.
    """
    weight, widest = _weights(UNWEIGHTED, beta1, gamma)[[0, 2]].min(), abs(gamma)
    least, most = diagonal
    cross = 2 * aspect * off_diagonal * lobatto_points * (lobatto_points - 1) / (1 - widest)
    ends = _in_2d(weight, most, cross, beta0, beta1, widest)
    inner = _least_ratio(1.0, 6 * most * (1 - 4 * beta1))
    return Conditions(1 + (cross and (cross / least if least else math.inf)), min(ends, inner))
