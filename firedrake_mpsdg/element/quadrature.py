"""Quadrature rules on the reference simplices, with positive weights and all their symmetries.

A rule that lacked a symmetry would make results depend on how the vertices are numbered, and so on
the partition.
"""

import functools
import itertools
from typing import NamedTuple

import FIAT
import numpy as np
from numpy.polynomial import legendre

#: FIAT's rules on tetrahedra are symmetric at these degrees.
_FIAT_TETRAHEDRON = (1, 2, 5)
#: Rules of higher degree. A row has the weight of one orbit, and three barycentric coordinates of a
#: point in it. They solve the moment equations; that of degree 6 is Keast's.
_TETRAHEDRON = {
    6: [
        (0.04030884422128171, 0.0406739585346107, 0.0406739585346107, 0.0406739585346107),
        (0.22142872617461698, 0.3223378901422757, 0.3223378901422757, 0.3223378901422757),
        (0.1596910010326723, 0.21460287125915162, 0.21460287125915162, 0.21460287125915162),
        (0.578571428571429, 0.06366100187501746, 0.06366100187501746, 0.6030056647916495),
    ],
    8: [
        (0.18138994280010617, 0.3133918690619027, 0.3133918690619027, 0.3133918690619027),
        (0.16946595600876171, 0.18952598448507607, 0.18952598448507607, 0.18952598448507607),
        (0.13645565223219494, 0.12060513000650332, 0.12060513000650332, 0.12060513000650332),
        (0.038328061055564994, 0.04631908424201197, 0.04631908424201197, 0.04631908424201197),
        (0.2249396385213697, 0.06656008007381317, 0.06656008007381317, 0.4334399199261868),
        (0.08622283917100765, 0.0211523166109491, 0.0211523166109491, 0.2458492460377424),
        (0.16319791021099486, 0.2037673883384425, 0.2037673883384425, 0.5902843100364117),
    ],
}
#: Coordinates that agree to this many decimals are the same but for rounding.
DECIMALS = 11


class LineRule(NamedTuple):
    """Points in [0, 1] in increasing order, symmetric about ½, and weights that sum to 1."""

    points: np.ndarray
    weights: np.ndarray


class SimplexRule(NamedTuple):
    """Points [point, axis], and weights that sum to the volume of the reference simplex."""

    points: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, line: LineRule) -> "SimplexRule":
        return cls(line.points[:, None], line.weights)


#: On a point, which is the face of an interval.
POINT = SimplexRule(np.zeros((1, 0)), np.ones(1))


def gauss(count: int) -> LineRule:
    points, weights = legendre.leggauss(count)
    return LineRule((points + 1) / 2, weights / 2)


def lobatto(count: int) -> LineRule:
    highest = legendre.Legendre.basis(count - 1)
    points = np.array([-1.0, *np.sort(highest.deriv().roots().real), 1.0])
    points = (points - points[::-1]) / 2
    return LineRule((points + 1) / 2, 1 / (count * (count - 1) * highest(points) ** 2))


def distinct(points: np.ndarray) -> np.ndarray:
    """The `points` in sorted order. Of those that differ by rounding alone, the first stays."""
    _, first = np.unique(points.round(DECIMALS) + 0.0, axis=0, return_index=True)
    return points[first]


@functools.cache
def exact_to(dim: int, degree: int) -> SimplexRule:
    """The smallest rule at hand that is exact to `degree`. On tetrahedra that ends at degree 8.

    On intervals and triangles it is the one that Firedrake takes for this `quadrature_degree`.
    """
    if dim < 2:
        return SimplexRule.of(gauss(degree // 2 + 1)) if dim else POINT
    if dim == 3:
        degrees = [*_FIAT_TETRAHEDRON, *_TETRAHEDRON]
        degree = next((exact for exact in degrees if exact >= degree), degrees[-1])
        if degree in _TETRAHEDRON:
            return _from_orbits(_TETRAHEDRON[degree])
    rule = FIAT.create_quadrature(FIAT.ufc_simplex(dim), degree)
    return SimplexRule(np.array(rule.get_points()), np.array(rule.get_weights()))


def _from_orbits(rows: list[tuple[float, float, float, float]]) -> SimplexRule:
    points = []
    weights = []
    for weight, *three in rows:
        orbit = distinct(np.array(list(itertools.permutations([*three, 1 - sum(three)], 3))))
        points.append(orbit)
        weights += [weight / 6 / len(orbit)] * len(orbit)
    return SimplexRule(np.vstack(points), np.array(weights))
