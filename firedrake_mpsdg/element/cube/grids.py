"""Tensor products of points and polynomials on [0, 1], numbered with the first axis slowest."""

import functools
import itertools

import numpy as np

from ..points import Points, Rule
from ..quadrature import LineRule


def tensor(*tables: np.ndarray) -> np.ndarray:
    """The table or the weights on a grid, from those along each of its axes."""
    return functools.reduce(np.kron, tables, np.ones(1))


def products(tables: list[np.ndarray]) -> np.ndarray:
    """The tensor products [point, entry] of one table [point, entry] for each axis."""
    result = tables[0]
    for table in tables[1:]:
        result = (result[:, :, None] * table[:, None]).reshape(len(table), -1)
    return result


def grid(line: np.ndarray, dim: int) -> Points:
    """The points with these coordinates along each axis. The front face is at ξ0 = 1."""
    in_cell = itertools.product(line, repeat=dim)
    on_face = itertools.product([1.0], *[line] * (dim - 1))
    return Points(np.array(list(in_cell)), np.array(list(on_face)))


def product_rule(line: LineRule, dim: int, degree: int | None = None) -> Rule:
    points = grid(line.points, dim)
    face_weights = tensor(*[line.weights] * (dim - 1))
    cell_weights = tensor(face_weights, line.weights)
    return Rule(points.in_cell, points.on_face, cell_weights, face_weights, line, degree)


def powers(x: np.ndarray, degree: int, order: int = 0) -> np.ndarray:
    """A derivative of 1, (x − ½), ... (x − ½)^degree, as an array [point, power]."""
    series = np.polynomial.polynomial.polyder(np.eye(degree + 1), order)
    return np.polynomial.polynomial.polyval(x - 0.5, series).T


def lagrange(nodes: np.ndarray, x: np.ndarray, order: int = 0) -> np.ndarray:
    """A derivative of the Lagrange basis on `nodes`, as an array [point, node]."""
    degree = len(nodes) - 1
    return powers(x, degree, order) @ np.linalg.inv(powers(nodes, degree))
