"""The slope of a formula in u, taken on its graph.

UFL's own derivative takes each power twice, and gives NaN far from a narrow tanh or logistic step.
"""

import math
from collections.abc import Callable

from ..pointwise.graph import Graph


class NoRule(Exception):
    """The formula holds an operation that is not known here."""


def _rules(graph: Graph, x: int, y: int) -> dict[str, Callable[[], int]]:
    """dy/dx for each function y of one operand x."""
    g = graph
    one = graph.one
    return {
        "neg": lambda: g.literal(-1),
        "fabs": lambda: g("select", g("less", x, g.zero), g.literal(-1), one),
        "sqrt": lambda: g("div", g.literal(0.5), y),
        "exp": lambda: y,
        "log": lambda: g("div", one, x),
        "tanh": lambda: g("sub", one, g("mul", y, y)),
        "atan": lambda: g("div", one, g("add", one, g("mul", x, x))),
        "erf": lambda: g(
            "mul", g.literal(2 / math.sqrt(math.pi)), g("exp", g("neg", g("mul", x, x)))
        ),
    }


def slope_of(graph: Graph, root: int) -> int:
    """The node for the derivative of `root`. A zero times an infinity in it counts as zero."""
    slopes: dict[int, int] = {}
    moving = graph.reached_from(lambda key: key[0] == "u")

    def times(factor: int, slope: int) -> int:
        product = graph("mul", factor, slope)
        if factor in moving and slope in moving:
            return graph("select", graph("equal", product, product), product, graph.zero)
        return product

    for node in graph.needed([root]):
        if node not in moving:
            slopes[node] = graph.zero
        elif graph.nodes[node][0] == "leaf":
            slopes[node] = graph.one
        else:
            slopes[node] = _slope(graph, node, [slopes[k] for k in graph.operands(node)], times)
    return slopes[root]


def _slope(graph: Graph, node: int, slopes: list[int], times: Callable[[int, int], int]) -> int:
    """The slope of one operation, from the `slopes` of its operands."""
    g = graph
    operation, a, *rest = graph.nodes[node]
    if not rest:
        if operation not in (rules := _rules(graph, a, node)):
            raise NoRule(operation)
        return times(rules[operation](), slopes[0])
    b = rest[0]
    if operation in ("add", "sub"):
        return g(operation, *slopes)
    if operation in ("less", "at_most", "equal"):
        return g.zero
    if operation == "select":
        return g("select", a, *slopes[1:])
    if operation in ("min", "max", "fmin", "fmax"):
        return g("select", g("equal", node, a), *slopes)
    if operation == "mul":
        return g("add", times(b, slopes[0]), times(a, slopes[1]))
    if operation == "div":
        inverse = g("div", g.one, b)
        return g("sub", times(inverse, slopes[0]), times(g("mul", node, inverse), slopes[1]))
    if operation == "pow" and slopes[1] == g.zero:
        at_zero = g("pow", g.zero, g("sub", b, g.one))
        lowered = g("select", g("equal", a, g.zero), at_zero, g("div", node, a))
        return times(g("mul", b, lowered), slopes[0])
    raise NoRule(operation)
