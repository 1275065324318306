"""The inner point γ of the test set {−1, γ, 1}, and the weights that go with it.

Here ξ runs over [−1, 1], as in the paper, and `moments` is an array [3, ...] of ⟨1⟩, ⟨ξ⟩ and ⟨ξ²⟩
along lines of a cell, where ⟨q⟩ is the average of M q.
"""

import numpy as np

from ..quadrature import LineRule


def line_moments(density: np.ndarray, rule: LineRule, dim: int) -> np.ndarray:
    """The moments [3, cell, axis, line] of a weight given as [cell, point] on the rule's grid."""
    count = len(rule.points)
    table = rule.weights * (2 * rule.points - 1) ** np.arange(3)[:, None]
    density = density.reshape(-1, *[count] * dim)
    along = [np.tensordot(table, density, (1, axis + 1)) for axis in range(dim)]
    return np.stack([part.reshape(3, -1, count ** (dim - 1)) for part in along], axis=2)


def admissible_interval(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The open interval (a, b) of those γ for which all three `point_weights` are positive."""
    one, first, second = moments
    return (first - second) / (one - first), (first + second) / (one + first)


def point_weights(moments: np.ndarray, gamma: np.ndarray | float) -> np.ndarray:
    """The ω̃ [3, ...] with ⟨p⟩ = ω̃1 p(−1) + ω̃2 p(γ) + ω̃3 p(1) for every quadratic p."""
    one, first, second = moments
    return np.stack(
        [
            (gamma * one - (1 + gamma) * first + second) / (2 * (1 + gamma)),
            (one - second) / (1 - gamma**2),
            (-gamma * one + (1 - gamma) * first + second) / (2 * (1 - gamma)),
        ]
    )


def choose_gamma(moments: np.ndarray, beta1: float) -> np.ndarray:
    """For moments [3, ..., line], a γ that serves all the lines, if the theorems allow one.

    It is the point nearest 0 in the middle half of their common interval, kept to |γ| ≤ 8β1 − 1.
    """
    lower, upper = admissible_interval(moments)
    lower, upper = lower.max(axis=-1), upper.min(axis=-1)
    middle = (lower + upper) / 2
    slack = np.maximum(upper - lower, 0) / 4
    reach = min(max(8 * beta1 - 1, 0.0), 0.9)
    return np.clip(np.clip(0.0, middle - slack, middle + slack), -reach, reach)
