"""Cuts a site into boxes for adaptive quadrature, halving one axis at a time.

A simplex is a cube with some faces collapsed (Duffy's map), and its boxes are those of that cube.
"""

import itertools

import numpy as np

from .points import Points, product, tensor
from .quadrature import LineRule, gauss
from .simplex import powers, simplex

#: The ends lie this far inside, so that a jump along a facet belongs to neither cell.
_INSET = 1e-6


def _lagrange(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The Lagrange basis on `nodes`, as an array [point, node]."""
    degree = len(nodes) - 1
    return powers(x[:, None], degree) @ np.linalg.inv(powers(nodes[:, None], degree))


class Boxes:
    """A box is known by a row of an array `places`, which holds its corner and its size.

    `terms` are values [box, point] times the measure.

    Parameters
    ----------
    dims
        Those of the site's factors.
    samples, sampled_degree
        Where the whole site is sampled: at the points of its box, or at the nodes of that degree.

    Attributes
    ----------
    symmetric : bool
        Whether the boxes have the site's symmetries.
    weights, full_weights : array [point]
        Gauss's rule, and one that leaves out no point.
    halves : array [axis, half, point]
        The numbers of the points in each half.
    pieces : array [piece, point]
        The same in each piece that is left after halving every axis.
    """

    @staticmethod
    def line_rule(degree: int, collapsed: bool) -> LineRule:
        """Gauss points that are exact for a mass matrix, and the two ends with no weight.

        Their number is odd. Without the middle, the `halves` would leave a gap for features to
        hide in.
        """
        points, weights = gauss(max(3, degree + 1 + collapsed) | 1)
        return LineRule(np.array([_INSET, *points, 1 - _INSET]), np.pad(weights, 1))

    def __init__(
        self, dims: list[int], degree: int, samples: Points, sampled_degree: int | None
    ) -> None:
        self.samples = samples
        self.symmetric = set(dims) == {1}
        self._dims = dims
        self._dim = dim = sum(dims)
        self._line, self._gauss = self.line_rule(degree, sampled_degree is not None)
        # The second rule has the ends in place of the outer Gauss points, as Simpson's does.
        kept = np.delete(np.arange(len(self._line)), [1, -2])
        other = np.zeros_like(self._gauss)
        other[kept] = self._gauss @ _lagrange(self._line[kept], self._line)
        self._difference = other - self._gauss
        self._both = (self._gauss + abs(other)) / (1 + abs(other).sum())
        self.weights = tensor(*[self._gauss] * dim)
        self.full_weights = tensor(*[self._both] * dim)
        in_half = (self._line <= 0.5 + _INSET, self._line >= 0.5 - _INSET)
        whole = np.ones(len(self._line))
        halves = [[self._along(axis, half, whole) for half in in_half] for axis in range(dim)]
        self.halves = np.array([[np.flatnonzero(half) for half in pair] for pair in halves])
        pieces = itertools.product(in_half, repeat=dim)
        self.pieces = np.array([np.flatnonzero(tensor(*piece)) for piece in pieces])
        self._to_half = [_lagrange(self._line, (self._line + half) / 2) for half in (0, 1)]
        # On the cube, the site's polynomials are among those of the same degree along each axis.
        self._nodes = gauss(degree + 1).points
        self._to_cube = self._basis(degree, self._nodes)
        self._from_samples = self._basis(sampled_degree, self._line) if sampled_degree else None

    def _basis(self, degree: int, line: np.ndarray) -> np.ndarray:
        """The site's nodal basis [point, node] on a grid of the cube."""
        tables = []
        for dim in self._dims:
            grid = product([line[:, None]] * dim)
            left = np.cumprod(np.insert(1 - grid[:, :-1], 0, 1, axis=1), axis=1)
            tables.append(simplex(dim, degree).basis(grid * left))
        return tensor(*tables)

    def _along(self, axis: int, table: np.ndarray, across: np.ndarray) -> np.ndarray:
        return tensor(*[table if other == axis else across for other in range(self._dim)])

    def _lines(self, places: np.ndarray) -> np.ndarray:
        """The coordinates [axis, box, point] along each axis."""
        corner, size = places.transpose(1, 2, 0)[..., None]
        return corner + size * self._line

    def _bases(self, places: np.ndarray) -> list[np.ndarray]:
        """For each axis, the cube's basis as an array [box, point, node]."""
        nodes = self._nodes
        return [
            _lagrange(nodes, x.ravel()).reshape(*x.shape, len(nodes)) for x in self._lines(places)
        ]

    def whole(self, count: int) -> np.ndarray:
        """The places of `count` uncut sites."""
        return np.tile([[0.0], [1.0]], (count, 1, self._dim))

    def from_samples(self, values: np.ndarray) -> np.ndarray:
        """Polynomials [..., point] on the uncut site, from their values at the `samples`."""
        if self._from_samples is None:
            return values
        # Measured from one of the values, a constant stays exactly constant.
        base = values[..., :1]
        return base + (values[..., : self._from_samples.shape[1]] - base) @ self._from_samples.T

    def volumes(self, places: np.ndarray) -> np.ndarray:
        """The reference volume for a unit weight, as an array that broadcasts to [box, point]."""
        volumes = places[:, 1].prod(axis=1, keepdims=True)
        if self.symmetric:
            return volumes
        orders = [dim - 1 - k for dim in self._dims for k in range(dim)]
        for x, order in zip(self._lines(places), orders, strict=True):
            shape = len(places), volumes.shape[1] * len(self._line)
            volumes = (volumes[:, :, None] * (1 - x[:, None]) ** order).reshape(shape)
        return volumes

    def lengths(self, places: np.ndarray) -> np.ndarray:
        """The sizes [axis, box]."""
        return places[:, 1].T

    def errors(self, terms: np.ndarray) -> np.ndarray:
        """By how much the two rules disagree along each axis, as an array [axis, box]."""
        dim = self._dim
        terms = terms.reshape(len(terms), *[len(self._line)] * dim)
        along = [np.tensordot(terms, self._difference, (1 + axis, 0)) for axis in range(dim)]
        across = tensor(*[self._both] * (dim - 1))
        return abs(np.reshape(along, (dim, len(terms), len(across)))) @ across

    def halve(
        self, places: np.ndarray, values: np.ndarray, axes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """All first halves, then all second: their places, and polynomials [k, box, point]."""
        halves = np.empty((len(values), 2, *values.shape[1:]))
        count = len(self._line)
        for axis in range(self._dim):
            whole = values[:, axes == axis]
            # Measured from one of the values, a constant stays exactly constant.
            base = whole[..., :1]
            lines = (whole - base).reshape(-1, count, count ** (self._dim - 1 - axis))
            for half, table in enumerate(self._to_half):
                moved = np.tensordot(lines, table, (1, 1)).swapaxes(1, 2)
                halves[:, half, axes == axis] = base + moved.reshape(whole.shape)
        corner, size = places.swapaxes(0, 1)
        cut = np.eye(self._dim)[axes] * size / 2
        places = np.vstack([np.stack([at, size - cut], axis=1) for at in (corner, corner + cut)])
        return places, halves.reshape(len(values), len(places), values.shape[-1])

    def moments(self, places: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """The integrals [box, node] against the site's basis."""
        points, nodes = len(self._line), len(self._nodes)
        terms = terms * self.weights
        for axis, basis in enumerate(self._bases(places)):
            shape = nodes**axis, points, points ** (self._dim - 1 - axis)
            terms = basis.swapaxes(1, 2)[:, None] @ terms.reshape(len(places), *shape)
        return terms.reshape(len(places), nodes**self._dim) @ self._to_cube

    def evaluate(self, places: np.ndarray, nodal: np.ndarray) -> np.ndarray:
        """The values [box, point] of the site's polynomials [box, node]."""
        points, nodes = len(self._line), len(self._nodes)
        nodal = nodal @ self._to_cube.T
        for axis, basis in enumerate(self._bases(places)):
            shape = points**axis, nodes, nodes ** (self._dim - 1 - axis)
            nodal = basis[:, None] @ nodal.reshape(len(places), *shape)
        return nodal.reshape(len(places), len(self.weights))

    def solve_mass(self, measure: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """The polynomials [site, node] with these moments, for a measure [uncut site, point]."""
        nodes = moments.shape[1]
        basis = self.evaluate(self.whole(nodes), np.eye(nodes))
        matrices = (basis * (measure * self.weights)[:, None]) @ basis.T
        return np.linalg.solve(matrices, moments[:, :, None])[:, :, 0]
