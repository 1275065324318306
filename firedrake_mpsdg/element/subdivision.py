"""What adaptive quadrature needs to know of a shape."""

from typing import Protocol

import numpy as np

from .points import Points


class Subdivision(Protocol):
    """Cuts the reference cell, or its front face, into ever smaller parts of the same shape.

    A part is known by a row of an array `places`, which only the subdivision can read. It can be
    halved in several *ways*. `terms` are values [part, point] times the measure.
    """

    #: Where each part is sampled.
    points: Points
    #: Which of these are the site's nodes.
    is_node: np.ndarray
    #: The weights of the element's own rule.
    weights: np.ndarray
    #: Weights that leave out no point.
    full_weights: np.ndarray
    #: The numbers of the points in each half, as an array [way, half, point].
    halves: np.ndarray
    #: The same in each piece that is left after halving in every way, as an array [piece, point].
    pieces: np.ndarray

    def whole(self, count: int) -> np.ndarray:
        """The places of `count` uncut sites."""

    def volumes(self, places: np.ndarray) -> np.ndarray:
        """Each part's share of its site."""

    def lengths(self, places: np.ndarray) -> np.ndarray:
        """The reference length [way, part] that each way would halve."""

    def errors(self, terms: np.ndarray) -> np.ndarray:
        """The error [way, part] of `weights` that each way would reduce."""

    def halve(
        self, places: np.ndarray, values: np.ndarray, ways: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """All first halves, then all second: their places, and polynomials [k, part, point]."""

    def moments(self, places: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """The integrals [part, node] against the site's basis."""

    def evaluate(self, places: np.ndarray, nodal: np.ndarray) -> np.ndarray:
        """The values [part, point] of the site's polynomials [part, node]."""

    def solve_mass(self, measure: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """The polynomials [site, node] with these moments, for a measure [uncut site, point]."""
