"""The weighted mass matrix, and the cell means that go with it."""

from collections.abc import Iterator

import numpy as np

from .._types import Expr
from ..element import Rule
from ..mesh.cells import Cells, Field
from ..pointwise.sampler import Map, Sampler


class Mass:
    """∫ M u v on each cell. The stages and the limiter share it, or mass would drift.

    Attributes
    ----------
    weights : Field
        ∫ M v for each basis function v. With Gauss points it is the whole, diagonal, matrix.
    """

    def __init__(self, cells: Cells, weight: Expr, rule: Rule) -> None:
        self.cells = cells
        self.rule = rule
        self.diagonal = cells.element.is_collocated(rule)
        self.weights = Field(cells, cells.nodes)
        self._sampler = Sampler(cells, [weight, Map.MEASURE], rule)
        self._basis = cells.element.basis(rule.in_cell)
        self.refresh()

    def densities(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Collective. M times the volume element, as [cell, point], a few cells at a time."""
        for rows, (weight, volume) in self._sampler.chunks(self.cells.volumes()):
            yield rows, weight * volume

    def refresh(self) -> None:
        """Collective. Take in the present values of M."""
        cells = self.cells
        basis = self._basis
        self._inverse = np.empty((0 if self.diagonal else cells.count, cells.nodes, cells.nodes))
        for rows, density in self.densities():
            weights = density * self.rule.cell_weights
            self.weights.owned[rows] = weights if self.diagonal else weights @ basis
            if not self.diagonal:
                self._inverse[rows] = np.linalg.inv(basis.T @ (weights[:, :, None] * basis))
        self.weights.exchange()

    def inverse(self, cells: np.ndarray | slice) -> np.ndarray:
        """The inverse on some owned cells: [cell, node] if diagonal, else [cell, node, node]."""
        return 1 / self.weights.owned[cells] if self.diagonal else self._inverse[cells]

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """The inverse times an array [owned cell, node]."""
        if self.diagonal:
            return residual / self.weights.owned
        return (self._inverse @ residual[:, :, None])[:, :, 0]

    def total(self, values: np.ndarray) -> float:
        """Collective. ∫ M u for nodal values [owned cell, node]."""
        return float(self.cells.sum(np.einsum("ci,ci->c", self.weights.owned, values).sum()))

    def means(
        self, values: np.ndarray, cells: np.ndarray | slice, kept: Field | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """∫ M and the weighted mean of values [cell, node] on some cells, ghosts allowed.

        `kept` holds other weights to use in place of M's.
        """
        weights = (kept or self.weights).all[cells]
        values = values[cells]
        capacity = weights.sum(axis=1)
        # Measured from one of the values, a constant has exactly its own mean.
        rest = np.einsum("ci,ci->c", weights, values - values[:, :1])
        return capacity, values[:, 0] + rest / capacity
