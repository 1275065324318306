"""The unit mass matrix of b, which also knows how much of b a value of u stands for."""

import math

import numpy as np

from ..mesh.cells import Field
from ..problem.limits import Limits
from ..space.discretisation import Discretisation
from ..space.mass import Mass
from .law import Law

#: Errors are measured against at least this part of b itself, which keeps them above its rounding.
_LEAST_SIZE = 1e-2
#: A material counts as having at least this part of the mean capacity, as air has beside steel.
_LIGHTEST = 1e-4


class StorageMass(Mass):
    """Call `fit` whenever the law's domain has changed."""

    def __init__(self, space: Discretisation, law: Law) -> None:
        cells = space.problem.cells
        super().__init__(cells, space.problem.weight, space.rule)
        self._law = law
        self._datum: np.ndarray | float = 0.0
        self._factors: np.ndarray | float = 1.0
        self._offset = 0.0
        self._ends = [Field(cells, cells.nodes), Field(cells, cells.nodes)]
        self._ends_for: tuple[object, ...] = ()

    @property
    def per_unit(self) -> float:
        return self._law.capacity

    def fit(self, level: float, time: float) -> None:
        """Collective. Measure b from what a constant u at `level` stores."""
        law = self._law
        self._datum, _ = law.evaluate(level, time)
        secants = np.maximum(law.secants(time), _LIGHTEST * law.capacity)
        # As in the norm of a weight, light and heavy materials share the tolerance between them.
        unit = math.sqrt(self.cells.min(secants) * law.capacity)
        self._factors = unit / secants
        mean = self.size(self._datum) / self.cells.sum(self.lumped.sum())
        self._offset = max(unit * abs(level), _LEAST_SIZE * mean)

    def measured(self, values: np.ndarray) -> np.ndarray:
        """A porosity or a capacity that varies in space must not pass for a variation of u."""
        return (values - self._datum) * self._factors + self._offset

    def mean_bounds(
        self, bounds: Limits, cells: np.ndarray | slice, kept: Field | None = None
    ) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Collective. At the time at which the law was last used."""
        law = self._law
        key = bounds, law.version, law.timed and law.time
        if key != self._ends_for:
            self._ends_for = key
            for field, bound in zip(self._ends, bounds, strict=True):
                if np.isfinite(bound):
                    field.owned[:] = law.evaluate(bound, law.time)[0]
                    field.exchange()
        low, high = (
            self.means(field.all, cells, kept)[1] if np.isfinite(bound) else bound
            for field, bound in zip(self._ends, bounds, strict=True)
        )
        return low, high
