"""The element on the cube [0, 1]^d."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from .. import quadrature
from ..base import Element
from ..points import Rule
from ..quadrature import LineRule
from ..subdivision import Subdivision
from . import gamma, grids, limiter
from .boxes import Boxes
from .symmetries import cube_frames

#: Every sampler asks for one of the same few rules.
_lobatto = functools.cache(lambda count, dim: grids.product_rule(quadrature.lobatto(count), dim))
_boxes = functools.cache(Boxes)


class Cube(Element):
    """Polynomials of `degree` in each coordinate, with the Gauss points as nodes."""

    def __init__(self, dim: int, degree: int) -> None:
        self.dim = dim
        self.degree = degree
        self.family = "DG" if dim == 1 else "DQ"
        self.variant = "spectral"

        self.frames = cube_frames(dim)
        self.normals = np.kron(np.eye(dim, dtype=int), [[-1], [1]])
        self.nodes = self.rule = self.gauss(2 * degree + 1)
        self._line = line = self.rule.line.points
        self.centre = grids.grid(np.array([0.5]), dim)
        self.vertices = grids.grid(np.array([0.0, 1.0]), dim)
        bounded = np.union1d([0.0, *line, 1.0], np.linspace(0, 1, degree + 1))
        self.bounded_points = grids.grid(bounded, dim)
        index = np.arange(len(bounded) ** 2).reshape(len(bounded), -1)
        corners = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
        self.tiles = np.stack(corners, axis=-1).reshape(-1, 4)
        at_nodes = [
            math.comb(degree, k) * line**k * (1 - line) ** (degree - k) for k in range(degree + 1)
        ]
        self.bernstein = grids.tensor(*[np.linalg.inv(np.transpose(at_nodes))] * dim)
        self.face_node = np.arange(self.node_count) % len(self.nodes.on_face)
        self.node_depth = float(line[0])
        # In these units, the derivatives of a quadratic are plain differences of nodal values.
        gap = line[-1] - line[-2]
        self.derivative_units = (1.0, 1 / (2 * gap), 1 / gap**2)

        self.trace_constant = (degree + 1) ** 2
        self.penalty_radius = 2 * (degree + 1) * (degree + 2)
        self.upwind_radius = (degree + 1) * (degree + 2)
        # A penalty has to grow as the square of the degree. For quadratics, against the paper's 2,
        # this halves the error at fronts for less than a tenth more steps.
        self.least_beta0 = float(degree**2)

    def gauss(self, degree: int, parts: int = 1) -> Rule:
        points, weights = quadrature.gauss(degree // 2 + 1)
        points = (np.arange(parts)[:, None] + points).ravel() / parts
        line = LineRule(points, np.tile(weights, parts) / parts)
        return grids.product_rule(line, self.dim, degree if parts == 1 else None)

    def lobatto(self, count: int) -> Rule:
        return _lobatto(count, self.dim)

    def lattice(self, degree: int) -> Rule:
        points = np.linspace(0, 1, degree + 1)
        return grids.product_rule(LineRule(points, np.ones_like(points) / len(points)), self.dim)

    def subdivision(self, on_face: bool) -> Subdivision:
        self._needs_quadratics()
        return _boxes(self.dim, on_face)

    def basis(self, points: np.ndarray, orders: Sequence[int] = ()) -> np.ndarray:
        axes = zip(points.T, orders or [0] * self.dim, strict=True)
        return grids.products([grids.lagrange(self._line, x, order) for x, order in axes])

    def powers(self, points: np.ndarray, degree: int, orders: Sequence[int] = ()) -> np.ndarray:
        axes = zip(points.T, orders or [0] * self.dim, strict=True)
        return grids.products([grids.powers(x, degree, order) for x, order in axes])

    def clip(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, 0, 1)

    def choose_gamma(self, density: np.ndarray, rule: Rule, beta1: float) -> np.ndarray:
        return gamma.choose_gamma(gamma.line_moments(density, rule.line, self.dim), beta1)

    def bernstein_source(self) -> str:
        self._needs_quadratics()
        return limiter.header("bernstein.h")

    def limiter_source(self, bounds_at: str, lobatto_points: int, centred: bool) -> str:
        self._needs_quadratics()
        return limiter.limiter_source(self.dim, bounds_at, lobatto_points, centred)

    def _needs_quadratics(self) -> None:
        if self.degree != 2:
            raise NotImplementedError("The cube's C and its subdivision are for degree 2 alone.")
