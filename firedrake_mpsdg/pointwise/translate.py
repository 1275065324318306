"""From a UFL expression to the graph of its value at one point.

The leaves of the graph, besides those of `Geometry`:

("u", side, orders)         a reference derivative of the unknown, in units of `Translator.unit`
("u", side + 2 k, orders)   the same of the k-th companion, counted from 1
("u", side, orders, node)   the same of an `Interpolant`, whose formula is that node of the graph
("field", side, k, entry)   an entry of `fields[k]`, which Firedrake evaluates
("field", side, k, entry, orders)
                            a reference derivative of that entry before it is mapped, by its `Basis`
("face", side, axis)        an entry of the reference normal, in Firedrake's frame
("scalar", k)               `scalars[k]`: a number, or an entry of a `Constant`
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from ufl import classes as ufl
from ufl import contravariant_piola, covariant_piola
from ufl.algorithms import expand_derivatives

from .. import _firedrake
from .._types import Constant, Expr, Function
from ..mesh.cells import Cells
from .basis import Basis, basis_of, is_cellwise
from .dependencies import nodes
from .geometry import Geometry, Orders
from .graph import PLACE, STAGE, Graph
from .interpolant import Interpolant
from .terms import Algebra, Terms

_FUNCTIONS = {
    **{getattr(ufl, name.title()): name for name in ("sqrt", "exp", "erf", "atan2")},
    **{getattr(ufl, name.title()): name for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{getattr(ufl, name.title()): name for name in ("sinh", "cosh", "tanh")},
    ufl.Ln: "log",
    ufl.BesselJ: "jn",
    ufl.BesselY: "yn",
    ufl.BesselI: "iv",
    ufl.BesselK: "kv",
    ufl.MinValue: "min",
    ufl.MaxValue: "max",
    ufl.AndCondition: "min",
    ufl.OrCondition: "max",
    ufl.LT: "less",
    ufl.LE: "at_most",
    ufl.EQ: "equal",
}
#: Powers up to this are multiplied out. Each squaring doubles the rounding error.
_MOST_POWER = 16


class Unsupported(Exception):
    """The expression has a part that changes at each stage and that no graph can hold."""


def _geometry(cells: Cells) -> tuple[Graph, list[Geometry]]:
    """The graph with which each translation begins, and the maps of two sides in it."""
    graph = Graph()
    return graph, [Geometry(graph, cells, side) for side in (0, 1)]


class Translator:
    """Builds one graph for expressions on a cell, a wall or a facet.

    Parameters
    ----------
    unknown
        The `Function` whose values change at each stage, if any.
    companions
        More `Function`s that do, in the same space.
    changing
        The `Constant`s that may change at each stage.
    gather
        Whether derivatives are sums of reference ones, whose fixed factors `Algebra` gathers. That
        is best if the factors are stored. If not, it is cheaper to work in physical space.
    tabulate
        Whether a `Function` may come from its `Basis`. Only a `Program` can read such leaves.
    constant_state
        Whether the derivatives of the unknown are zero.
    """

    def __init__(
        self,
        cells: Cells,
        unknown: Function | None = None,
        changing: Sequence[Constant] = (),
        gather: bool = True,
        tabulate: bool = True,
        constant_state: bool = False,
        companions: Sequence[Function] = (),
    ) -> None:
        self._companions = companions
        self._constant_state = constant_state
        self._cells = cells
        self._tabulate = tabulate
        graph, sides = cells.cached("geometry", lambda: _geometry(cells))
        self.graph = graph.copy()
        self.algebra = Algebra(self.graph)
        self.sides = [side.in_copy(self.graph) for side in sides]
        self._units = cells.element.derivative_units
        self.fields: list[Expr] = []
        #: The `Basis` of those `fields` that come from one, by their numbers.
        self.bases: dict[int, Basis] = {}
        self.scalars: list[Any] = []
        self.formulas: dict[Interpolant, Expr] = {}
        self._continuous = cells.shapes.continuous
        self._surface = cells.is_surface
        self._unknown = unknown
        self._changing = changing
        self._gather = gather
        self._known: dict[Hashable, Terms] = {}
        self._numbers: dict[Hashable, int] = {}
        self._expanded: dict[int, tuple[Expr, Expr]] = {}

    def __call__(self, expression: Expr) -> list[Terms]:
        """The terms of each entry of the expression."""
        if id(expression) not in self._expanded:
            # Both are held, since they and `_known` are keyed by id.
            self._expanded[id(expression)] = expression, self._spelt_out(expression)
        _, expression = self._expanded[id(expression)]
        return [self._visit(expression, entry, {}, 0) for entry in np.ndindex(expression.ufl_shape)]

    def _spelt_out(self, expression: Expr) -> Expr:
        """With derivatives and tensor algebra expanded. That is slow even where there are none."""
        for node in nodes(expression):
            if isinstance(node, ufl.Grad):
                (inner,) = node.ufl_operands
                if not (inner is self._unknown or isinstance(inner, (ufl.Grad, ufl.Argument))):
                    return expand_derivatives(expression)
            elif isinstance(node, (ufl.Derivative, ufl.CompoundTensorOperator)):
                return expand_derivatives(expression)
        return expression

    def by_test(self, terms: Terms) -> dict[Any, int]:
        """The factor of each (side, orders): a reference derivative of the test function."""
        factors: dict[Any, int] = self.algebra.by_test(terms)
        if self._gather:
            return factors
        graph = self.graph
        parts = defaultdict(list)
        for (side, directions), factor in factors.items():
            for orders, share in self.sides[side].derivative(directions).items():
                parts[side, orders].append(graph("mul", share, factor))
        return {key: self._in_units(graph.sum(part), key[1]) for key, part in parts.items()}

    def unit(self, orders: Orders) -> int:
        """The node for the unit of a reference derivative of u or of the test function."""
        return self.graph.literal(math.prod(self._units[k] for k in orders))

    def _in_units(self, node: int, orders: Orders) -> int:
        return self.graph("mul", node, self.unit(orders))

    def changes(self, expression: Expr) -> bool:
        """Whether the expression may differ from stage to stage."""
        moving = [self._unknown, *self._companions, *self._changing]
        return any(node is other for node in nodes(expression) for other in moving)

    def _visit(self, e: Expr, entry: tuple[int, ...], bound: dict[int, int], side: int) -> Terms:
        """The terms of one `entry` of `e` on one `side`, with its free indices as in `bound`."""
        free = () if isinstance(e, ufl.Condition) else e.ufl_free_indices
        indices = tuple(bound[i] for i in free)
        key = (id(e), entry, indices, side)
        if key not in self._known:
            if not e.ufl_operands or isinstance(e, ufl.Grad):
                self._known[key] = self._terminal(e, entry, side)
            else:
                self._known[key] = self._structure(e, entry, bound, side)
        return self._known[key]

    def _structure(
        self, e: Expr, entry: tuple[int, ...], bound: dict[int, int], side: int
    ) -> Terms:
        """Indexing and restriction; what is left is arithmetic."""
        first, last = e.ufl_operands[0], e.ufl_operands[-1]
        if isinstance(e, ufl.Indexed):
            at = tuple(int(i) if isinstance(i, ufl.FixedIndex) else bound[i.count()] for i in last)
            return self._visit(first, at, bound, side)
        if isinstance(e, ufl.ComponentTensor):
            inner = bound | {i.count(): k for i, k in zip(last, entry, strict=True)}
            return self._visit(first, (), inner, side)
        if isinstance(e, ufl.ListTensor):
            return self._visit(e.ufl_operands[entry[0]], entry[1:], bound, side)
        if isinstance(e, ufl.IndexSum):
            total: Terms = {}
            for k in range(e.dimension()):
                term = self._visit(first, entry, bound | {last[0].count(): k}, side)
                total = self.algebra.add(total, term)
            return total
        if isinstance(e, ufl.Restricted):
            return self._visit(first, entry, bound, "+-".index(e.side()))
        if isinstance(e, (ufl.Variable, ufl.Conj, ufl.Real)):
            return self._visit(first, entry, bound, side)
        return self._arithmetic(e, entry, bound, side)

    def _arithmetic(
        self, e: Expr, entry: tuple[int, ...], bound: dict[int, int], side: int
    ) -> Terms:
        graph = self.graph
        algebra = self.algebra

        def terms(k: int) -> Terms:
            operand = e.ufl_operands[k]
            shaped = not isinstance(operand, ufl.Condition) and operand.ufl_shape
            return self._visit(operand, entry if shaped else (), bound, side)

        def node(k: int) -> int:
            return algebra.node(terms(k))

        if isinstance(e, ufl.Sum):
            return algebra.add(terms(0), terms(1))
        if isinstance(e, ufl.Product):
            return algebra.multiply(terms(0), terms(1))
        if isinstance(e, ufl.Division):
            return algebra.multiply(terms(0), algebra.of(graph("div", graph.one, node(1))))
        if isinstance(e, ufl.Power):
            return algebra.of(self._power(node(0), e.ufl_operands[1], node(1)))
        if isinstance(e, ufl.Abs):
            return algebra.of(graph("fabs", node(0)))
        if isinstance(e, ufl.Conditional):
            return algebra.of(graph("select", node(0), node(1), node(2)))
        if isinstance(e, (ufl.GT, ufl.GE)):
            name = "less" if isinstance(e, ufl.GT) else "at_most"
            return algebra.of(graph(name, node(1), node(0)))
        if isinstance(e, (ufl.NE, ufl.NotCondition)):
            truth = graph("equal", node(0), node(1)) if isinstance(e, ufl.NE) else node(0)
            return algebra.of(graph("sub", graph.one, truth))
        if _firedrake.may_hide_nan(e):
            name = "fmin" if isinstance(e, ufl.MinValue) else "fmax"
            return algebra.of(graph(name, node(0), node(1)))
        # Only kernels have `changing` constants. NumPy works out what they store, C the rest.
        if self._changing and not _firedrake.compiles(e) and self.changes(e):
            raise Unsupported(f"{type(e).__name__} of u or t")
        if type(e) in _FUNCTIONS:
            return algebra.of(graph(_FUNCTIONS[type(e)], *map(node, range(len(e.ufl_operands)))))
        return self._field(e, entry, side)

    def _power(self, base: int, exponent: Expr, exponent_node: int) -> int:
        """Small whole and half powers become products and square roots."""
        graph = self.graph
        power = float(exponent) if isinstance(exponent, ufl.ScalarValue) else math.inf
        if abs(power) > _MOST_POWER or (2 * power) % 1:
            return graph("pow", base, exponent_node)
        result = graph.one
        for bit in f"{int(abs(power)):b}":
            result = graph("mul", graph("mul", result, result), base if bit == "1" else graph.one)
        if power % 1:
            result = graph("mul", result, graph("sqrt", base))
        return result if power >= 0 else graph("div", graph.one, result)

    def _terminal(self, e: Expr, entry: tuple[int, ...], side: int) -> Terms:
        """A terminal of UFL, or a derivative of one."""
        graph = self.graph
        of = self.algebra.of
        core = e
        while isinstance(core, ufl.Grad):
            core = core.ufl_operands[0]
        if core is self._unknown or isinstance(core, ufl.Argument):
            return self._derivative(core is self._unknown, entry, side)
        for number, companion in enumerate(self._companions, 1):
            if core is companion:
                return self._derivative(True, entry, side, species=number)
        if isinstance(core, Interpolant):
            assert self._unknown is not None
            if core not in self.formulas:
                nodal = self._unknown(core.side) if core.side else self._unknown
                self.formulas[core] = expand_derivatives(core.formula(nodal))
            node = self.algebra.node(self._visit(self.formulas[core], (), {}, 0))
            return self._derivative(True, entry, side, node)
        if isinstance(e, ufl.Zero):
            return {}
        if isinstance(e, ufl.IntValue):
            return of(graph.literal(int(e)))
        if isinstance(e, ufl.RealValue):
            # Read at run time, so that forms that differ only in their numbers share one kernel.
            return of(graph.leaf(("scalar", self._number(self.scalars, id(e), float(e))), 0))
        if isinstance(e, ufl.Identity):
            return of(graph.literal(entry[0] == entry[1]))
        if isinstance(e, fd.Constant):
            flat = int(np.ravel_multi_index(entry, e.ufl_shape)) if entry else 0
            key = ("scalar", self._number(self.scalars, (id(e), flat), (e, flat)))
            return of(graph.leaf(key, STAGE if self.changes(e) else 0))
        if isinstance(e, ufl.SpatialCoordinate):
            geometry = self.sides[0 if self._continuous else side]
            return of(geometry.position(entry[0], geometry.orders()))
        if isinstance(e, ufl.FacetNormal):
            if self._surface:
                return of(self.sides[side].normal[entry[0]])
            normal = self.sides[0].normal[entry[0]]
            return of(graph("neg", normal) if side else normal)
        if isinstance(e, ufl.ReferenceNormal):
            return of(graph.leaf(("face", side, entry[0]), PLACE))
        rank = len(core.ufl_shape)
        wanted = self._tabulate and len(entry) <= rank + 1 and not is_cellwise(core, self._cells)
        if wanted and (basis := basis_of(core, self._cells)):
            if entry == (0, 0) and core.ufl_element().pullback == contravariant_piola:
                self._note_divergence(core, basis, side)
            return of(self._tabulated(core, basis, entry[:rank], entry[rank:], side))
        return self._field(e, entry, side)

    def _tabulated(
        self, field: Expr, basis: Basis, entry: tuple[int, ...], along: tuple[int, ...], side: int
    ) -> int:
        """An entry of a `Function`, or its derivative `along` one direction."""
        geometry = self.sides[side]
        number = self._number(self.fields, field, field)
        self.bases[number] = basis
        flat = int(np.ravel_multi_index(entry, field.ufl_shape)) if entry else 0
        pullback = field.ufl_element().pullback

        def leaf(entry: int, orders: Orders) -> int:
            return self.graph.leaf(("field", side, number, entry, orders), PLACE)

        def vector(orders: Orders) -> list[int]:
            return [leaf(axis, orders) for axis in range(geometry.dim)]

        def reference(orders: Orders) -> int:
            if pullback.is_identity:
                return leaf(flat, orders)
            if any(orders):
                axis = orders.index(1)
                return geometry.piola_slope(pullback == covariant_piola, flat, vector, axis)
            return geometry.piola(pullback == covariant_piola, flat, vector)

        return geometry.to_physical(along, reference)

    def _note_divergence(self, field: Expr, basis: Basis, side: int) -> None:
        """Let the sum of the diagonal of an H(div) field's gradient be found the short way."""
        graph = self.graph
        geometry = self.sides[side]
        axes = range(geometry.dim)
        *others, last = [self._tabulated(field, basis, (a,), (a,), side) for a in axes]
        number = self._numbers[field]
        slopes = [graph.leaf(("field", side, number, a, geometry.orders(a)), PLACE) for a in axes]
        scale = graph("div", graph.one, geometry.determinant)
        self.algebra.note_sum(graph.sum(others), last, graph("mul", graph.sum(slopes), scale))

    def _derivative(
        self, unknown: bool, directions: tuple[int, ...], side: int, *formula: int, species: int = 0
    ) -> Terms:
        graph = self.graph
        if len(directions) > 2:
            raise Unsupported("a third derivative")
        if unknown and directions and self._constant_state:
            return {}

        def leaf(orders: Orders) -> int:
            return graph.leaf(("u", side + 2 * species, orders, *formula), PLACE | STAGE)

        def key(orders: Orders) -> tuple[int, int | None, Hashable]:
            if not unknown:
                return graph.one, None, (side, orders)
            return (graph.one, leaf(orders), None) if directions else (leaf(orders), None, None)

        if not self._gather:
            if not unknown:
                return {(graph.one, None, (side, directions)): graph.one}
            value = self.sides[side].to_physical(directions, lambda o: self._in_units(leaf(o), o))
            return self.algebra.of(value)
        return {
            key(orders): self._in_units(factor, orders)
            for orders, factor in self.sides[side].derivative(directions).items()
            if factor != graph.zero
        }

    def _field(self, e: Expr, entry: tuple[int, ...], side: int) -> Terms:
        if e.ufl_free_indices or any(isinstance(node, ufl.Argument) for node in nodes(e)):
            raise Unsupported(f"{type(e).__name__} of a test function or of free indices")
        flat = int(np.ravel_multi_index(entry, e.ufl_shape)) if entry else 0
        key = ("field", side, self._number(self.fields, e, e), flat)
        return self.algebra.of(self.graph.leaf(key, PLACE))

    def _number(self, items: list[Any], key: Hashable, item: Any) -> int:
        """The place of `item` in `items`, to which it is added if its `key` is new."""
        if key not in self._numbers:
            self._numbers[key] = len(items)
            items.append(item)
        return self._numbers[key]
