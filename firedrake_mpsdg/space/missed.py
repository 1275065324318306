"""Warns of a coefficient with a feature that is thinner than the cells around it.

An interface that cuts a cell is no such feature: the materials on both sides fill cells nearby, and
refinement moves the answer steadily towards the right one.
"""

import numpy as np
import ufl

from .._types import Expr
from ..errors import warn
from ..mesh.cells import Cells, Field
from ..pointwise.adaptive import Parts, Refiner, may_hide_features
from ..problem.problem import ConvectionDiffusionProblem

#: Each part is integrated to this part of the whole.
_TOLERANCE = 1e-5
#: A thin feature is this factor beyond what the cells around it are made of,
_STANDS_OUT = 1.5
#: leaves the cell's own polynomial by this part of its largest value,
_MISFIT = 0.4
#: and changes the cell's mean or its harmonic mean by this part.
_MATTERS = 0.1
#: What may change a coefficient by less than this part cannot stand out. Interval arithmetic leaves
#: such doubts all along the ridges of a smooth one, and following them would take seconds.
_SLIGHT = 0.1
#: Stands in for zero, as a part of the largest value. Its reciprocal need only be large.
_NEARLY_ZERO = 1e-100
#: Keeps 0 / 0 out of a ratio.
_TINY = 1e-300


def _size(coefficient: Expr) -> Expr:
    rank = len(coefficient.ufl_shape)
    if rank == 1:
        return sum(abs(entry) for entry in coefficient)
    return ufl.tr(coefficient) if rank else abs(coefficient)


def _nearby(cells: Cells, values: np.ndarray) -> np.ndarray:
    """Collective. The largest value in the cells around each."""
    field = Field(cells, 1)
    beyond = cells.neighbour[: cells.count]
    for _ in range(cells.element.facets_round_a_vertex):
        field.owned[:, 0] = values
        values = np.where(beyond < 0, -np.inf, field.exchange()[beyond, 0]).max(axis=1)
        values = np.maximum(values, field.owned[:, 0])
    return values


def _means(parts: Parts, rule: np.ndarray | float, count: int) -> np.ndarray:
    """The mean and the harmonic mean in each site."""
    weights = parts.measure * rule
    values = parts.values
    largest = values.max(initial=0) or 1
    inverse = 1 / np.maximum(values / largest, _NEARLY_ZERO)
    volume, mean, harmonic = (
        np.bincount(parts.site, (weights * x).sum(axis=1), count) for x in (1, values, inverse)
    )
    return np.array([mean / volume, largest * volume / harmonic])


class MissedFeatures:
    """Looks at some named coefficients, and warns once of each."""

    def __init__(self, problem: ConvectionDiffusionProblem, coefficients: dict[str, Expr]) -> None:
        self._problem = problem
        self._sizes = {
            name: _size(coefficient)
            for name, coefficient in coefficients.items()
            if may_hide_features(coefficient, problem.u)
        }
        self._calls = 0

    def check(self, u: float, time: float) -> None:
        """Collective. Look at the coefficients for this value of u and this time.

        They may change at every step, so only calls 1, 2, 4, 8 and so on do anything.
        """
        self._calls += 1
        if self._calls.bit_count() > 1:
            return
        cells = self._problem.cells
        for name, size in list(self._sizes.items()):
            thin = self._thin(size, u, time)
            if cells.any(thin):
                del self._sizes[name]
                warn(
                    f"{name} has a feature that is thinner than "
                    f"{cells.locate_largest(cells.volumes(), thin)}. The mesh misses it, so the "
                    "answer may be wrong. Refine the mesh there, or put facets on its edges."
                )

    def _thin(self, size: Expr, u: float, time: float) -> np.ndarray:
        """Collective. For each owned cell, how much a thin feature matters; else zero."""
        problem = self._problem
        cells = problem.cells
        refiner = Refiner(cells, size, None, unknown=problem.u, time=problem.t, slight=_SLIGHT)
        found = refiner.refine(cells.volumes(), _TOLERANCE, u, time)
        thin = np.zeros(cells.count)
        rows = found.rows
        if not cells.any(len(rows)):
            return thin
        parts = found.parts
        subdivision = found.subdivision
        at_nodes = problem.sampler([size], cells.element.nodes)
        nodal = np.nan_to_num(at_nodes(found.sites, u, time)[0], posinf=0, neginf=0)
        fitted = subdivision.evaluate(parts.places, nodal[parts.site])
        _, misfit = found.extremes(abs(parts.values - fitted))
        low, high = found.extremes(parts.values)
        exact = _means(parts, subdivision.full_weights, len(rows))
        seen = _means(found.plain, 1.0, len(rows))
        effect = (abs(exact - seen) / np.maximum(np.maximum(exact, seen), _TINY)).max(axis=0)
        # The median in a cell is the material that fills most of it.
        (values,) = at_nodes(cells.volumes(), u, time)
        usual = np.nan_to_num(np.median(values, axis=1))
        peak = high > _STANDS_OUT * _nearby(cells, usual)[rows]
        dip = _STANDS_OUT * low < -_nearby(cells, -usual)[rows]
        is_thin = (peak | dip) & (misfit > _MISFIT * high) & (effect > _MATTERS)
        thin[rows[is_thin]] = effect[is_thin]
        return thin
