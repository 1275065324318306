"""The integral over a site of any element, as a loop over its points.

The derivatives of u come from its nodal values by sum factorisation, before the loop. The test side
is the transpose, after it. Both measure from the first node, so that a constant has exactly zero
derivatives, and the residuals add up to the integral against 1.
"""

from collections import defaultdict

import numpy as np

from ..._types import Expr
from ...element import Rule
from ...element.contraction import Contraction, c_table
from ...element.points import tensor
from ...mesh.cells import Cells
from ...pointwise.geometry import Orders
from ...pointwise.graph import NODE, PLACE, POINT, STAGE, Graph, Key
from ...pointwise.leaves import is_cellwise
from ...pointwise.translate import Translator
from .integral import Emit, factors_of_test, read_node

#: A side, and in place of u itself maybe the root of an `Interpolant`'s formula.
Polynomial = tuple[int, int | None]


class Looped:
    """An `Integral`. Its "u" leaves are ("u", polynomial, orders) and ("u", side) for a node.

    `kind` is that of the faces, or None for cells. `sides` is 2 for facets and else 1.
    """

    def __init__(
        self,
        cells: Cells,
        source: Translator,
        integrand: Expr,
        rule: Rule,
        sides: int,
        kind: int | None,
    ) -> None:
        self.graph = graph = Graph()
        self._cells = cells
        self._source = source
        self._sides = sides
        self._kind = kind
        self._rules = cells.element.factor_rules(rule, kind)
        self._weights = tensor(*[part.weights for part in self._rules])
        self.points = len(self._weights)
        factors = factors_of_test(source, integrand, kind is not None)
        image = self._image(list(factors.values()))
        self._tests = {
            key: image[node]
            for key, node in factors.items()
            if image[node] != graph.zero and self._degree_left(key[1]) >= 0
        }
        self._derivatives: dict[Polynomial, dict[Orders, int]] = defaultdict(dict)
        self.roots = list(self._tests.values())
        self._find_derivatives(self.roots)
        formulas = [formula for _, formula in self._derivatives if formula is not None]
        # A formula may hold other species.
        self._find_derivatives(formulas)
        self.vanishes = not formulas and graph.zeros(lambda k: k[0] == "u").issuperset(self.roots)
        self.roots += formulas
        self._forward = {
            polynomial: Contraction(f"d{number}", {o: self._tables(o, leaves[o]) for o in leaves})
            for number, (polynomial, leaves) in enumerate(self._derivatives.items())
            if not self._varies_by_point(polynomial)
        }
        self._backward = [
            Contraction(f"r{side}", {o: self._tables(o) for own, o in self._tests if own == side})
            for side in range(sides)
        ]
        self.operations = sum(c.operations for c in [*self._forward.values(), *self._backward])

    def _find_derivatives(self, roots: list[int]) -> None:
        for node in self.graph.needed(roots):
            operation, key, *_ = self.graph.nodes[node]
            if operation == "leaf" and key[0] == "u" and len(key) > 2:
                self._derivatives[key[1]][key[2]] = node

    def _degree_left(self, orders: Orders) -> int:
        element = self._cells.element
        return element.degree_left(element.degree, orders)

    def _varies_by_point(self, polynomial: Polynomial) -> bool:
        _, formula = polynomial
        return formula is not None and bool(self.graph.varies[formula] & POINT)

    def _tables(self, orders: Orders, leaf: int | None = None) -> list[np.ndarray]:
        """For a `leaf` that is the same at all points, they have one row."""
        tables = self._cells.element.factor_bases(self._rules, orders)
        whole = leaf is None or self.graph.varies[leaf] & POINT
        return tables if whole else [table[:1] for table in tables]

    def _image(self, roots: list[int], nodal: int | None = None) -> dict[int, int]:
        """Copy part of the integrand's graph. In a formula, `nodal` replaces the unknown."""

        def leaf(key: Key, varies: int) -> int:
            if key[0] != "u":
                return self._leaf(key, varies)
            return self._derivative(*key[1:]) if nodal is None or key[1] >= 2 else nodal

        source = self._source.graph
        return self.graph.copied(source, source.needed(roots), leaf)

    def _derivative(self, side: int, orders: Orders, formula: int | None = None) -> int:
        graph = self.graph
        if self._degree_left(orders) < 0:
            return graph.zero
        if formula is not None:
            nodal = graph.leaf(("u", side), PLACE | STAGE | NODE)
            formula = self._image([formula], nodal)[formula]
        # On a simplex, the highest derivatives are constant.
        by_point = self._degree_left(orders) > 0 or self._varies_by_point((side, formula))
        return graph.leaf(("u", (side, formula), orders), PLACE | STAGE | POINT * by_point)

    def _leaf(self, key: Key, varies: int) -> int:
        graph, cells = self.graph, self._cells
        if key[0] == "weight":
            # The rule's own weights are applied with the test functions.
            return graph.leaf(("valid",), PLACE)
        if key[0] == "front":
            return graph.literal(cells.element.front_normals[self._kind or 0, key[2]])
        by_point = key[0] == "field" and not is_cellwise(self._source.fields[key[2]], cells)
        if key[0] == "x":
            orders = key[3]
            left = cells.element.degree_left(cells.shapes.degree, orders)
            left = 1 - sum(orders) if cells.shapes.affine else left
            if left < 0:
                return graph.zero
            by_point = left > 0
        return graph.leaf((key, None), varies | POINT) if by_point else graph.leaf((key, 0), varies)

    def source(self, body: list[int], text: dict[int, str], emit: Emit) -> tuple[str, list[str]]:
        graph = self.graph
        self._definitions: list[str] = []
        for side in range(self._sides):
            text[graph.leaf(("u", side), PLACE | STAGE | NODE)] = f"value_at(view + {side}, j)"
        from_u = graph.reached_from(lambda key: key[0] == "u")
        once = [node for node in body if not graph.varies[node] & (POINT | NODE)]
        lines = emit(node for node in once if node not in from_u)
        for polynomial, contraction in self._forward.items():
            lines += self._interpolate(polynomial, contraction, text, emit)
        lines += emit(node for node in once if node in from_u)
        for side, contraction in enumerate(self._backward):
            lines += [
                f"vec r{side}[NODES]{'' if contraction.arrays else ' = {}'}, total{side} = {{}};",
                *contraction.declarations(),
            ]
        lines.append(f"for (int q = 0; q < {self.points}; q++) {{")
        lines += [*self._at_point(body, text, emit), "}"]
        action = "set_at" if self._kind is None else "add_at"
        for side, contraction in enumerate(self._backward):
            lines += contraction.backward()
            lines += [
                f"settle(r{side}, r{side}, total{side});",
                f"EACH_NODE {action}(view + {side}, i, r{side}[i]);",
            ]
        if self._sides == 1:
            lines.append("*total += total0;")
        contractions = [*self._forward.values(), *self._backward]
        return "".join([*self._definitions, *(c.definitions for c in contractions)]), lines

    def _table(self, table: np.ndarray) -> str:
        name, definition = c_table(table)
        self._definitions.append(definition)
        return name

    def _nodal_values(
        self, name: str, polynomial: Polynomial, text: dict[int, str], emit: Emit
    ) -> list[str]:
        """Statements for `name_base`, the first nodal value, and `name`, all values less it."""
        side, formula = polynomial
        lines = [
            f"vec {name}[NODES];",
            f"{'' if formula else 'UNROLL_NODES '}for (int j = 0; j < NODES; j++) {{",
        ]
        if formula is None:
            lines.append(f"{name}[j] = {read_node(side, 'j')};")
        else:
            inner = self.graph.needed([formula], stop=lambda n: not self.graph.varies[n] & NODE)
            lines += emit(node for node in inner if self.graph.varies[node] & NODE)
            lines.append(f"{name}[j] = {text[formula]};")
        return [
            *lines,
            "}",
            f"const vec {name}_base = {name}[0];",
            f"EACH_NODE {name}[i] -= {name}_base;",
        ]

    def _interpolate(
        self, polynomial: Polynomial, contraction: Contraction, text: dict[int, str], emit: Emit
    ) -> list[str]:
        """Statements that work out a polynomial's derivatives at all points."""
        name = contraction.root
        for orders, leaf in self._derivatives[polynomial].items():
            array = contraction.arrays[orders]
            value = f"{array}[{'q' if self.graph.varies[leaf] & POINT else 0}]"
            text[leaf] = value if any(orders) else f"({name}_base + {value})"
            if array == name and polynomial[1] is None:
                # At the nodes themselves, a tiny value must not be lost beside the base.
                text[leaf] = read_node(polynomial[0], "q")
        lines = self._nodal_values(name, polynomial, text, emit)
        return [*lines, *contraction.declarations(), *contraction.forward()]

    def _at_point(self, body: list[int], text: dict[int, str], emit: Emit) -> list[str]:
        graph = self.graph
        lines = []
        for node in body:
            if graph.varies[node] & (POINT | NODE) != POINT:
                continue
            operation, key, *_ = graph.nodes[node]
            if operation == "leaf" and key[0] == "u" and node not in text:
                lines += self._interpolate_here(key[1], text, emit)
            lines += emit([node])
        weights = self._table(self._weights)
        for (side, orders), node in self._tests.items():
            term = f"{self._backward[side].arrays[orders]}[q] = {weights}[q] * {text[node]}"
            lines.append(f"{term};" if any(orders) else f"total{side} += {term};")
        return lines

    def _interpolate_here(
        self, polynomial: Polynomial, text: dict[int, str], emit: Emit
    ) -> list[str]:
        """The same at one point, for a formula that has other nodal values at each."""
        name = f"d{list(self._derivatives).index(polynomial)}"
        lines = self._nodal_values(name, polynomial, text, emit)
        for orders, leaf in self._derivatives[polynomial].items():
            table = self._table(tensor(*self._tables(orders)))
            text[leaf] = f"{name}_{leaf}"
            lines += [
                f"vec {text[leaf]} = {'splat(0)' if any(orders) else f'{name}_base'};",
                "for (int j = 1; j < NODES; j++)",
                f"  {text[leaf]} += {table}[q * NODES + j] * {name}[j];",
            ]
        return lines
