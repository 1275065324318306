"""The chain rule between a cell's frame and physical space, as graph nodes."""

import itertools
from collections.abc import Callable

from ..element import Element
from .graph import PLACE, Graph

Orders = tuple[int, ...]


class Geometry:
    """The map of one cell at a point.

    Its leaves are ("x", side, component, orders): a derivative of the map, with its order along
    each axis.
    """

    def __init__(self, graph: Graph, element: Element, side: int, degree: int) -> None:
        self.graph = graph
        self.dim = element.dim
        self._side = side
        self._degree = degree
        axes = list(range(self.dim))
        self._jacobian = [[self.position(i, self.orders(a)) for a in axes] for i in axes]
        self.determinant = self._minor(axes, axes)
        scale = graph("div", graph.one, self.determinant)
        #: `inverse[a][i]` is the derivative of reference coordinate a along physical axis i.
        self.inverse = [[graph("mul", self._cofactor(i, a), scale) for i in axes] for a in axes]
        self.volume = graph("fabs", self.determinant)
        # The gradient of the reference coordinate that grows through the front face.
        front = [graph.literal(entry) for entry in element.front_normal]
        outward = [graph.dot(front, [row[i] for row in self.inverse]) for i in axes]
        length = graph("sqrt", graph.dot(outward, outward))
        inverse_length = graph("div", graph.one, length)
        #: The outward normal and the area element of the front face.
        self.normal = [graph("mul", entry, inverse_length) for entry in outward]
        self.area = graph("mul", self.volume, length)

    def orders(self, *axes: int) -> Orders:
        """The orders of the derivative along each of `axes` in turn."""
        return tuple(axes.count(axis) for axis in range(self.dim))

    def position(self, component: int, orders: Orders) -> int:
        if max(orders) > self._degree:
            return self.graph.zero
        return self.graph.leaf(("x", self._side, component, orders), PLACE)

    def _minor(self, rows: list[int], columns: list[int]) -> int:
        graph = self.graph
        total = graph.zero if rows else graph.one
        for k, column in enumerate(columns):
            rest = self._minor(rows[1:], columns[:k] + columns[k + 1 :])
            term = graph("mul", self._jacobian[rows[0]][column], rest)
            total = graph("sub" if k % 2 else "add", total, term)
        return total

    def _cofactor(self, row: int, column: int) -> int:
        rows, columns = ([k for k in range(self.dim) if k != skip] for skip in (row, column))
        minor = self._minor(rows, columns)
        return self.graph("neg", minor) if (row + column) % 2 else minor

    def derivative(self, directions: tuple[int, ...]) -> dict[Orders, int]:
        """A physical derivative of order up to two, as factors of reference derivatives."""
        graph = self.graph
        inverse = self.inverse
        axes = range(self.dim)
        if not directions:
            return {self.orders(): graph.one}
        if len(directions) == 1:
            return {self.orders(a): inverse[a][directions[0]] for a in axes}
        i, j = sorted(directions)
        second: dict[Orders, int] = {}
        for a, b in itertools.product(axes, axes):
            term = graph("mul", inverse[a][i], inverse[b][j])
            second[self.orders(a, b)] = graph(
                "add", second.get(self.orders(a, b), graph.zero), term
            )
        # Where the map is curved, a second derivative also holds first reference ones.
        first = {}
        for a in axes:
            bend = [graph.dot(inverse[a], [self.position(k, o) for k in axes]) for o in second]
            first[self.orders(a)] = graph("neg", graph.dot(bend, second.values()))
        return first | second

    def to_physical(self, directions: tuple[int, ...], reference: Callable[[Orders], int]) -> int:
        """`derivative` applied to given reference derivatives, one index at a time."""
        graph = self.graph
        axes = range(self.dim)

        def along(direction: int, parts: list[int]) -> int:
            return graph.dot([row[direction] for row in self.inverse], parts)

        if not directions:
            return reference(self.orders())
        gradient = [along(k, [reference(self.orders(a)) for a in axes]) for k in axes]
        if len(directions) == 1:
            return gradient[directions[0]]

        def straightened(orders: Orders) -> int:
            bend = graph.dot(gradient, [self.position(k, orders) for k in axes])
            return graph("sub", reference(orders), bend)

        i, j = sorted(directions)
        return along(j, [along(i, [straightened(self.orders(a, b)) for a in axes]) for b in axes])
