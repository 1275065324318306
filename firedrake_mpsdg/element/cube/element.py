"""The paper's element."""

import numpy as np

from ...c_text import c_files
from ..element import Element
from ..points import Rule
from . import gamma, limiter


class QuadraticCube(Element):
    """DQ2, or DG2 on intervals. It has the γ-test sets, and C that is written out for speed."""

    has_test_sets = True

    def __init__(self, dims: tuple[int, ...], degree: int) -> None:
        super().__init__(dims, degree)
        # The paper's, which lies in the range that its theorems need.
        self.default_beta1 = 0.16
        # In these units, the derivatives of a quadratic are plain differences of nodal values.
        _, middle, right = self.rule.line.points
        gap = right - middle
        self.derivative_units = (1.0, 1 / (2 * gap), 1 / gap**2)

    def choose_gamma(self, density: np.ndarray, rule: Rule, beta1: float) -> np.ndarray:
        return gamma.choose_gamma(gamma.line_moments(density, rule.line, self.dim), beta1)

    def bernstein_source(self) -> str:
        return c_files(__package__, "bernstein.h")

    def limiter_source(self, bounds_at: str, lobatto_points: int, centred: bool) -> str:
        return limiter.limiter_source(self.dim, bounds_at, lobatto_points, centred)
