"""When the update of a box's mean is a convex combination of test-set values.

Along each line of the test set, what leaves through a face is a sum of factors times the line's
three values, less the same sum for the neighbour. The mean keeps its bounds if no factor is
negative, and if the step takes from no value more than its weight in the mean. See
docs/theorems.md.

Arrays are [cell, face, line], with face 2a + s at the end s of axis a; or they broadcast to that.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..element.points import tensor
from ..element.quadrature import LineRule
from ..pointwise.intervals import Interval

#: The α are of order one, and may fall this far short by rounding, as they do at β1 = 1/4.
_ROUNDING = 1e-12
#: A term below this part of the normal diffusivity is rounding.
NEGLIGIBLE = 1e-14


class Diffusion(NamedTuple):
    """The diffusive flux on the faces of some boxes, for all the values of u and t in question.

    Attributes
    ----------
    penalty, curvature
        β0/h and β1 h.
    normal
        δ, the factor of the normal derivatives; zero on closed walls.
    own, mixed
        For each other axis b in turn, the factors of the cell's own ∂u/∂b and of the jump
        β1 h [∂²u/∂b∂n]. Empty where they are zero.
    """

    penalty: np.ndarray
    curvature: np.ndarray
    normal: Interval
    own: list[Interval]
    mixed: list[Interval]


class Factors(NamedTuple):
    """The diffusive factors of the values at the far end, at γ and on the face.

    Attributes
    ----------
    largest : array [3, cell, face, line]
        Upper bounds for them.
    alpha, needed : array [3, cell, face]
        The α, and how large they must be for no factor to be negative.
    """

    largest: np.ndarray
    alpha: np.ndarray
    needed: np.ndarray

    @property
    def negative(self) -> np.ndarray:
        """Where a factor may be negative, as a mask [3, cell, face]."""
        return ~(self.alpha >= self.needed - _ROUNDING)


def flux_weights(
    beta0: np.ndarray | float, beta1: np.ndarray | float, gamma: np.ndarray | float
) -> np.ndarray:
    """The α [3, ...]: h times the diffusive flux at ξ = 1 holds −α1 p(−1) − α2 p(γ) − α3 p(1)."""
    return np.stack(
        np.broadcast_arrays(
            (8 * beta1 - 1 + gamma) / (2 * (1 + gamma)),
            2 * (1 - 4 * beta1) / (1 - gamma**2),
            beta0 + (8 * beta1 - 3 + gamma) / (2 * (1 - gamma)),
        )
    )


@functools.cache
def _shifted(points: tuple[float, ...], weights: tuple[float, ...]) -> np.ndarray:
    """The differentiation matrix on `points`, made to act on the other factor of a weighted sum."""
    nodes = np.array(points)
    w = np.array(weights)
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    products = gaps.prod(axis=1)
    slopes = products[:, None] / products / gaps - np.eye(len(nodes))
    slopes -= np.diag(slopes.sum(axis=1))
    return w[:, None] * slopes / w


def moved_derivative(rule: LineRule, dim: int, axis: int) -> np.ndarray:
    """The K with Σ w c p' = Σ w (c @ K) p on a face's grid, for p' along the face's `axis`."""
    matrix = _shifted(tuple(rule.points), tuple(rule.weights))
    same = np.eye(len(rule.points))
    return tensor(*[matrix if other == axis else same for other in range(dim - 1)])


def _tangential(factors: list[Interval], widths: np.ndarray, rule: LineRule) -> Interval:
    """What the terms Σ c ∂p/∂b add to the factor of p on each line."""
    dim = widths.shape[1]
    total = Interval.of(0.0)
    others = np.array([np.delete(np.arange(dim), face // 2) for face in range(2 * dim)])
    for b, factor in enumerate(factors):
        matrix = moved_derivative(rule, dim, b)
        spread = factor.map(functools.partial(np.multiply, np.ones(len(matrix))))
        total = total + spread.linear(np.matmul, matrix) / widths[:, others[:, b], None]
    return total


def diffusive_factors(
    flux: Diffusion, widths: np.ndarray, gamma: np.ndarray, rule: LineRule
) -> Factors:
    """The factors for boxes with `widths` and `gamma`, both [cell, axis]."""
    width = widths.repeat(2, axis=1)[:, :, None]
    outward = (gamma[:, :, None] * [-1, 1]).reshape(width.shape)
    alpha = flux_weights(flux.penalty * width, flux.curvature / width, outward)
    delta = flux.normal
    needed = np.zeros_like(alpha)
    largest = alpha / width * delta.high
    if flux.own:
        on_face = np.array([0.0, 0.0, 1.0])[:, None, None, None]
        cross = _tangential(flux.own, widths, rule) * -on_face
        if flux.mixed:
            # With no penalty and no β1, −α holds the slopes p'(1) of the three basis functions.
            slopes = -2 * flux_weights(0.0, 0.0, outward) / width
            cross = cross + _tangential(flux.mixed, widths, rule) * (flux.curvature * slopes)
        largest = largest + cross.high
        lack = np.maximum(-cross.low * width - NEGLIGIBLE * delta.high, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            needed = np.where(lack == 0, 0.0, lack / delta.low).max(axis=-1, keepdims=True)
    idle = (delta.high == 0).all(axis=-1, keepdims=True) & (needed == 0)
    return Factors(largest, alpha[..., 0], np.where(idle, -np.inf, needed)[..., 0])


def convective_factor(outward: Interval, speed: np.ndarray) -> np.ndarray:
    """A bound on the factor of the value on the face, for f'·n in `outward` and σ up to `speed`."""
    return (outward.high + speed) / 2


def drain_rates(factors: np.ndarray, weights: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """For each cell, the inverse of the longest forward Euler step that the argument allows.

    `factors` is [3, cell, face, line], and `weights` holds the ω̃ as [3, cell, axis, line]. Each
    axis gets the share of the mean that its hardest-pressed value needs.
    """
    losses = factors[::-1, :, 0::2] + factors[:, :, 1::2]
    return ((losses / weights).max(axis=(0, 3), initial=0) / widths).sum(axis=1)
