"""Sums of products that keep what is fixed in time apart from what changes at each stage.

Written out as UFL has it, A n · ∇u takes ∇u to physical space at every stage. Gathering the fixed
factors of each reference derivative turns it into a short dot product with numbers that are
computed once.
"""

from collections import defaultdict
from collections.abc import Hashable

from .graph import STAGE, Graph

#: Maps (changing factor, derivative of u or None, test function or None) to the fixed factor.
Terms = dict[tuple[int, int | None, Hashable], int]


class Algebra:
    """Arithmetic on `Terms`."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._sums: dict[tuple[int, int], int] = {}

    def note_sum(self, left: int, right: int, total: int) -> None:
        """From now on, `total` stands for the sum of two fixed factors."""
        self._sums[left, right] = total

    def of(self, node: int) -> Terms:
        """The terms of a single node."""
        graph = self.graph
        if node == graph.zero:
            return {}
        if not graph.varies[node] & STAGE:
            return {(graph.one, None, None): node}
        if (positive := graph.negated(node)) is not None:
            return {(positive, None, None): graph.literal(-1)}
        return {(node, None, None): graph.one}

    def by_test(self, terms: Terms) -> dict[Hashable, int]:
        """The node that multiplies each test function; the key None has the rest."""
        graph = self.graph
        groups: dict[Hashable, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        for (changing, derivative, test), fixed in terms.items():
            groups[test][changing].append(
                fixed if derivative is None else graph("mul", fixed, derivative)
            )
        return {
            test: graph.dot(group, map(graph.sum, group.values())) for test, group in groups.items()
        }

    def node(self, terms: Terms) -> int:
        """The single node for terms that hold no test function."""
        parts = self.by_test(terms)
        assert parts.keys() <= {None}, "the form is not linear in its test function"
        return parts.get(None, self.graph.zero)

    def add(self, left: Terms, right: Terms) -> Terms:
        graph = self.graph
        total = dict(left)
        for key, fixed in right.items():
            pair = total.get(key, graph.zero), fixed
            total[key] = self._sums[pair] if pair in self._sums else graph("add", *pair)
        total = {key: fixed for key, fixed in total.items() if fixed != graph.zero}
        # Terms with neither a derivative nor a test function are kept to one, so that a product
        # never has more terms than its factors force.
        plain = [key for key in total if key[1:] == (None, None)]
        if len(plain) == 2:
            a, b = plain
            p, q = total.pop(a), total.pop(b)
            if p == q or p == graph("neg", q):
                merged = self.of(graph("add" if p == q else "sub", a[0], b[0]))
                total.update(self.multiply(merged, self.of(p)))
            else:
                total.update(self.of(graph.dot((p, q), (a[0], b[0]))))
        return total

    def multiply(self, left: Terms, right: Terms) -> Terms:
        graph = self.graph
        if all(any(key[1] is not None for key in factor) for factor in (left, right)):
            # A term holds one derivative of u, so the factor with no test function becomes a node.
            tested = any(key[2] is not None for key in left)
            left, right = (right, left) if tested else (left, right)
            left = self.of(self.node(left))
        product: Terms = {}
        for (a, du, v), p in left.items():
            for (b, dw, w), q in right.items():
                key = (graph("mul", a, b), dw if du is None else du, w if v is None else v)
                product[key] = graph("add", product.get(key, graph.zero), graph("mul", p, q))
        return product
