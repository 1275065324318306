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
from .dependencies import Changes, Watch, inputs
from .graph import PLACE, Evaluator, Key, LeafValues
from .leaves import Leaves
from .program import Evaluation, Program, Store
from .symbols import nodes_of, symbols
from .translate import Translator

#: Times to put in place of the problem's `t`, or None to read that as it stands.
Times = ArrayLike | None

#: How many values of each node are in memory at once: few enough to stay in cache.
_CHUNK = 32768
#: A sampler that is run this often on the same sites keeps the values that depend on x alone.
#: Samplers that serve only the set-up are run less often, and so take no memory for them.
_OFTEN = 12
#: With one value a site, so many are taken at once. That bounds the leaves that NumPy works out.
_SITES_IF_REDUCED = 32768
_AT_POINTS = "store_points"
_LARGEST = "store_largest"
_SUM = "store_sum"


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
    """Evaluates expressions at `points` of each site. It compiles nothing of its own.

    Values are arrays [*entry, *case, site, point], where the `state` and the `time` that a call is
    given are numbers, or arrays that broadcast to the shape `case`.

    Parameters
    ----------
    expressions
        UFL expressions, which may be restricted on facets, `Factors`, or members of `Map`.
    unknown, time
        A `Function` to be replaced by constant states, and a `Constant` to be replaced by times.
    then
        Takes the expressions as arrays of `Symbol`s, and gives what is to be evaluated instead.
    """

    #: Whether `Function`s may come from their bases, which leaves no values at points to read.
    _tabulates = True

    def __init__(
        self,
        cells: Cells,
        expressions: Sequence[Expr | Factors | Map],
        points: Points,
        *,
        on_face: bool = False,
        unknown: Function | None = None,
        time: Constant | None = None,
        then: Callable[..., Sequence[Any]] | None = None,
    ) -> None:
        source = Translator(cells, unknown, tabulate=self._tabulates, constant_state=True)
        self._graph = graph = source.graph
        self._roots = [np.array(_roots(source, e, points, on_face)) for e in expressions]
        if then:
            results = then(*[symbols(graph, roots) for roots in self._roots])
            self._roots = [nodes_of(graph, result) for result in results]
        self._flat = [int(node) for r in self._roots for node in r.flat]
        self._scalars = source.scalars
        self._leaves = Leaves(cells, source, points.at(on_face))
        self._times = {
            ("scalar", k)
            for k, item in enumerate(source.scalars)
            if isinstance(item, tuple) and item[0] is time
        }
        self._programs: dict[str, Program] = {}
        # The sites of the last runs, their number, and a program that keeps values for them.
        self._sites: Sites | None = None
        self._repeats = 0
        self._keeping: dict[str, tuple[Program, np.ndarray]] = {}
        self._fields = source.fields
        self._runs = 0
        # Of the inputs of the fields: a watch on those that have kept their values, and the rest.
        self._watch: Watch | None = None
        self._changed = Changes()
        placed = graph.placed_leaves(self._flat)
        #: Whether the values are the same at all points of all sites.
        self.uniform = not placed
        #: Whether they are the same at all points of each site.
        self.cellwise = all(
            key[0] == "field" and self._leaves.is_cellwise(key[2]) for key in placed
        )

    @functools.cached_property
    def _evaluate(self) -> Evaluator:
        """For subclasses, whose leaves are intervals or lie at other points."""
        return self._graph.evaluator(self._flat)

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
        size = _CHUNK // (self._leaves.count * _cases(state, time).size)
        return self._chunks(_AT_POINTS, size, sites, state, time)

    def __call__(
        self, sites: Sites, state: ArrayLike = 0.0, time: Times = None
    ) -> list[np.ndarray]:
        """Collective. The values on all of `sites`."""
        return _joined(self.chunks(sites, state, time), -2)

    def largest(self, sites: Sites, state: ArrayLike = 0.0, time: Times = None) -> list[np.ndarray]:
        """Collective. The same with only the largest value of each site, or NaN if it has one."""
        return _joined(self._chunks(_LARGEST, _SITES_IF_REDUCED, sites, state, time), -1)

    def sums(self, sites: Sites, state: ArrayLike = 0.0, time: Times = None) -> list[np.ndarray]:
        """Collective. The same with the sum over the points of each site."""
        return _joined(self._chunks(_SUM, _SITES_IF_REDUCED, sites, state, time), -1)

    def enough(self, sites: Sites) -> Sites:
        """As few of `sites` as show all the values."""
        return sites[:1] if self.uniform else sites

    def _chunks(
        self, how: str, size: int, sites: Sites, state: ArrayLike, time: Times
    ) -> Iterator[tuple[slice, list[np.ndarray]]]:
        with self.loaded():
            leaf = self._leaf_values(state, time)
            program, kept = self._fastest(how, sites, leaf)
            shape = _cases(state, time).shape
            numbers = program.numbers(leaf, shape)
            blocks = max(1, size // program.block)
            step = blocks * program.block
            for start in range(0, max(len(sites), 1), step):
                rows = slice(start, start + step)
                own = None if kept is None else kept[start // program.block :]
                yield rows, self._run(how, program, sites[rows], numbers, shape, own)

    def _program(self, how: str) -> Program:
        if how not in self._programs:
            graph = self._graph
            keys = [node[1] for node in graph.nodes if node[0] == "leaf"]
            by_case = {*self._times, *[key for key in keys if key[0] == "u"]}
            # The largest of equal values is the first.
            points = 1 if how == _LARGEST and self.cellwise else self._leaves.count
            task = Evaluation(graph, self._leaves, points, _whole, by_case)
            stores = [Store(how, node, k) for k, node in enumerate(self._flat)]
            self._programs[how] = Program(task, stores)
        return self._programs[how]

    def _fastest(
        self, how: str, sites: Sites, leaf: LeafValues
    ) -> tuple[Program, np.ndarray | None]:
        """Collective. After `_OFTEN` runs on these sites, keep the values that have not changed.

        With coefficients that change at each step, the geometry would else be most of the work.
        """
        if not (self._sites and sites.equals(self._sites)):
            self._sites = sites
            self._repeats = 0
            self._keeping = {}
        self._repeats += 1
        self._runs += 1
        if self.uniform or self._runs < _OFTEN // 2:
            return self._program(how), None
        self._watch = self._watch or Watch(inputs(*self._fields), self._leaves.cells.comm)
        known = len(self._changed.terminals)
        self._changed |= self._watch.changes()
        if len(self._changed.terminals) > known:
            self._keeping = {}
            still = inputs(*self._fields, besides=self._changed.terminals)
            self._watch = Watch(still, self._leaves.cells.comm)
        if self._repeats < _OFTEN:
            return self._program(how), None

        def moves(key: Key) -> bool:
            if key[0] == "field":
                return self._changed.touch(inputs(self._fields[key[2]]))
            return key[0] == "u" or (
                key[0] == "scalar" and not isinstance(self._scalars[key[1]], float)
            )

        if how not in self._keeping:
            self._keeping[how] = self._program(how).with_kept(moves, sites, leaf)
        return self._keeping[how]

    def _leaf_values(self, state: ArrayLike, time: Times) -> LeafValues:
        """The leaves that are the same at all sites."""

        def leaf(key: Key) -> Any:
            if key[0] == "u":
                return np.asarray(state, dtype=float)
            if time is not None and key in self._times:
                return np.asarray(time, dtype=float)
            return self._leaves.scalar(key[1])

        return leaf

    def _values(self, sites: Sites, state: ArrayLike = 0.0, time: Times = None) -> list[np.ndarray]:
        program = self._program(_AT_POINTS)
        shape = _cases(state, time).shape
        numbers = program.numbers(self._leaf_values(state, time), shape)
        return self._run(_AT_POINTS, program, sites, numbers, shape, None)

    def _run(
        self,
        how: str,
        program: Program,
        sites: Sites,
        numbers: np.ndarray,
        cases: tuple[int, ...],
        kept: np.ndarray | None,
    ) -> list[np.ndarray]:
        shape = (*cases, len(sites), self._leaves.count)[: None if how == _AT_POINTS else -1]
        out = np.empty((len(self._flat), *shape))
        program.run(sites, numbers, out, kept=kept)
        results = []
        first = 0
        for roots in self._roots:
            results.append(out[first : first + roots.size].reshape(*roots.shape, *shape))
            first += roots.size
        return results


def _whole(key: Key) -> tuple[Key, None]:
    return key, None


def _joined(chunks: Iterator[tuple[slice, list[np.ndarray]]], axis: int) -> list[np.ndarray]:
    parts = [values for _, values in chunks]
    if len(parts) == 1:
        return parts[0]
    return [np.concatenate(part, axis=axis) for part in zip(*parts, strict=True)]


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
