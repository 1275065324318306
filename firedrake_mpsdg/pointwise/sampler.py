"""The values of UFL expressions at points of cells, walls and facets, as NumPy arrays."""

import contextlib
import enum
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Constant, Expr, Function
from ..element import Points, Rule
from ..mesh.cells import Cells, Sites
from .graph import PLACE, Key
from .leaves import Leaves
from .translate import Translator

#: Times to put in place of the problem's `t`, or None to read that as it stands.
Times = ArrayLike | None

#: How many values of each node are in memory at once: few enough to stay in cache.
_CHUNK = 16384
#: A sampler that is run this often on the same sites keeps the values that depend on x alone.
#: Samplers that serve only the set-up are run less often, and so take no memory for them.
_OFTEN = 12


class Map(enum.Enum):
    """Properties of the first side's map, in the frame of the site."""

    DETERMINANT = enum.auto()
    #: The volume element on a cell, the area element on a face; see `Rule.weights`.
    MEASURE = enum.auto()
    #: Entry [a, i] is the derivative of reference coordinate a along physical axis i.
    INVERSE = enum.auto()
    #: On a face, the gradient of the reference coordinate that grows through it.
    OUTWARD = enum.auto()


@dataclass(frozen=True)
class Factors:
    """A scalar that is linear in the first side's test function, as the factors of `orders`."""

    expression: Expr

    @staticmethod
    def orders(dim: int) -> list[tuple[int, ...]]:
        """The reference derivatives up to the second."""
        return [orders for orders in itertools.product(range(3), repeat=dim) if sum(orders) <= 2]


class Sampler:
    """Evaluates expressions at `points` of each site. It compiles nothing for plain formulas.

    Values are arrays [*entry, *case, site, point], where the `state` and the `time` that a call is
    given are numbers, or arrays that broadcast to the shape `case`.

    Parameters
    ----------
    expressions
        UFL expressions, which may be restricted on facets, `Factors`, or members of `Map`.
    unknown, time
        A `Function` to be replaced by constant states, and a `Constant` to be replaced by times.
    """

    def __init__(
        self,
        cells: Cells,
        expressions: Sequence[Expr | Factors | Map],
        points: Points,
        *,
        on_face: bool = False,
        unknown: Function | None = None,
        time: Constant | None = None,
    ) -> None:
        source = Translator(cells, unknown)
        self._roots = [np.array(_roots(source, e, points, on_face)) for e in expressions]
        graph = source.graph
        roots = [int(node) for r in self._roots for node in r.flat]
        self._evaluate = graph.evaluator(roots)
        self._graph = graph
        self._scalars = source.scalars
        self._flat = roots
        self._sites: Sites | None = None
        self._repeats = 0
        self._kept: dict[int, np.ndarray] = {}
        self._leaves = Leaves(cells, source, points.at(on_face))
        self._times = {
            ("scalar", k)
            for k, item in enumerate(source.scalars)
            if isinstance(item, tuple) and item[0] is time
        }
        #: Whether the values are the same at all points of all sites.
        self.uniform = not graph.placed_leaves(roots)

    @contextlib.contextmanager
    def loaded(self) -> Iterator[Callable[..., list[np.ndarray]]]:
        """Collective. Gives `evaluate(sites, state, time)`, which is not collective."""
        self._leaves.load()
        try:
            yield self._values
        finally:
            self._leaves.unload()

    def chunks(
        self, sites: Sites, state: ArrayLike = 0.0, time: Times = None
    ) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """Collective. Yield rows of `sites` and the values there: at least once, maybe empty."""
        step = max(1, _CHUNK // (self._leaves.count * _cases(state, time).size))
        self._notice(sites)
        with self.loaded():
            for start in range(0, max(len(sites), 1), step):
                rows = slice(start, start + step)
                yield rows, self._values(sites[rows], state, time, rows if self._kept else None)

    def _notice(self, sites: Sites) -> None:
        """Count the runs on these sites, and after `_OFTEN` keep the values that cannot change.

        With coefficients that change at each step, the geometry would else be most of the work.
        """
        if not (self._sites and sites.equals(self._sites)):
            self._sites = sites
            self._repeats = 0
            self._kept = {}
        self._repeats += 1
        if self._repeats != _OFTEN:
            return
        graph = self._graph

        def moves(key: Key) -> bool:
            return key[0] in ("u", "field") or (
                key[0] == "scalar" and not isinstance(self._scalars[key[1]], float)
            )

        moving = graph.reached_from(moves)
        outer = graph.needed(self._flat, stop=lambda node: node not in moving)
        fixed = [node for node in outer if node not in moving and graph.varies[node]]
        evaluate = graph.evaluator(fixed)
        step = max(1, _CHUNK // self._leaves.count)
        parts = [evaluate(self._leaves.at(sites[k : k + step])) for k in range(0, len(sites), step)]
        self._kept = {node: np.concatenate([p[k] for p in parts]) for k, node in enumerate(fixed)}
        self._evaluate_rest = graph.evaluator(self._flat, self._kept.keys())

    def __call__(
        self, sites: Sites, state: ArrayLike = 0.0, time: Times = None
    ) -> list[np.ndarray]:
        """Collective. The values on all of `sites`."""
        parts = [values for _, values in self.chunks(sites, state, time)]
        return [np.concatenate(part, axis=-2) for part in zip(*parts, strict=True)]

    def enough(self, sites: Sites) -> Sites:
        """As few of `sites` as show all the values."""
        return sites[:1] if self.uniform else sites

    def _values(
        self, sites: Sites, state: ArrayLike = 0.0, time: Times = None, rows: slice | None = None
    ) -> list[np.ndarray]:
        """`rows` says where `sites` stand among those whose values are kept."""
        fixed = self._leaves.at(sites)
        shape = (*_cases(state, time).shape, len(sites), self._leaves.count)

        def leaf(key: Key) -> Any:
            if key[0] == "given":
                return self._kept[key[1]][rows]
            if key[0] == "u":
                return 0.0 if any(key[2]) else np.asarray(state, dtype=float)[..., None, None]
            if time is not None and key in self._times:
                return np.asarray(time, dtype=float)[..., None, None]
            return fixed(key)

        values = iter((self._evaluate_rest if rows else self._evaluate)(leaf))
        results = []
        for roots in self._roots:
            result = np.empty((*roots.shape, *shape))
            for entry in np.ndindex(roots.shape):
                result[entry] = next(values)
            results.append(result)
        return results


def _cases(state: ArrayLike, time: Times) -> np.broadcast:
    return np.broadcast(state, 0.0 if time is None else time)


def over_points(combine: np.ufunc, values: np.ndarray) -> np.ndarray:
    """Reduce the last axis. It is so short that `combine.reduce` takes several times as long."""
    return functools.reduce(combine, np.moveaxis(values, -1, 0))


def _roots(
    source: Translator, expression: Expr | Factors | Map, points: Points, on_face: bool
) -> ArrayLike:
    graph = source.graph
    geometry = source.sides[0]
    if isinstance(expression, Map):
        area = geometry.area
        if isinstance(points, Rule) and len(points.face_weights) > 1:
            ratios = tuple(map(tuple, points.face_weights / points.weights(on_face=True)))
            area = graph("mul", area, graph.leaf(("ratio", 0, ratios), PLACE))
        properties: dict[Map, ArrayLike] = {
            Map.DETERMINANT: geometry.determinant,
            Map.MEASURE: area if on_face else geometry.volume,
            Map.INVERSE: geometry.inverse,
            Map.OUTWARD: geometry.outward,
        }
        return properties[expression]
    if isinstance(expression, Factors):
        factors = source.algebra.by_test(source(expression.expression)[0])
        return [
            graph("div", factors.get((0, o), graph.zero), source.unit(o))
            for o in Factors.orders(geometry.dim)
        ]
    return np.reshape([source.algebra.node(t) for t in source(expression)], expression.ufl_shape)
