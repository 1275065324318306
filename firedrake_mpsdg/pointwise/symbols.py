"""Nodes of a graph with Python's arithmetic, so that NumPy's formulas can add to the graph."""

from typing import Any

import numpy as np

from .graph import Graph


class Symbol:
    """One node. A comparison gives a `Symbol` that is 1 or 0, and `|` joins those."""

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph = graph
        self.node = node

    def apply(self, operation: str, *others: "Symbol | float") -> "Symbol":
        """An operation of the graph, with this as its first operand."""
        graph = self.graph
        if any(isinstance(other, np.ndarray) for other in others):
            return NotImplemented
        return Symbol(graph, graph(operation, self.node, *[_node(graph, x) for x in others]))

    def __add__(self, other: "Symbol | float") -> "Symbol":
        return self.apply("add", other)

    def __sub__(self, other: "Symbol | float") -> "Symbol":
        return self.apply("sub", other)

    def __mul__(self, other: "Symbol | float") -> "Symbol":
        return self.apply("mul", other)

    def __truediv__(self, other: "Symbol | float") -> "Symbol":
        return self.apply("div", other)

    def __lt__(self, other: "Symbol | float") -> "Symbol":
        return self.apply("less", other)

    def __le__(self, other: "Symbol | float") -> "Symbol":
        return self.apply("at_most", other)

    def __gt__(self, other: "Symbol | float") -> "Symbol":
        return Symbol(self.graph, _node(self.graph, other)) < self

    def __or__(self, other: "Symbol | float") -> "Symbol":
        return self.apply("max", other)

    def __neg__(self) -> "Symbol":
        return self.apply("neg")

    def __abs__(self) -> "Symbol":
        return self.apply("fabs")

    def __bool__(self) -> bool:
        raise TypeError("a Symbol has no value yet")

    __radd__ = __add__
    __rmul__ = __mul__

    def where(self, yes: "Symbol | float", no: "Symbol | float") -> "Symbol":
        """`yes` where this is not zero, and else `no`."""
        return self.apply("select", yes, no)

    def finite_or(self, other: float) -> "Symbol":
        return (abs(self) < np.inf).where(self, other)


def largest_size(values: Any) -> Symbol:
    """The largest absolute value in an array of `Symbol`s, or NaN if it has one."""
    first, *others = np.ravel(values)
    size = abs(first)
    for other in others:
        size = size.apply("max", abs(other))
    return size


def symbols(graph: Graph, nodes: np.ndarray) -> Any:
    """An array of `Symbol`s for an array of nodes; a single one if that has no axes."""
    return np.array([Symbol(graph, int(node)) for node in nodes.flat]).reshape(nodes.shape)[()]


def nodes_of(graph: Graph, values: Any) -> np.ndarray:
    """The nodes of some `Symbol`s or numbers."""
    values = np.array(values, dtype=object)
    return np.array([_node(graph, value) for value in values.flat], int).reshape(values.shape)


def _node(graph: Graph, value: Symbol | float) -> int:
    return value.node if isinstance(value, Symbol) else graph.literal(value)
