"""Warns of a coefficient with a feature that is thinner than the cells around it.

An interface that cuts a cell is no such feature: the materials on both sides fill cells nearby, and
refinement moves the answer steadily towards the right one.
"""

from typing import Any

import numpy as np
import ufl

from ..element import cube
from ..errors import warn
from ..mesh.cells import Cells, Field
from ..pointwise.adaptive import GAUSS, LINE, SIMPSON, Boxes, Refiner, may_hide_features
from ..problem.problem import ConvectionDiffusionProblem

#: Each box is integrated to this part of the whole.
_TOLERANCE = 1e-5
#: A thin feature is this factor beyond what the cells around it are made of,
_STANDS_OUT = 1.5
#: leaves the cell's own quadratic by this part of its largest value,
_MISFIT = 0.4
#: and changes the cell's mean or its harmonic mean by this part.
_MATTERS = 0.1


def _size(coefficient: Any) -> Any:
    rank = len(coefficient.ufl_shape)
    if rank == 1:
        return sum(abs(entry) for entry in coefficient)
    return ufl.tr(coefficient) if rank else abs(coefficient)


def _nearby(cells: Cells, values: np.ndarray) -> np.ndarray:
    """Collective. The largest value within `dim` facets of each cell."""
    field, beyond = Field(cells, 1), cells.neighbour[: cells.count]
    for _ in range(cells.dim):
        field.owned[:, 0] = values
        values = np.where(beyond < 0, -np.inf, field.exchange()[beyond, 0]).max(axis=1)
        values = np.maximum(values, field.owned[:, 0])
    return values


def _means(boxes: Boxes, rule: np.ndarray, count: int) -> np.ndarray:
    """The mean and the harmonic mean in each site."""
    weights, values = boxes.weights(rule), boxes.values
    # Where the coefficient is zero, its reciprocal need only be large.
    inverse = 1 / np.maximum(values / (values.max(initial=0) or 1), 1e-100)
    volume, mean, harmonic = (
        np.bincount(boxes.site, (weights * x).sum(axis=1), count) for x in (1, values, inverse)
    )
    return np.array([mean / volume, (values.max(initial=0) or 1) * volume / harmonic])


class MissedFeatures:
    """Looks at some named coefficients, and warns once of each."""

    def __init__(self, problem: ConvectionDiffusionProblem, coefficients: dict[str, Any]) -> None:
        self._problem = problem
        self._sizes = {
            name: _size(coefficient)
            for name, coefficient in coefficients.items()
            if may_hide_features(coefficient, problem.u)
        }
        self._calls = 0

    def check(self, state: float, time: float) -> None:
        """Collective. Coefficients may change at every step, so it looks ever more seldom."""
        self._calls += 1
        if self._calls.bit_count() > 1:
            return
        cells = self._problem.cells
        for name, size in list(self._sizes.items()):
            thin = self._thin(size, state, time)
            if cells.any(thin):
                del self._sizes[name]
                warn(
                    f"{name} has a feature that is thinner than "
                    f"{cells.locate_largest(cells.volumes(), thin)}. The mesh misses it, so the "
                    "answer may be wrong. Refine the mesh there, or put facets on its edges."
                )

    def _thin(self, size: Any, state: float, time: float) -> np.ndarray:
        """Collective. For each owned cell, how much a thin feature matters; else zero."""
        problem, cells = self._problem, self._problem.cells
        refiner = Refiner(cells, size, False, unknown=problem.u, time=problem.t)
        found, thin = (
            refiner.refine(cells.volumes(), _TOLERANCE, state, time),
            np.zeros(cells.count),
        )
        rows, parts, count = found.rows, found.parts, len(found.rows)
        if not cells.any(count):
            return thin
        nodal = found.whole.values[:, cube.tensor(*[GAUSS] * cells.dim) > 0]
        fitted = nodal[parts.site]
        for axis, basis in enumerate(parts.bases()):
            shape = len(basis), len(LINE) ** axis, 3, 3 ** (cells.dim - 1 - axis)
            fitted = basis[:, None] @ fitted.reshape(shape)
        misfits = abs(parts.values - fitted.reshape(parts.values.shape))
        misfit = parts._replace(values=misfits).extremes(count)[1]
        low, high = parts.extremes(count)
        exact, seen = _means(parts, (GAUSS + SIMPSON) / 2, count), _means(found.whole, GAUSS, count)
        effect = (abs(exact - seen) / np.maximum(np.maximum(exact, seen), 1e-300)).max(axis=0)
        # The median in a cell is the material that fills most of it.
        (values,) = problem.sampler([size], cube.NODES)(cells.volumes(), state, time)
        usual = np.nan_to_num(np.median(values, axis=1))
        peak = high > _STANDS_OUT * _nearby(cells, usual)[rows]
        dip = _STANDS_OUT * low < -_nearby(cells, -usual)[rows]
        thin[rows] = effect * ((peak | dip) & (misfit > _MISFIT * high) & (effect > _MATTERS))
        return thin
