"""Adaptive quadrature of a formula over cells or walls, for features that their points miss.

Boxes are halved, one axis at a time, where Gauss's and Simpson's rules disagree. No set of points
is sure to find a narrow feature, so boxes are also halved where interval arithmetic shows values
that the points have not seen.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from ufl import as_ufl, classes

from ..element import cube
from ..mesh.cells import Cells, Sites
from .dependencies import nodes
from .graph import PLACE
from .intervals import Interval
from .sampler import Map, Sampler
from .separation import is_placed

#: The ends lie this far inside, so that a jump along a facet belongs to neither cell.
_INSET = 1e-6
#: The points along each axis of a box.
LINE = np.array([_INSET, *cube.NODES, 1 - _INSET])
GAUSS = np.array([0, 5, 8, 5, 0]) / 18
_END = 1 / (24 * (0.5 - _INSET) ** 2)
SIMPSON = np.array([_END, 0, 1 - 2 * _END, 0, _END])
#: From values at `LINE` to those at the same points of each half.
_HALVES = [
    cube.powers((LINE + half) / 2, 4) @ np.linalg.inv(cube.powers(LINE, 4)) for half in (0, 1)
]
#: What interval arithmetic overestimates halves with the box. What stays above this part is real.
_PERSISTS = 0.8
#: A feature that no point has seen is followed until it cannot hold this part of the integral.
_UNSEEN = 1e-10
#: The most points in one round and in all: some hundredths of a second, and about a second.
_ROUND_POINTS, _MOST_POINTS = 2**20, 2**23
#: The points in a first look that are worked on at once.
_CHUNK = 2**16


def may_hide_features(expression: Any, u: Any) -> bool:
    """Whether it has a formula in x or a switch on a field. Plain fields are polynomials."""
    switches = (classes.Condition, classes.MinValue, classes.MaxValue, classes.Abs)
    return any(
        isinstance(node, classes.SpatialCoordinate)
        or (isinstance(node, switches) and is_placed(node, u))
        for node in nodes(expression)
    )


class Boxes(NamedTuple):
    """Parts of sites, with the formula's values on the grid of `LINE` in each.

    Attributes
    ----------
    site : array [box]
    corner, size : array [box, axis]
        In the reference coordinates of the site.
    values, measure : array [box, point]
        The measure includes the box's reference volume.
    """

    site: np.ndarray
    corner: np.ndarray
    size: np.ndarray
    values: np.ndarray
    measure: np.ndarray

    def rows(self, chosen: Any) -> "Boxes":
        return Boxes(*(part[chosen] for part in self))

    def weights(self, rule: np.ndarray = GAUSS) -> np.ndarray:
        """Quadrature weights [box, point]."""
        return self.measure * cube.tensor(*[rule] * self.size.shape[1])

    def bases(self) -> list[np.ndarray]:
        """For each axis, the site's quadratic basis as an array [box, point of `LINE`, node]."""
        places = self.corner.T[:, :, None] + self.size.T[:, :, None] * LINE
        return [cube.basis(x.ravel()).reshape(len(x), len(LINE), 3) for x in places]

    def moments(self, values: np.ndarray, count: int) -> np.ndarray:
        """The integrals of `values` times each basis function, as an array [site, node]."""
        dim = self.size.shape[1]
        terms = values * self.weights()
        for axis, basis in enumerate(self.bases()):
            terms = terms.reshape(len(basis), 3**axis, len(LINE), len(LINE) ** (dim - 1 - axis))
            terms = basis.swapaxes(1, 2)[:, None] @ terms
        result = np.zeros((count, 3**dim))
        np.add.at(result, self.site, terms.reshape(len(terms), 3**dim))
        return result

    def extremes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value in each site."""
        low, high = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(low, self.site, self.values.min(axis=1))
        np.maximum.at(high, self.site, self.values.max(axis=1))
        return low, high


class Refinement(NamedTuple):
    """The sites that were cut up, whole and in parts. `site` counts among these alone.

    Attributes
    ----------
    rows
        Where they stand among all the sites.
    size
        The integral of the formula's absolute value over all sites of all ranks.
    unseen : array [site]
        The most that features may hold which the search had to leave.
    """

    rows: np.ndarray
    whole: Boxes
    parts: Boxes
    size: float
    unseen: np.ndarray

    @property
    def missed(self) -> np.ndarray:
        """What Gauss's rule on each whole site misses of the integral."""
        coarse, fine = ((b.values * b.weights()).sum(axis=1) for b in (self.whole, self.parts))
        return np.bincount(self.parts.site, fine, len(self.rows)) - coarse


class Refiner(Sampler):
    """A `Sampler` of one scalar that cuts up the sites in which it is not resolved.

    A `weight` multiplies the measure.
    """

    def __init__(
        self, cells: Cells, expression: Any, on_face: bool, weight: Any = 1, **variables: Any
    ) -> None:
        parts = [expression, Map.MEASURE, as_ufl(weight)]
        super().__init__(cells, parts, LINE, on_face=on_face, **variables)
        graph = self._graph
        self._cells, self._dim = cells, cells.dim - on_face
        leaves = [node for node in graph.needed(self._flat) if graph.nodes[node][0] == "leaf"]
        self._keys = [graph.nodes[node][1] for node in leaves if graph.varies[node] == PLACE]
        self._formula = graph.evaluator(self._flat[:1])

    def refine(self, sites: Sites, tolerance: float, state: float, time: float) -> Refinement:
        """Collective. Halve each box whose error exceeds `tolerance` times the whole integral."""
        cells, points = self._cells, self._leaves.count

        def uniform(key: tuple[Any, ...]) -> float:
            if key[0] == "u":
                return state
            return time if key in self._times else self._leaves.scalar(key[1])

        with self.loaded(), np.errstate(all="ignore"):
            step, looks = max(_CHUNK // points, 1), []
            for first in range(0, max(len(sites), 1), step):
                boxes, leaves = self._start(sites[first : first + step], uniform)
                looks.append((_sizes(boxes), *self._doubts(boxes, leaves, uniform)[:2]))
            sizes, errors, unseen = map(np.concatenate, zip(*looks, strict=True))
            chosen = self._worst(errors, unseen, tolerance, cells.sum(sizes.sum()), _MOST_POINTS)
            rows, settled = np.flatnonzero(chosen), sizes[~chosen].sum()
            whole, leaves = self._start(sites[rows], uniform)
            boxes, done, left = whole, [], np.zeros(len(rows))
            budget = _MOST_POINTS
            while True:
                sizes = _sizes(boxes)
                size = cells.sum(settled + sizes.sum())
                errors, unseen, axes = self._doubts(boxes, leaves, uniform)
                chosen = self._worst(errors, unseen, tolerance, size, min(budget, _ROUND_POINTS))
                # A box as narrow as rounding cannot be halved.
                chosen &= boxes.size.min(axis=1, initial=1) > 1e-13
                done.append(boxes.rows(~chosen))
                left += np.bincount(boxes.site, unseen * ~chosen, len(rows))
                settled += sizes[~chosen].sum()
                if not (count := cells.sum(int(chosen.sum()))):
                    break
                budget -= 2 * count * points
                boxes, leaves = self._halved(
                    boxes.rows(chosen), leaves[:, chosen], axes[chosen], uniform
                )
        parts = Boxes(*map(np.concatenate, zip(*done, strict=True)))
        return Refinement(rows, whole, parts, size, left)

    def _worst(
        self, errors: np.ndarray, unseen: np.ndarray, tolerance: float, size: float, points: int
    ) -> np.ndarray:
        """Collective. The boxes to halve: all in doubt, or the worst that `points` allow."""
        doubts = np.maximum(errors / tolerance, unseen / _UNSEEN)
        while self._cells.sum(int((doubts > size).sum())) * 2 * self._leaves.count > max(points, 0):
            size = max(2 * size, 1e-15 * self._cells.max(doubts))
        return doubts > size

    def _start(self, sites: Sites, uniform: Callable[[Any], float]) -> tuple[Boxes, np.ndarray]:
        at, count = self._leaves.at(sites), len(sites)
        leaves = np.empty((len(self._keys), count, self._leaves.count))
        for row, key in zip(leaves, self._keys, strict=True):
            row[:] = at(key)
        corner = np.zeros((count, self._dim))
        return self._boxes(np.arange(count), corner, corner + 1, leaves, uniform), leaves

    def _boxes(
        self,
        site: np.ndarray,
        corner: np.ndarray,
        size: np.ndarray,
        leaves: np.ndarray,
        uniform: Callable[[Any], float],
    ) -> Boxes:
        known = dict(zip(self._keys, leaves, strict=True))
        values, measure, weight = (
            np.where(np.isfinite(part), part, np.zeros(leaves.shape[1:]))
            for part in self._evaluate(lambda key: known[key] if key in known else uniform(key))
        )
        return Boxes(site, corner, size, values, weight * measure * size.prod(axis=1)[:, None])

    def _halved(
        self, boxes: Boxes, leaves: np.ndarray, axes: np.ndarray, uniform: Callable[[Any], float]
    ) -> tuple[Boxes, np.ndarray]:
        """Each leaf is a polynomial, so its values in the halves follow from those in the whole."""
        cut = np.eye(self._dim)[axes] * boxes.size / 2
        halves = np.empty((len(leaves), 2, *leaves.shape[1:]))
        for axis, (half, line) in itertools.product(range(self._dim), enumerate(_HALVES)):
            table = cube.tensor(*[line if a == axis else np.eye(5) for a in range(self._dim)])
            values = leaves[:, axes == axis]
            halves[:, half, axes == axis] = values[..., :1] + (values - values[..., :1]) @ table.T
        leaves = halves.reshape(len(leaves), 2 * len(axes), leaves.shape[-1])
        corner, size = (
            np.vstack([boxes.corner, boxes.corner + cut]),
            np.tile(boxes.size - cut, (2, 1)),
        )
        return self._boxes(np.tile(boxes.site, 2), corner, size, leaves, uniform), leaves

    def _doubts(
        self, boxes: Boxes, leaves: np.ndarray, uniform: Callable[[Any], float]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each box: the error that its points show, what they may miss, the axis to halve."""
        dim, count = self._dim, len(boxes.site)
        if not dim:
            return np.zeros(count), np.zeros(count), np.zeros(count, dtype=int)
        terms = (boxes.values * boxes.measure).reshape(count, *[5] * dim)
        across = cube.tensor(*[(GAUSS + SIMPSON) / 2] * (dim - 1))
        along = [np.tensordot(terms, SIMPSON - GAUSS, (1 + axis, 0)) for axis in range(dim)]
        errors = abs(np.reshape(along, (dim, count, len(across)))) @ across
        low, high = boxes.values.min(axis=1), boxes.values.max(axis=1)
        grid = leaves.reshape(len(leaves), count, *[5] * dim)

        def beyond(rows: Any, *part: slice) -> np.ndarray:
            """By how much the enclosure over a part of some boxes exceeds the values seen."""
            values, over = grid[(slice(None), rows, *part)], tuple(range(2, 2 + dim))
            known = dict(
                zip(self._keys, map(Interval, values.min(over), values.max(over)), strict=True)
            )
            (found,) = self._formula(lambda key: known[key] if key in known else uniform(key))
            excess = np.maximum(
                low[rows] - Interval.of(found).low, Interval.of(found).high - high[rows]
            )
            return np.where(np.isfinite(excess), excess, 0).clip(0)

        excess, axes = beyond(slice(None)), errors.argmax(axis=0)
        rows = np.flatnonzero(excess > high - low + 1e-9 * np.maximum(high, -low))
        unseen, halves = np.zeros(count), (slice(3), slice(2, 5))
        if len(rows):
            smaller = np.max([beyond(rows, *p) for p in itertools.product(halves, repeat=dim)], 0)
            rows = rows[smaller > _PERSISTS * excess[rows]]
            unseen[rows] = excess[rows] * boxes.weights()[rows].sum(axis=1)
            # Halve along the axis that rules out the most, and else along the longest.
            left = [sum(beyond(rows, *[slice(5)] * a, h) for h in halves) for a in range(dim)]
            axes[rows] = np.argmin(np.array(left) * (1 - 0.1 * boxes.size[rows].T), axis=0)
        return errors.sum(axis=0), unseen, axes


def _sizes(boxes: Boxes) -> np.ndarray:
    return (abs(boxes.values) * boxes.weights()).sum(axis=1)
