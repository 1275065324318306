"""Quadrature rules on [0, 1]."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre


class LineRule(NamedTuple):
    """Points in increasing order, symmetric about ½, and weights that sum to 1."""

    points: np.ndarray
    weights: np.ndarray


def gauss(count: int) -> LineRule:
    points, weights = legendre.leggauss(count)
    return LineRule((points + 1) / 2, weights / 2)


def lobatto(count: int) -> LineRule:
    highest = legendre.Legendre.basis(count - 1)
    points = np.array([-1.0, *np.sort(highest.deriv().roots().real), 1.0])
    points = (points - points[::-1]) / 2
    return LineRule((points + 1) / 2, 1 / (count * (count - 1) * highest(points) ** 2))
