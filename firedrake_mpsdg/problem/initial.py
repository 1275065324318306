"""The weighted projection of the initial data."""

import hashlib
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from .._types import Expr, Function
from ..mesh.cells import Cells
from ..pointwise.adaptive import Refiner, may_hide_features
from ..pointwise.sampler import Map, Sampler
from ..pointwise.symbols import Symbol
from .limits import Limits
from .mesh_checks import refuse_at

#: Adaptive quadrature takes over if the points miss this part of the mass by which the state
#: departs from a constant. Across an ordinary jump they miss less.
_MATTERS = 1e-2
#: Each part is then integrated to this part of that mass.
_TOLERANCE = 1e-6
#: A first, cheap pass only has to tell whether `_MATTERS` is reached, so two digits of it will do.
_FIRST_TOLERANCE = _MATTERS / 100


def fingerprint(u: Function) -> bytes:
    """A hash of this rank's values, which recognises them without keeping a copy."""
    return hashlib.blake2b(u.dat.data_ro.tobytes()).digest()


@dataclass(frozen=True)
class Projection:
    """What is known of the data behind a projection.

    Attributes
    ----------
    values
        The range of the expression.
    means
        The range of its weighted cell means, by the projection's own quadrature.
    """

    values: Limits
    means: Limits


def project(cells: Cells, initial: Expr, weight: Expr) -> tuple[np.ndarray, Projection]:
    """Collective. The nodal values with ∫ M (u − initial) v = 0 for all v, and their record."""
    element = cells.element
    # Twice the scheme's points along each edge, so that the projection adds no error to it.
    rule = element.gauss(4 * element.degree + 3)
    projector = element.projector(rule)
    volumes = cells.volumes()
    nodal = np.empty((cells.count, cells.nodes))
    means = np.empty(cells.count)
    positive = np.empty(cells.count, dtype=bool)
    sampler = Sampler(cells, [initial, weight, Map.MEASURE], rule)
    for rows, (values, density, volume) in sampler.chunks(volumes):
        valid = np.ones(len(values), dtype=bool)
        if not (density.min(initial=1) > 0 and density.max(initial=1) < np.inf):
            valid = ((density > 0) & np.isfinite(density)).all(axis=1)
            density[~valid] = 1
        mass = density * volume * rule.cell_weights
        mass /= mass.sum(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            nodal[rows] = projector(values, mass)
            # Measured from one of the values, a constant is its own mean exactly.
            means[rows] = values[:, 0] + np.einsum("cq,cq->c", mass, values - values[:, :1])
        positive[rows] = valid
    message = "The weight is not positive in {where}. M must be above 0."
    refuse_at(cells, volumes, ~positive, message)
    message = (
        "The initial state is NaN or infinite in {where}. Guard the formula with conditional(...)."
    )
    refuse_at(cells, volumes, ~np.isfinite(nodal).all(axis=1), message)
    # The limiter's points include the vertices, where a formula such as sin(r)/r may fail.
    ends = [
        Sampler(cells, [initial], points, then=_where_finite).largest(volumes)
        for points in (rule, element.bounded_points)
    ]
    low, high = np.max(ends, axis=0) * [[-1], [1]]
    if may_hide_features(initial, None):
        _mend_narrow_features(cells, initial, weight, nodal, low, high, means)
    return nodal, Projection(
        Limits(cells.min(low), cells.max(high)), Limits(cells.min(means), cells.max(means))
    )


def _where_finite(value: Symbol) -> list[Symbol]:
    """Minus a value and the value itself, of which the largest give its range."""
    return [(-value).finite_or(-np.inf), value.finite_or(-np.inf)]


def _mend_narrow_features(
    cells: Cells,
    initial: Expr,
    weight: Expr,
    nodal: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    means: np.ndarray,
) -> None:
    """Collective. Project again where the points have missed mass.

    Each cell's `nodal` values, least value, greatest value and mean are mended in place.
    """
    level = (cells.min(means) + cells.max(means)) / 2
    # The background is the more common of the two extremes, and is left out of the mass.
    mostly_low = cells.sum(np.sign(level - means).sum()) >= 0
    background = cells.min(means) if mostly_low else cells.max(means)
    refiner = Refiner(cells, initial - fd.Constant(background), None, weight)
    for tolerance in (_FIRST_TOLERANCE, _TOLERANCE):
        found = refiner.refine(cells.volumes(), tolerance, 0.0, 0.0)
        rows = found.rows
        moments = found.moments(found.parts, found.parts.values)
        weights = found.moments(found.parts)
        missed = abs(moments.sum(axis=1) - weights.sum(axis=1) * (means[rows] - background))
        if cells.sum(missed.sum()) <= _MATTERS * found.size:
            return
    least, greatest = (background + end for end in found.extremes(found.parts.values))
    # Adding the background back must not widen the range by rounding.
    rounding = 4 * np.spacing(np.maximum(abs(least), abs(greatest)) + abs(background))
    low[rows] = np.where(least < low[rows] - rounding, least, low[rows])
    high[rows] = np.where(greatest > high[rows] + rounding, greatest, high[rows])
    order = cells.element.node_orders[found.sites.frames[0]]
    nodal[rows[:, None], order] = background + found.projection()
    means[rows] = np.clip(background + moments.sum(1) / weights.sum(1), low[rows], high[rows])
