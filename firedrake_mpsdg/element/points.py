"""Sets of points and quadrature rules, as an `Element` hands them out."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .quadrature import LineRule, SimplexRule


def tensor(*tables: np.ndarray) -> np.ndarray:
    """The table or the weights on a product, from those on its factors. The first is slowest."""
    return functools.reduce(np.kron, tables, np.ones(1))


def product(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Points [point, axis] of a product, from those of its factors, in the order of `tensor`."""
    return np.array([np.concatenate(parts) for parts in itertools.product(*factors)])


def padded(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays, repeating the rows of the shorter ones."""
    longest = max(map(len, parts))
    return np.array([part[np.arange(longest) % len(part)] for part in parts])


@dataclass(frozen=True, eq=False)
class Points:
    """Reference coordinates, with the symmetries of their site.

    Attributes
    ----------
    in_cell : array [point, axis]
    on_face : array [kind, point, axis]
        On the front face of each kind; see `Frames`. A prism's triangles repeat some points, so
        that all its faces have equally many.
    """

    in_cell: np.ndarray
    on_face: np.ndarray

    def at(self, on_face: bool) -> np.ndarray:
        return self.on_face if on_face else self.in_cell


@dataclass(frozen=True, eq=False)
class Rule(Points):
    """Points with weights, which sum to the size of the reference cell or face.

    Attributes
    ----------
    face_weights : array [kind, point]
    simplices
        The rule on the simplex of each dimension. Those of the cell and its faces are products.
    degree
        The `quadrature_degree` for which Firedrake makes this same rule, if there is one.
    """

    cell_weights: np.ndarray
    face_weights: np.ndarray
    simplices: Mapping[int, SimplexRule]
    degree: int | None

    @property
    def line(self) -> LineRule:
        """The rule along an edge."""
        points, weights = self.simplices[1]
        return LineRule(points[:, 0], weights)

    def weights(self, on_face: bool) -> np.ndarray:
        """For use with `Map.MEASURE`, which makes up for the other kinds of face."""
        return self.face_weights[0] if on_face else self.cell_weights
