"""Polynomials on a reference simplex, whose vertices are the origin and the unit vectors."""

import functools
import itertools
import math
from collections.abc import Sequence

import FIAT
import numpy as np

from .quadrature import POINT, SimplexRule, distinct, exact_to, gauss


def vertices(dim: int) -> np.ndarray:
    return np.eye(dim + 1, dim, -1)


def barycentric(points: np.ndarray) -> np.ndarray:
    """The weights [point, vertex] of the vertices in each point."""
    return np.column_stack([1 - points.sum(axis=1), points])


def exponents(dim: int, degree: int) -> np.ndarray:
    """Those of the monomials up to a total degree, as an array [monomial, axis]."""
    every = itertools.product(range(degree + 1), repeat=dim)
    return np.array([powers for powers in every if sum(powers) <= degree], dtype=int)


@functools.cache
def _derivatives(degree: int, order: int) -> np.ndarray:
    """The coefficients of a derivative of each power up to `degree`."""
    return np.polynomial.polynomial.polyder(np.eye(degree + 1), order)


def powers(points: np.ndarray, degree: int, orders: Sequence[int] = ()) -> np.ndarray:
    """A derivative of the monomials in ξ − centre, as an array [point, monomial]."""
    dim = points.shape[1]
    chosen = exponents(dim, degree)
    result = np.ones((len(points), len(chosen)))
    for x, own, order in zip(points.T, chosen.T, orders or [0] * dim, strict=True):
        series = _derivatives(degree, order)
        result *= np.polynomial.polynomial.polyval(x - 1 / (dim + 1), series).T[:, own]
    return result


def lattice(dim: int, degree: int, variant: str = "equispaced") -> np.ndarray:
    """The nodes of one of Firedrake's elements: "equispaced", "gll", or "gl" for the spectral."""
    if not dim:
        return POINT.points
    if not degree:
        return vertices(dim).mean(axis=0, keepdims=True)
    if variant == "equispaced":
        return exponents(dim, degree) / degree
    if variant == "gl" and dim == 1:
        return gauss(degree + 1).points[:, None]
    corners = FIAT.ufc_simplex(dim).get_vertices()
    return np.array(FIAT.reference_element.make_lattice(corners, degree, variant=variant))


def children(dim: int) -> np.ndarray:
    """The vertices [child, vertex, axis] of simplices half as wide that fill this one.

    They have its symmetries. So the octahedron inside a tetrahedron is cut through its centre into
    eight, and not along one of its diagonals into four.
    """
    corners = vertices(dim)
    at_corners = (corners[:, None] + corners) / 2
    if dim == 1:
        return at_corners
    faces = [np.delete(own, k, axis=0) for k, own in enumerate(at_corners)]
    if dim == 2:
        return np.array([*at_corners, distinct(np.vstack(faces))])
    for face in itertools.combinations(corners, 3):
        faces.append(np.array([(a + b) / 2 for a, b in itertools.combinations(face, 2)]))
    return np.array([*at_corners, *(np.vstack([face, corners.mean(axis=0)]) for face in faces)])


def composite(rule: SimplexRule, parts: int) -> SimplexRule:
    """The rule on pieces that are at most 1/`parts` as wide as the simplex."""
    points, weights = rule
    dim = points.shape[1]
    if dim == 1:
        points = (np.arange(parts)[:, None] + points.T).reshape(-1, 1) / parts
        return SimplexRule(points, np.tile(weights, parts) / parts)
    if not dim or parts == 1:
        return rule
    pieces = children(dim)
    volumes = abs(np.linalg.det(pieces[:, 1:] - pieces[:, :1]))
    points = (barycentric(points) @ pieces).reshape(-1, dim)
    return composite(SimplexRule(points, np.kron(volumes, weights)), (parts + 1) // 2)


class Simplex:
    """Polynomials of one total degree, held as values at the nodes of Firedrake's spectral element.

    These nodes lie inside, and every basis function has a positive integral. On an interval they
    are the Gauss points. `is_face` says that the simplex is itself a face of the cell, or a factor
    of one, as the triangle of a prism is.
    """

    def __init__(self, dim: int, degree: int, is_face: bool = False) -> None:
        self._is_face = is_face
        self.dim = dim
        self.degree = degree
        self.nodes = lattice(dim, degree, "gl")
        self._from_nodal = np.linalg.inv(powers(self.nodes, degree))

    def basis(self, points: np.ndarray, orders: Sequence[int] = ()) -> np.ndarray:
        """A derivative of the nodal basis, as an array [point, node]."""
        table = powers(points, self.degree, orders) @ self._from_nodal
        if not any(orders) and np.array_equal(points, self.nodes):
            return np.eye(len(points))
        # The basis sums to 1, and mass is conserved only as closely as it does.
        return table - (table.sum(axis=1, keepdims=True) - (not any(orders))) / len(self.nodes)

    @functools.cached_property
    def node_rule(self) -> SimplexRule:
        """The nodes, each with the integral of its basis function."""
        points, weights = exact_to(self.dim, 2 * self.degree)
        return SimplexRule(self.nodes, weights if self.dim < 2 else weights @ self.basis(points))

    def _bernstein(self, points: np.ndarray) -> np.ndarray:
        some = exponents(self.dim, self.degree)
        every = np.column_stack([self.degree - some.sum(axis=1), some])
        counts = [math.factorial(self.degree) / math.prod(map(math.factorial, e)) for e in every]
        return counts * (barycentric(points)[:, None] ** every).prod(axis=2)

    @functools.cached_property
    def to_bernstein(self) -> np.ndarray:
        """Maps nodal values to Bernstein coefficients, which enclose the polynomial."""
        return np.linalg.inv(self._bernstein(self.nodes))

    @property
    def to_children(self) -> np.ndarray:
        """Maps Bernstein coefficients to those on each of the `children`."""
        places = barycentric(self.nodes) @ children(self.dim)
        return np.array([self.to_bernstein @ self._bernstein(points) for points in places])

    @functools.cached_property
    def bounded_points(self) -> np.ndarray:
        """The nodes of every usual variant, and the quadrature points of the faces."""
        dim, degree = self.dim, self.degree
        on_face = barycentric(exact_to(dim - 1, 2 * degree).points)
        parts = [self.nodes, lattice(dim, degree), lattice(dim, degree, "gll")]
        parts += [on_face @ np.array(face) for face in itertools.combinations(vertices(dim), dim)]
        if self._is_face:
            parts.append(exact_to(dim, 2 * degree).points)
        return distinct(np.vstack(parts))


simplex = functools.cache(Simplex)
