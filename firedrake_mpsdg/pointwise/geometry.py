"""The chain rule between a cell's frame and physical space, as graph nodes."""

import copy
import itertools
from collections.abc import Callable

from ..mesh.cells import Cells
from .graph import PLACE, Graph

Orders = tuple[int, ...]
Matrix = list[list[int]]


class Geometry:
    """The map of one cell at a point.

    Its leaves are ("x", side, component, orders): a derivative of the map, with its order along
    each axis. If the element has several kinds of face, ("front", side, axis) is the normal of the
    site's front face.

    On a surface, normals and derivatives are tangential. So is the Hessian, to which Firedrake's
    adds a part along the surface's own normal; the forms take it between tangents alone.

    Attributes
    ----------
    inverse
        Entry [a][i] is the derivative of reference coordinate a along physical axis i.
    outward
        The gradient of the reference coordinate that grows through the front face.
    normal, area
        The outward unit normal and the area element of that face.
    """

    def __init__(self, graph: Graph, cells: Cells, side: int) -> None:
        self.graph = graph
        self.dim = cells.dim
        self._element = element = cells.element
        self._side = side
        self._degree = cells.shapes.degree
        self._axes = axes = range(self.dim)
        self._components = components = range(cells.shapes.dim)
        jacobian = [[self.position(i, self.orders(a)) for a in axes] for i in components]
        if cells.is_surface:
            tangents = list(zip(*jacobian, strict=True))
            metric = [[graph.dot(a, b) for b in tangents] for a in tangents]
            square, inverse_metric = self._inverted(metric)
            self.determinant = graph("sqrt", square)
            self.inverse = [[graph.dot(a, row) for row in jacobian] for a in inverse_metric]
        else:
            self.determinant, self.inverse = self._inverted(jacobian)
        self.volume = graph("fabs", self.determinant)
        front = [graph.literal(entry) for entry in element.front_normals[0]]
        if element.kinds > 1:
            front = [graph.leaf(("front", side, axis), PLACE) for axis in axes]
        self.outward = [graph.dot(front, [row[i] for row in self.inverse]) for i in components]
        length = graph("sqrt", graph.dot(self.outward, self.outward))
        inverse_length = graph("div", graph.one, length)
        self.normal = [graph("mul", entry, inverse_length) for entry in self.outward]
        self.area = graph("mul", self.volume, length)

    def in_copy(self, graph: Graph) -> "Geometry":
        """The same map, in a copy of its graph."""
        return copy.copy(self)._move_to(graph)

    def _move_to(self, graph: Graph) -> "Geometry":
        self.graph = graph
        return self

    def orders(self, *axes: int) -> Orders:
        """The orders of the derivative along each of `axes` in turn."""
        return tuple(axes.count(axis) for axis in range(self.dim))

    def position(self, component: int, orders: Orders) -> int:
        if self._element.degree_left(self._degree, orders) < 0:
            return self.graph.zero
        return self.graph.leaf(("x", self._side, component, orders), PLACE)

    def _inverted(self, matrix: Matrix) -> tuple[int, Matrix]:
        """The determinant and the inverse, by cofactors."""
        graph = self.graph
        axes = list(self._axes)

        def minor(rows: list[int], columns: list[int]) -> int:
            total = graph.zero if rows else graph.one
            for k, column in enumerate(columns):
                rest = minor(rows[1:], columns[:k] + columns[k + 1 :])
                term = graph("mul", matrix[rows[0]][column], rest)
                total = graph("sub" if k % 2 else "add", total, term)
            return total

        def cofactor(row: int, column: int) -> int:
            value = minor(*([k for k in axes if k != skip] for skip in (row, column)))
            return graph("neg", value) if (row + column) % 2 else value

        determinant = minor(axes, axes)
        scale = graph("div", graph.one, determinant)
        return determinant, [[graph("mul", cofactor(i, a), scale) for i in axes] for a in axes]

    def _bend(self, orders: Orders) -> list[int]:
        return [self.position(k, orders) for k in self._components]

    def derivative(self, directions: tuple[int, ...]) -> dict[Orders, int]:
        """A physical derivative of order up to two, as factors of reference derivatives."""
        graph = self.graph
        inverse = self.inverse
        axes = self._axes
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
            bend = [graph.dot(inverse[a], self._bend(orders)) for orders in second]
            first[self.orders(a)] = graph("neg", graph.dot(bend, second.values()))
        return first | second

    def to_physical(self, directions: tuple[int, ...], reference: Callable[[Orders], int]) -> int:
        """`derivative` applied to given reference derivatives, one index at a time."""
        graph = self.graph
        axes = self._axes

        def along(direction: int, parts: list[int]) -> int:
            return graph.dot([row[direction] for row in self.inverse], parts)

        if not directions:
            return reference(self.orders())
        slopes = [reference(self.orders(a)) for a in axes]
        gradient = [along(k, slopes) for k in self._components]
        if len(directions) == 1:
            return gradient[directions[0]]

        def straightened(orders: Orders) -> int:
            return graph("sub", reference(orders), graph.dot(gradient, self._bend(orders)))

        i, j = sorted(directions)
        return along(j, [along(i, [straightened(self.orders(a, b)) for a in axes]) for b in axes])

    def piola(self, covariant: bool, entry: int, vector: Callable[[Orders], list[int]]) -> int:
        """An entry of J v / det J, or if `covariant` of J⁻ᵀ v.

        `vector` gives a reference derivative of v.
        """
        graph = self.graph
        values = vector(self.orders())
        if covariant:
            return graph.dot([row[entry] for row in self.inverse], values)
        row = [self.position(entry, self.orders(a)) for a in self._axes]
        return graph("mul", graph.dot(row, values), graph("div", graph.one, self.determinant))

    def piola_slope(
        self, covariant: bool, entry: int, vector: Callable[[Orders], list[int]], axis: int
    ) -> int:
        """The derivative of `piola` along a reference axis."""
        graph = self.graph
        axes = self._axes
        mapped = [self.piola(covariant, i, vector) for i in self._components]
        slopes = vector(self.orders(axis))
        bends = [self._bend(self.orders(a, axis)) for a in axes]
        if covariant:
            rest = [graph("sub", slopes[a], graph.dot(bends[a], mapped)) for a in axes]
            return self.piola(True, entry, lambda _: rest)
        turning = graph.dot([bend[entry] for bend in bends], vector(self.orders()))
        turning = graph("mul", turning, graph("div", graph.one, self.determinant))
        swelling = graph.sum(graph.dot(self.inverse[a], bends[a]) for a in axes)
        own = self.piola(False, entry, lambda _: slopes)
        return graph("sub", graph("add", own, turning), graph("mul", mapped[entry], swelling))
