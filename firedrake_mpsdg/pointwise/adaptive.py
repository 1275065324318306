"""Adaptive quadrature of a formula over cells or walls, for features that their points miss.

Sites are halved where two rules disagree. No set of points is sure to find a narrow feature, so
they are also halved where interval arithmetic shows values that the points have not seen.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ufl import as_ufl, classes

from .._types import Constant, Expr, Function
from ..element import Boxes
from ..mesh.cells import Cells, Sites
from .dependencies import nodes
from .graph import Key
from .intervals import Interval
from .sampler import Map, Sampler
from .separation import is_placed

#: What interval arithmetic overestimates halves with the part. What stays above this share is real.
_PERSISTS = 0.8
#: A feature that no point has seen is followed until it cannot hold this share of the integral.
_UNSEEN = 1e-10
#: The most points in one round, which take some hundredths of a second.
_ROUND_POINTS = 2**20
#: The most points in all, which take about a second.
_MOST_POINTS = 2**23
#: The points in a first look that are worked on at once.
_CHUNK = 2**16
#: A part this narrow cannot be halved, for rounding.
_NARROWEST = 1e-13
#: An enclosure may exceed the values seen by this part of their size through rounding alone.
_ROUNDING = 1e-9
#: The weight of a part's length in choosing how to halve it: small, so that it only breaks ties.
_PREFER_LONG = 0.1
#: Ways of halving that are equally good to this part are all taken. Otherwise rounding or the
#: cell's frame would choose, and results would depend on the units and the partition.
_TIE = 1e-6

#: Gives the value of a leaf that is the same at all points.
Uniform = Callable[[Key], float]


def may_hide_features(expression: Expr, u: Function | None) -> bool:
    """Whether it has a formula in x or a switch on a field. Plain fields are polynomials."""
    switches = (classes.Condition, classes.MinValue, classes.MaxValue, classes.Abs)
    return any(
        isinstance(node, classes.SpatialCoordinate)
        or (isinstance(node, switches) and is_placed(node, u))
        for node in nodes(expression)
    )


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


class Parts(NamedTuple):
    """Parts of sites, with the formula's values at the subdivision's points in each.

    Attributes
    ----------
    site : array [part]
    places
        As in `Boxes`.
    values, measure : array [part, point]
        The measure includes the part's share of the reference volume.
    """

    site: np.ndarray
    places: np.ndarray
    values: np.ndarray
    measure: np.ndarray

    def rows(self, chosen: np.ndarray) -> "Parts":
        return Parts(*(array[chosen] for array in self))

    def integrals(self, weights: np.ndarray | float) -> np.ndarray:
        return (self.values * (self.measure * weights)).sum(axis=1)


class Refinement(NamedTuple):
    """The sites that were cut up, whole and in parts. `site` counts among these alone.

    Attributes
    ----------
    rows
        Where they stand among all the sites.
    sites
        They themselves, in the frames that nodal values refer to.
    plain
        The whole sites at the points of the element's rule, whose weights are in the measure.
    finite : array [site]
        Whether the formula is finite at all of those points.
    size
        The integral of the formula's absolute value over all sites of all ranks.
    unseen : array [site]
        The most that features may hold which the search had to leave.
    """

    subdivision: Boxes
    rows: np.ndarray
    sites: Sites
    plain: Parts
    finite: np.ndarray
    whole: Parts
    parts: Parts
    size: float
    unseen: np.ndarray

    @property
    def missed(self) -> np.ndarray:
        """What the element's rule on each whole site misses of the integral."""
        weights = self.subdivision.weights
        fine = np.bincount(self.parts.site, self.parts.integrals(weights), len(self.rows))
        return fine - self.plain.integrals(1.0)

    def moments(self, parts: Parts, values: np.ndarray | float = 1.0) -> np.ndarray:
        """The integrals over `parts` of `values` times each basis function, as [site, node]."""
        moments = self.subdivision.moments(parts.places, values * parts.measure)
        result = np.zeros((len(self.rows), moments.shape[1]))
        np.add.at(result, parts.site, moments)
        return result

    def projection(self) -> np.ndarray:
        """The nodal values [site, node] of the formula's projection."""
        moments = self.moments(self.parts, self.parts.values)
        return self.subdivision.solve_mass(self.whole.measure, moments)

    def extremes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest in each site, of values [part, point]."""
        low = np.full(len(self.rows), np.inf)
        high = -low
        np.minimum.at(low, self.parts.site, values.min(axis=1))
        np.maximum.at(high, self.parts.site, values.max(axis=1))
        return low, high


class Refiner(Sampler):
    """A `Sampler` of one scalar that cuts up the sites in which it is not resolved.

    A `weight` multiplies the measure. The sites are cells, or faces of one `kind`, but not points.
    No search is made for a feature that changes the values by less than their part `slight`.
    """

    _tabulates = False

    def __init__(
        self,
        cells: Cells,
        expression: Expr,
        kind: int | None,
        weight: Expr = 1,
        *,
        unknown: Function | None = None,
        time: Constant | None = None,
        slight: float = _ROUNDING,
    ) -> None:
        self._cells = cells
        self._slight = slight
        self._subdivision = cells.element.subdivision(kind)
        self._points = len(self._subdivision.weights)
        on_face = kind is not None
        expressions = [expression, Map.MEASURE, as_ufl(weight)]
        points = self._subdivision.samples
        super().__init__(cells, expressions, points, on_face=on_face, unknown=unknown, time=time)
        self._keys = self._graph.placed_leaves(self._flat)
        self._formula = self._graph.evaluator(self._flat[:1])
        rule = cells.element.rule
        self._plain = Sampler(cells, expressions, rule, on_face=on_face, unknown=unknown, time=time)

    def refine(self, sites: Sites, tolerance: float, u: float, time: float) -> Refinement:
        """Collective. Halve each part whose error exceeds `tolerance` times the whole integral."""
        cells = self._cells
        subdivision = self._subdivision

        def uniform(key: Key) -> float:
            if key[0] == "u":
                return u
            return time if key in self._times else self._leaves.scalar(key[1])

        sites = sites if subdivision.symmetric else cells.upright(sites)
        with self.loaded(), np.errstate(all="ignore"):
            # A first look at all sites keeps only what is needed to choose among them.
            step = max(_CHUNK // self._points, 1)
            looks = []
            for first in range(0, max(len(sites), 1), step):
                parts, leaves = self._start(sites[first : first + step], uniform)
                looks.append((self._sizes(parts), *self._doubts(parts, leaves, uniform)[:2]))
            sizes, errors, unseen = map(np.concatenate, zip(*looks, strict=True))
            chosen = self._worst(errors, unseen, tolerance, cells.sum(sizes.sum()), _MOST_POINTS)
            rows = np.flatnonzero(chosen)
            settled = sizes[~chosen].sum()
            # Halve the chosen sites in rounds, until no part on any rank is in doubt.
            whole, leaves = self._start(sites[rows], uniform)
            parts = whole
            done = []
            left = np.zeros(len(rows))
            budget = _MOST_POINTS
            while True:
                sizes = self._sizes(parts)
                size = cells.sum(settled + sizes.sum())
                errors, unseen, ways = self._doubts(parts, leaves, uniform)
                chosen = self._worst(errors, unseen, tolerance, size, min(budget, _ROUND_POINTS))
                chosen &= subdivision.lengths(parts.places).min(axis=0) > _NARROWEST
                done.append(parts.rows(~chosen))
                left += np.bincount(parts.site, unseen * ~chosen, len(rows))
                settled += sizes[~chosen].sum()
                site, places, leaves = self._halve(parts, leaves, ways & chosen)
                if not (count := cells.sum(len(site))):
                    break
                budget -= count * self._points
                parts = self._parts(site, places, leaves, uniform)
        parts = Parts(*map(np.concatenate, zip(*done, strict=True)))
        with np.errstate(all="ignore"):
            sampled = self._plain(sites[rows], u, time)
        finite = np.isfinite(sampled[0]).all(axis=1)
        values, measure, weight = map(_finite, sampled)
        measure *= weight * cells.element.rule.weights(sites.on_face)
        plain = whole._replace(values=values, measure=measure)
        return Refinement(subdivision, rows, sites[rows], plain, finite, whole, parts, size, left)

    def _halve(
        self, parts: Parts, leaves: np.ndarray, ways: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sites, places and leaves of the pieces that a mask [way, part] cuts parts into."""
        rows = np.flatnonzero(ways.any(axis=0))
        places = parts.places[rows]
        leaves = leaves[:, rows]
        for way, wanted in enumerate(ways):
            cut = wanted[rows]
            if not cut.any():
                continue
            # Each leaf is a polynomial, so its values in the halves follow from the whole's.
            halves = self._subdivision.halve(places[cut], leaves[:, cut], np.full(cut.sum(), way))
            places = np.concatenate([places[~cut], halves[0]])
            leaves = np.concatenate([leaves[:, ~cut], halves[1]], axis=1)
            rows = np.concatenate([rows[~cut], rows[cut], rows[cut]])
        return parts.site[rows], places, leaves

    def _sizes(self, parts: Parts) -> np.ndarray:
        return parts._replace(values=abs(parts.values)).integrals(self._subdivision.weights)

    def _worst(
        self, errors: np.ndarray, unseen: np.ndarray, tolerance: float, size: float, points: int
    ) -> np.ndarray:
        """Collective. The parts to halve: all in doubt, or the worst that `points` allow."""
        doubts = np.maximum(errors / tolerance, unseen / _UNSEEN)
        while self._cells.sum(int((doubts > size).sum())) * 2 * self._points > max(points, 0):
            # Raise the threshold. The second term lifts it off zero, where doubling does nothing.
            size = max(2 * size, 1e-15 * self._cells.max(doubts))
        return doubts > size

    def _start(self, sites: Sites, uniform: Uniform) -> tuple[Parts, np.ndarray]:
        """Each site as one part, and the values of the leaves there, as [leaf, part, point]."""
        at = self._leaves.at(sites)
        leaves = np.empty((len(self._keys), len(sites), self._leaves.count))
        for row, key in zip(leaves, self._keys, strict=True):
            row[:] = at(key)
        leaves = self._subdivision.from_samples(leaves)
        places = self._subdivision.whole(len(sites))
        return self._parts(np.arange(len(sites)), places, leaves, uniform), leaves

    def _parts(
        self, site: np.ndarray, places: np.ndarray, leaves: np.ndarray, uniform: Uniform
    ) -> Parts:
        """Evaluate the formula from its leaves. Where it is not finite, it counts as zero."""
        known = dict(zip(self._keys, leaves, strict=True))
        values, measure, weight = (
            _finite(np.broadcast_to(found, leaves.shape[1:]))
            for found in self._evaluate(lambda key: known[key] if key in known else uniform(key))
        )
        volumes = self._subdivision.volumes(places)
        return Parts(site, places, values, weight * measure * volumes)

    def _doubts(
        self, parts: Parts, leaves: np.ndarray, uniform: Uniform
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each part: the error that its points show, what they may miss, the ways to halve."""
        subdivision = self._subdivision
        errors = subdivision.errors(parts.values * parts.measure)
        low, high = parts.values.min(axis=1), parts.values.max(axis=1)

        def beyond(rows: np.ndarray | slice, points: np.ndarray | slice) -> np.ndarray:
            """By how much enclosures over `points` [*set, point] exceed the values seen.

            The result is [*set, part]. One call for all sets costs little more than one for a set.
            """
            values = np.moveaxis(leaves[:, rows][:, :, points], 1, -2)
            hulls = map(Interval, values.min(axis=-1), values.max(axis=-1))
            known = dict(zip(self._keys, hulls, strict=True))
            (found,) = self._formula(lambda key: known[key] if key in known else uniform(key))
            found = Interval.of(found)
            excess = np.maximum(low[rows] - found.low, found.high - high[rows])
            return np.where(np.isfinite(excess), excess, np.zeros(values.shape[1:-1])).clip(0)

        excess = beyond(slice(None), slice(None))
        ways = errors >= (1 - _TIE) * errors.max(axis=0)
        rows = np.flatnonzero(excess > high - low + self._slight * np.maximum(high, -low))
        unseen = np.zeros(len(excess))
        if len(rows):
            smaller = beyond(rows, subdivision.pieces).max(axis=0)
            rows = rows[smaller > _PERSISTS * excess[rows]]
        if len(rows):
            unseen[rows] = excess[rows] * (parts.measure[rows] * subdivision.weights).sum(axis=1)
            # Halve in the way that rules out the most, and else in the longest.
            left = beyond(rows, subdivision.halves).sum(axis=1)
            lengths = subdivision.lengths(parts.places[rows])
            left *= 1 - _PREFER_LONG * lengths
            ways[:, rows] = left <= (1 + _TIE) * left.min(axis=0)
        return errors.sum(axis=0), unseen, ways
