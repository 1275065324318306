"""From an integrand at one point to the graph of a whole cell, wall or facet.

A fast path for quadratics on the cube. Derivatives are taken one axis at a time (sum
factorisation), from differences of nodal values, so that a constant has exactly zero derivatives.
The test side is the transpose of the same graph.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from ..._types import Expr
from ...element import Rule
from ...element.quadrature import gauss
from ...element.simplex import powers
from ...mesh.cells import Cells
from ...pointwise.graph import PLACE, STAGE, Graph, Key
from ...pointwise.leaves import is_cellwise
from ...pointwise.translate import Translator
from .integral import Emit, factors_of_test, read_node
from .order import thrifty_order

_NODES = gauss(3).points.tolist()

#: Gives the node for a derivative of some order at x, from the nodes along one line.
Line = Callable[[Sequence[int], float, int], int]


class Unrolled:
    """An `Integral` in straight-line code. Its "u" leaves are ("u", side, node).

    The roots are the integral tested with each basis function of each side, and then with 1.
    """

    points = 1
    operations = 0

    def __init__(
        self, cells: Cells, source: Translator, integrand: Expr, rule: Rule, sides: int
    ) -> None:
        """`sides` is 0 for a cell, 1 for a wall and 2 for a facet."""
        self.graph = graph = Graph()
        self._cells = cells
        self._source = source
        self._on_face = sides > 0
        factors = factors_of_test(source, integrand, sides > 0)
        order = source.graph.needed(factors.values())
        along = list(zip(*rule.line, strict=True))
        # The front face lies at 1 on the first axis.
        axes = [[(1.0, 1.0)] if sides else along, *[along] * (cells.dim - 1)]

        self._tests = Graph()
        seeds: dict[int, list[int]] = defaultdict(list)
        totals = []
        for column, pairs in enumerate(itertools.product(*axes)):
            point = [x for x, _ in pairs]
            weight = math.prod(w for _, w in pairs)
            image = self._image(order, point, weight, column)
            for (side, orders), node in factors.items():
                test = _quadratic(self._tests, self._nodes(self._tests, side), point, orders)
                seeds[test].append(image[node])
                # What crosses an interior facet brings in no mass.
                if sides < 2 and not any(orders):
                    totals.append(image[node])
        total = graph.sum(totals)
        self.roots = [*self._transpose(seeds, max(sides, 1)), total]
        self.vanishes = graph.zeros(lambda key: key[0] == "u").issuperset(self.roots)

    def source(self, body: list[int], text: dict[int, str], emit: Emit) -> tuple[str, list[str]]:
        graph = self.graph
        *residual, total = self.roots
        places: dict[int, list[str]] = defaultdict(list)
        for number, node in enumerate(residual):
            side, k = divmod(number, self._cells.nodes)
            sign = "-" if graph.nodes[node][0] == "neg" and node not in text else ""
            places[graph.operands(node)[0] if sign else node].append(f"view + {side}, {k}, {sign}")
        loads = {
            node: read_node(*key[1:])
            for node in body
            if graph.nodes[node][0] == "leaf" and (key := graph.nodes[node][1])[0] == "u"
        }
        worked_out = [n for n in body if n in loads or (graph.operands(n) and n not in text)]
        action = "add_at" if self._on_face else "set_at"
        lines = []
        given = set(body).difference(worked_out)
        for node in [*sorted(given), *thrifty_order(graph, worked_out)]:
            if node in loads:
                text[node] = f"u{node}"
                lines.append(f"const vec u{node} = {loads[node]};")
            lines += emit([node])
            # Each part of the residual leaves its register as soon as it is known.
            lines += [f"{action}({place}{text[node]});" for place in places.get(node, ())]
        if total != self.graph.zero:
            lines.append(f"*total += {text[total]};")
        return "", lines

    def _nodes(self, graph: Graph, side: int) -> list[int]:
        return [graph.leaf(("u", side, k), PLACE | STAGE) for k in range(self._cells.nodes)]

    def _image(
        self, order: list[int], point: list[float], weight: float, column: int, u: int | None = None
    ) -> dict[int, int]:
        """Copy some nodes of the integrand's graph for one point; `u` replaces the unknown."""
        graph = self.graph
        source = self._source.graph
        values: dict[tuple[int, ...], list[int]] = {}

        def leaf(key: Key, varies: int) -> int:
            if key[0] != "u":
                return self._leaf(key, varies, point, weight, column)
            if u is not None and key[1] < 2:
                return u
            _, side, orders, *formula = key
            if (own := (side, *formula)) not in values:
                values[own] = self._nodes(graph, side)
                for root in formula:
                    where = source.needed(formula), point, weight, column
                    values[own] = [self._image(*where, value)[root] for value in values[own]]
            return _quadratic(graph, values[own], point, orders)

        return graph.copied(source, order, leaf)

    def _leaf(self, key: Key, varies: int, point: list[float], weight: float, column: int) -> int:
        graph = self.graph
        cells = self._cells
        if key[0] == "weight":
            return graph("mul", graph.literal(weight), graph.leaf(("valid",), PLACE))
        if key[0] == "x":
            count = (cells.shapes.degree + 1) ** cells.dim
            series = [graph.leaf((("map", *key[1:3]), k), PLACE) for k in range(count)]
            return _contract(series, point, key[3], self._power_series)
        pointwise = key[0] == "field" and not is_cellwise(self._source.fields[key[2]], cells)
        return graph.leaf((key, column if pointwise else 0), varies)

    def _power_series(self, series: Sequence[int], x: float, order: int) -> int:
        factors = _powers(x, len(series) - 1, order)
        return self.graph.dot(series, map(self.graph.literal, factors))

    def _transpose(self, seeds: dict[int, list[int]], sides: int) -> list[int]:
        """Send each test derivative's factor back through the linear graph that made it."""
        graph = self.graph
        tests = self._tests
        residual = [graph.zero] * (sides * self._cells.nodes)
        for node in reversed(tests.needed(seeds)):
            operation, *operands = tests.nodes[node]
            factor = graph.sum(seeds[node])
            if operation == "leaf":
                _, side, number = operands[0]
                residual[side * self._cells.nodes + number] = factor
            elif operation == "mul":
                number, other = sorted(operands, key=lambda k: tests.value(k) is None)
                seeds[other].append(graph("mul", graph.literal(tests.nodes[number][1]), factor))
            elif operation != "literal":
                signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[operation]
                for operand, sign in zip(operands, signs, strict=True):
                    seeds[operand].append(factor if sign > 0 else graph("neg", factor))
        return residual


@functools.cache
def _powers(x: float, degree: int, order: int) -> list[float]:
    return powers(np.array([[x]]), degree, [order])[0].tolist()


def _quadratic(graph: Graph, values: list[int], point: list[float], orders: Sequence[int]) -> int:
    """A derivative of the polynomial with these nodal values."""

    def line(nodes: Sequence[int], x: float, order: int) -> int:
        left, middle, right = nodes
        if order == 0 and x in _NODES:
            return nodes[_NODES.index(x)]
        s = (x - 0.5) / (_NODES[2] - 0.5)
        slope = graph("sub", right, left)
        # With a multiply-add, this takes one operation less than the sum of two differences.
        bend = graph("add", slope, graph("mul", graph.literal(2), graph("sub", left, middle)))
        # Derivatives are in the element's `derivative_units`, which makes their factors simple.
        factors = [(s / 2, s * s / 2), (1, 2 * s), (0, 1)][order]
        return graph.dot((middle, slope, bend), map(graph.literal, (not order, *factors)))

    return _contract(values, point, orders, line)


def _contract(nodes: list[int], point: Sequence[float], orders: Sequence[int], line: Line) -> int:
    """Apply `line` along each axis of a grid of nodes, the first axis first."""
    count = round(len(nodes) ** (1 / len(point)))
    for x, order in zip(point, orders, strict=True):
        stride = len(nodes) // count
        nodes = [line(nodes[k::stride], x, order) for k in range(stride)]
    return nodes[0]
