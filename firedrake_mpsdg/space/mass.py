"""The weighted mass matrix, and the cell means that go with it."""

from collections.abc import Iterator

import numpy as np

from .._types import Expr
from ..element import Rule
from ..mesh.cells import Cells, Field
from ..pointwise.dependencies import nodes
from ..pointwise.leaves import is_cellwise
from ..pointwise.sampler import Map, Sampler
from ..pointwise.separation import varies_in_space
from ..problem.limits import Limits

#: In `Mass.lumped`, a node has at least this part of the share that it has under a constant weight.
_LEAST_LUMPED = 0.25


def _is_cellwise(weight: Expr, cells: Cells) -> bool:
    placed = [node for node in nodes(weight) if varies_in_space(node, None)]
    return all(is_cellwise(node, cells) for node in placed)


class Mass:
    """∫ M u v on each cell. The stages and the limiter share it, or mass would drift.

    Attributes
    ----------
    weights : Field
        ∫ M v for each basis function v. With Gauss points on cubes it is the whole matrix.
        Elsewhere a steep M or a curved cell can make some of them zero or negative.
    lumped : array [owned cell, node]
        Positive weights with the same sum in each cell, for norms and for scaling equations.
    dense : bool
        Whether each cell needs an inverse of its own.
    reference : array or None
        If M is constant in each cell and the cells are affine, all have one matrix up to a factor.
        The inverse is then this array times the inverse of `weights`.
    """

    def __init__(self, cells: Cells, weight: Expr, rule: Rule) -> None:
        self.cells = cells
        self.rule = rule
        self._diagonal = cells.element.is_collocated(rule)
        self.weights = Field(cells, cells.nodes)
        self.lumped = self.weights.owned
        self._sampler = Sampler(cells, [weight, Map.MEASURE], rule)
        self._basis = cells.element.basis(rule.in_cell)
        self.reference: np.ndarray | None = None
        # The paper's element comes here only with Lobatto's rule, which is for study, not speed.
        plain = self._diagonal or cells.element.has_test_sets
        if not plain and _is_cellwise(weight, cells) and cells.shapes.affine:
            matrix = self._basis.T * rule.cell_weights @ self._basis
            self.reference = np.linalg.inv(matrix / matrix.sum(axis=1, keepdims=True))
        self.dense = not self._diagonal and self.reference is None
        self.refresh()

    def densities(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Collective. M times the volume element, as [cell, point], a few cells at a time."""
        for rows, (weight, volume) in self._sampler.chunks(self.cells.volumes()):
            yield rows, weight * volume

    def refresh(self) -> None:
        """Collective. Take in the present values of M."""
        cells = self.cells
        basis = self._basis
        self._inverse = np.empty((cells.count if self.dense else 0, cells.nodes, cells.nodes))
        for rows, density in self.densities():
            weights = density * self.rule.cell_weights
            self.weights.owned[rows] = weights if self._diagonal else weights @ basis
            if self.dense:
                self._inverse[rows] = np.linalg.inv(basis.T @ (weights[:, :, None] * basis))
        self.weights.exchange()
        if self.dense:
            usual = cells.element.nodes.cell_weights
            capacity = self.weights.owned.sum(axis=1, keepdims=True)
            raised = np.maximum(self.weights.owned, _LEAST_LUMPED * capacity * usual / usual.sum())
            self.lumped = raised * (capacity / raised.sum(axis=1, keepdims=True))

    def inverse(self, cells: np.ndarray | slice) -> np.ndarray:
        """On owned cells: the inverse [cell, node, node] if `dense`, else that of `weights`."""
        return self._inverse[cells] if self.dense else 1 / self.weights.owned[cells]

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """The inverse times an array [owned cell, node]."""
        if self.dense:
            return (self._inverse @ residual[:, :, None])[:, :, 0]
        lumped = residual / self.weights.owned
        return lumped if self.reference is None else lumped @ self.reference.T

    def times(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """∫ M u v on some owned cells, for the nodal values [cell, node] of u on those."""
        if self.dense:
            return np.linalg.solve(self._inverse[cells], values[:, :, None])[:, :, 0]
        if self.reference is not None:
            values = np.linalg.solve(self.reference, values.T).T
        return self.weights.owned[cells] * values

    def total(self, values: np.ndarray) -> float:
        """Collective. ∫ M u for nodal values [owned cell, node]."""
        return float(self.cells.sum(np.einsum("ci,ci->c", self.weights.owned, values).sum()))

    def size(self, values: np.ndarray) -> float:
        """Collective. Roughly ∫ M |u|, for the same."""
        return float(self.cells.sum(np.einsum("ci,ci->c", self.lumped, abs(values)).sum()))

    @property
    def per_unit(self) -> float:
        """About how much a state's values rise with u. Only a storage law makes it other than 1."""
        return 1.0

    def measured(self, values: np.ndarray) -> np.ndarray:
        """The part of a state's values to whose size tolerances refer."""
        return values

    def mean_bounds(
        self, bounds: Limits, cells: np.ndarray | slice, kept: Field | None = None
    ) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Collective. The `means` of some cells if u is on the lower bound, and on the upper."""
        return bounds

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
