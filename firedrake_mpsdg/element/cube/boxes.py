"""Halves boxes one axis at a time, where Gauss's and Simpson's rules disagree."""

import itertools

import numpy as np

from ..quadrature import gauss
from .grids import grid, lagrange, tensor

_NODES = gauss(3).points
#: The ends lie this far inside, so that a jump along a facet belongs to neither cell.
_INSET = 1e-6
#: The points along each axis of a box, and the weights of the two rules on them.
_LINE = np.array([_INSET, *_NODES, 1 - _INSET])
_GAUSS = np.array([0, 5, 8, 5, 0]) / 18
_END = 1 / (24 * (0.5 - _INSET) ** 2)
_SIMPSON = np.array([_END, 0, 1 - 2 * _END, 0, _END])
_BOTH = (_GAUSS + _SIMPSON) / 2
#: The points in each half of an axis.
_IN_HALF = (_LINE <= 0.5, _LINE >= 0.5)
#: From values at `_LINE` to those at the same points of each half.
_TO_HALF = [lagrange(_LINE, (_LINE + half) / 2) for half in (0, 1)]


class Boxes:
    """The `Subdivision` for quadratics. A place is a corner and a size, and a way is an axis."""

    def __init__(self, cell_dim: int, on_face: bool) -> None:
        self._dim = dim = cell_dim - on_face
        self.points = grid(_LINE, cell_dim)
        self.weights = tensor(*[_GAUSS] * dim)
        self.full_weights = tensor(*[_BOTH] * dim)
        self.is_node = self.weights > 0
        whole = np.ones(len(_LINE))
        halves = [[self._along(axis, half, whole) for half in _IN_HALF] for axis in range(dim)]
        self.halves = np.array([[np.flatnonzero(half) for half in pair] for pair in halves])
        pieces = itertools.product(_IN_HALF, repeat=dim)
        self.pieces = np.array([np.flatnonzero(tensor(*piece)) for piece in pieces])

    def _along(self, axis: int, table: np.ndarray, across: np.ndarray) -> np.ndarray:
        return tensor(*[table if other == axis else across for other in range(self._dim)])

    def _bases(self, places: np.ndarray) -> list[np.ndarray]:
        """For each axis, the site's basis as an array [box, point of `_LINE`, node]."""
        corner, size = places.transpose(1, 2, 0)[..., None]
        lines = corner + size * _LINE
        return [lagrange(_NODES, x.ravel()).reshape(*x.shape, len(_NODES)) for x in lines]

    def whole(self, count: int) -> np.ndarray:
        return np.tile([[0.0], [1.0]], (count, 1, self._dim))

    def volumes(self, places: np.ndarray) -> np.ndarray:
        return places[:, 1].prod(axis=1)

    def lengths(self, places: np.ndarray) -> np.ndarray:
        return places[:, 1].T

    def errors(self, terms: np.ndarray) -> np.ndarray:
        dim = self._dim
        terms = terms.reshape(len(terms), *[len(_LINE)] * dim)
        along = [np.tensordot(terms, _SIMPSON - _GAUSS, (1 + axis, 0)) for axis in range(dim)]
        across = tensor(*[_BOTH] * (dim - 1))
        return abs(np.reshape(along, (dim, len(terms), len(across)))) @ across

    def halve(
        self, places: np.ndarray, values: np.ndarray, ways: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        halves = np.empty((len(values), 2, *values.shape[1:]))
        for axis, half in np.ndindex(self._dim, 2):
            table = self._along(axis, _TO_HALF[half], np.eye(len(_LINE)))
            whole = values[:, ways == axis]
            # Measured from one of the values, a constant stays exactly constant.
            halves[:, half, ways == axis] = whole[..., :1] + (whole - whole[..., :1]) @ table.T
        corner, size = places.swapaxes(0, 1)
        cut = np.eye(self._dim)[ways] * size / 2
        places = np.vstack([np.stack([at, size - cut], axis=1) for at in (corner, corner + cut)])
        return places, halves.reshape(len(values), len(places), values.shape[-1])

    def moments(self, places: np.ndarray, terms: np.ndarray) -> np.ndarray:
        terms = terms * self.weights
        for axis, basis in enumerate(self._bases(places)):
            shape = len(_NODES) ** axis, len(_LINE), len(_LINE) ** (self._dim - 1 - axis)
            terms = basis.swapaxes(1, 2)[:, None] @ terms.reshape(len(places), *shape)
        return terms.reshape(len(places), len(_NODES) ** self._dim)

    def evaluate(self, places: np.ndarray, nodal: np.ndarray) -> np.ndarray:
        for axis, basis in enumerate(self._bases(places)):
            shape = len(_LINE) ** axis, len(_NODES), len(_NODES) ** (self._dim - 1 - axis)
            nodal = basis[:, None] @ nodal.reshape(len(places), *shape)
        return nodal.reshape(len(places), len(self.weights))

    def solve_mass(self, measure: np.ndarray, moments: np.ndarray) -> np.ndarray:
        return moments / (measure * self.weights)[:, self.is_node]
