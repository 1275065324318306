"""The weighted projection of the initial data."""

import hashlib
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..element import cube
from ..mesh.cells import Cells
from ..pointwise.adaptive import Refiner, may_hide_features
from ..pointwise.sampler import Map, Sampler
from .limits import Limits
from .mesh_checks import refuse_at

#: Gauss points along each axis: twice the scheme's, so that the projection adds no error to it.
_POINTS = 6
#: Adaptive quadrature takes over if those points miss this part of the mass by which the state
#: departs from a constant. Across an ordinary jump they miss less.
_MATTERS = 1e-2
#: Each box is then integrated to this part of that mass.
_TOLERANCE = 1e-6


def fingerprint(u: Any) -> bytes:
    return hashlib.blake2b(u.dat.data_ro.tobytes()).digest()


@dataclass
class Projection:
    """What is known of the data behind a projection.

    Attributes
    ----------
    values
        The range of the expression.
    means
        The range of its weighted cell means, by the projection's own quadrature.
    fingerprint
        Recognises `u` for as long as it holds the projection.
    """

    values: Limits
    means: Limits
    fingerprint: bytes = b""


def project(cells: Cells, initial: Any, weight: Any) -> tuple[np.ndarray, Projection]:
    """Collective. The nodal values with ∫ M (u − initial) v = 0 for all v, and their record."""
    points, weights = np.polynomial.legendre.leggauss(_POINTS)
    points = (points + 1) / 2
    basis = cube.tensor(*[cube.basis(points)] * cells.dim)
    products = np.einsum("qi,qj->qij", basis, basis).reshape(len(basis), -1)
    weights = cube.tensor(*[weights] * cells.dim)
    volumes = cells.volumes()
    nodal, summary = np.empty((cells.count, cells.nodes)), np.empty((4, cells.count))
    sampler = Sampler(cells, [initial, weight, Map.MEASURE], points)
    for rows, (values, density, volume) in sampler.chunks(volumes):
        valid = ((density > 0) & np.isfinite(density)).all(axis=1)
        mass = np.where(valid[:, None], density, 1) * volume * weights
        mass /= mass.sum(axis=1, keepdims=True)
        # Measured from one of the values, a constant is projected exactly.
        with np.errstate(invalid="ignore"):
            base, rest = values[:, :1], mass * (values - values[:, :1])
            matrices = (mass @ products).reshape(-1, cells.nodes, cells.nodes)
            nodal[rows] = base + np.linalg.solve(matrices, (rest @ basis)[:, :, None])[:, :, 0]
            mean = base[:, 0] + rest.sum(axis=1)
        summary[:, rows] = values.min(axis=1), values.max(axis=1), mean, valid
    low, high, means, valid = summary
    refuse_at(
        cells, volumes, valid == 0, "The weight is not positive in {where}. M must be above 0."
    )
    refuse_at(
        cells,
        volumes,
        ~np.isfinite(nodal).all(axis=1),
        "The initial state is NaN or infinite in {where}. Guard the formula with conditional(...).",
    )
    # The limiter's points include the vertices, where a formula such as sin(r)/r may fail.
    for rows, (values,) in Sampler(cells, [initial], cube.NODES_AND_ENDS).chunks(volumes):
        values[~np.isfinite(values)] = np.nan
        low[rows] = np.fmin(low[rows], np.fmin.reduce(values, axis=1))
        high[rows] = np.fmax(high[rows], np.fmax.reduce(values, axis=1))
    if may_hide_features(initial, None):
        _mend_narrow_features(cells, initial, weight, nodal, summary[:3])
    return nodal, Projection(
        Limits(cells.min(low), cells.max(high)), Limits(cells.min(means), cells.max(means))
    )


def _mend_narrow_features(
    cells: Cells, initial: Any, weight: Any, nodal: np.ndarray, summary: np.ndarray
) -> None:
    """Collective. Project again where the points have missed mass.

    `summary` holds each cell's least value, greatest value and mean, and is mended too.
    """
    low, high, means = summary
    level = (cells.min(means) + cells.max(means)) / 2
    # The background is the more common of the two extremes, and is left out of the mass.
    mostly_low = cells.sum(np.sign(level - means).sum()) >= 0
    background = cells.min(means) if mostly_low else cells.max(means)
    refiner = Refiner(cells, initial - fd.Constant(background), False, weight)
    for tolerance in (_MATTERS / 100, _TOLERANCE):
        found = refiner.refine(cells.volumes(), tolerance, 0.0, 0.0)
        rows, parts = found.rows, found.parts
        moments = parts.moments(parts.values, len(rows))
        weights = parts.moments(np.ones(1), len(rows))
        missed = abs(moments.sum(axis=1) - weights.sum(axis=1) * (means[rows] - background))
        if cells.sum(missed.sum()) <= _MATTERS * found.size:
            return
    least, greatest = (background + end for end in parts.extremes(len(rows)))
    # Adding the background back must not widen the range by rounding.
    rounding = 4 * np.spacing(np.maximum(abs(least), abs(greatest)) + abs(background))
    low[rows] = np.where(least < low[rows] - rounding, least, low[rows])
    high[rows] = np.where(greatest > high[rows] + rounding, greatest, high[rows])
    nodal[rows] = background + moments / found.whole.moments(np.ones(1), len(rows))
    means[rows] = np.clip(background + moments.sum(1) / weights.sum(1), low[rows], high[rows])
