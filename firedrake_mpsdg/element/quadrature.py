"""Quadrature rules on [0, 1]."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from . import cube


class Rule(NamedTuple):
    """Points in increasing order, symmetric about ½, and weights that sum to 1."""

    points: np.ndarray
    weights: np.ndarray

    @property
    def collocated(self) -> bool:
        """Whether the points are the nodes of DQ2, which makes the mass matrix diagonal."""
        return np.array_equal(self.points, cube.NODES)

    def grid_weights(self, dim: int) -> np.ndarray:
        return cube.tensor(*[self.weights] * dim)


def gauss(count: int) -> Rule:
    points, weights = legendre.leggauss(count)
    return Rule(cube.NODES if count == 3 else (points + 1) / 2, weights / 2)


def lobatto(count: int) -> Rule:
    highest = legendre.Legendre.basis(count - 1)
    points = np.array([-1.0, *np.sort(highest.deriv().roots().real), 1.0])
    points = (points - points[::-1]) / 2
    return Rule((points + 1) / 2, 1 / (count * (count - 1) * highest(points) ** 2))
