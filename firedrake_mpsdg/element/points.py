"""Sets of points and quadrature rules, as an `Element` hands them out."""

from dataclasses import dataclass

import numpy as np

from .quadrature import LineRule


@dataclass(frozen=True, eq=False)
class Points:
    """Arrays [point, axis] of reference coordinates. Each has the symmetries of its site."""

    in_cell: np.ndarray
    #: On the front face; see `Frames`.
    on_face: np.ndarray

    def at(self, on_face: bool) -> np.ndarray:
        return self.on_face if on_face else self.in_cell


@dataclass(frozen=True, eq=False)
class Rule(Points):
    """Points with weights, which sum to the size of the reference cell or face."""

    cell_weights: np.ndarray
    face_weights: np.ndarray
    #: The rule along an edge. On a cube, the others are its tensor products.
    line: LineRule
    #: The `quadrature_degree` for which Firedrake makes this same rule, if there is one.
    degree: int | None = None

    def weights(self, on_face: bool) -> np.ndarray:
        return self.face_weights if on_face else self.cell_weights
