"""A graph of scalar operations in which equal expressions are one node."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.special

#: The name of a leaf: its kind, and then whatever tells it from others of that kind.
Key = tuple[Any, ...]
#: Gives the value of each leaf, as a number, an array or an `Interval`.
LeafValues = Callable[[Key], Any]
#: Gives the values of some nodes from those of the leaves.
Evaluator = Callable[[LeafValues], list[Any]]

#: What a node's value may vary with, as bits: the place, or the stage of a step.
PLACE = 1
STAGE = 2
#: A kernel that loops also marks what varies from point to point, and from node to node.
POINT = 4
NODE = 8


def _test(compare: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: compare(a, b) * 1.0


#: Each operation, as NumPy does it. A comparison gives 1 or 0.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "fabs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "fmin": np.fmin,
    "fmax": np.fmax,
    "less": _test(np.less),
    "at_most": _test(np.less_equal),
    "equal": _test(np.equal),
    "select": lambda test, yes, no: np.where(test != 0, yes, no),
    "pow": np.power,
    "erf": scipy.special.erf,
    "jn": scipy.special.jv,
    "yn": scipy.special.yv,
    "iv": scipy.special.iv,
    "kv": scipy.special.kv,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "atan2": np.arctan2,
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh")},
}

#: The operations that give one of their two operands. The last two pass over a NaN.
_EXTREMA = ("min", "max", "fmin", "fmax")


class Graph:
    """Nodes are numbers, and a node's operands come before it.

    `nodes[n]` is ("literal", value), ("leaf", key) or (operation, operand, ...).
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.varies: list[int] = []
        self._numbers: dict[tuple[Any, ...], int] = {}
        self.zero = self.literal(0)
        self.one = self.literal(1)

    def copy(self) -> "Graph":
        """One with the same nodes, which grows by itself."""
        other = Graph()
        other.nodes[:] = self.nodes
        other.varies[:] = self.varies
        other._numbers.update(self._numbers)
        return other

    def _intern(self, node: tuple[Any, ...], varies: int) -> int:
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
            self.varies.append(varies)
        return number

    def literal(self, value: float) -> int:
        return self._intern(("literal", float(value)), 0)

    def leaf(self, key: Key, varies: int) -> int:
        return self._intern(("leaf", key), varies)

    def value(self, node: int) -> float | None:
        """The value of a literal."""
        return self.nodes[node][1] if self.nodes[node][0] == "literal" else None

    def operands(self, node: int) -> tuple[int, ...]:
        return () if self.nodes[node][0] in ("literal", "leaf") else self.nodes[node][1:]

    def negated(self, node: int) -> int | None:
        """The x of a node that is −x."""
        if self.nodes[node][0] == "neg":
            return self.nodes[node][1]
        value = self.value(node)
        return self.literal(-value) if value is not None and value < 0 else None

    def __call__(self, operation: str, *operands: int) -> int:
        """The node for an operation, simplified where that changes no rounding."""
        # Unrolling asks for most nodes many times.
        key = (operation, *operands)
        if (node := self._numbers.get(key)) is None:
            node = self._numbers[key] = self._make(operation, *operands)
        return node

    def _make(self, operation: str, *operands: int) -> int:
        values = [self.value(operand) for operand in operands]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.literal(OPERATIONS[operation](*values))
        if (simpler := self._simplify(operation, *operands)) is not None:
            return simpler
        if operation in ("add", "mul"):
            operands = tuple(sorted(operands))
        varies = 0
        for operand in operands:
            varies |= self.varies[operand]
        return self._intern((operation, *operands), varies)

    def _simplify(self, operation: str, a: int, b: int = -1, c: int = -1) -> int | None:
        """Drop zeros and ones, and move signs outwards so that x and −x share their work."""
        if operation == "neg":
            return self.negated(a)
        if operation == "select":
            test = self.value(a)
            if b == c or test:
                return b
            return c if test == 0 else None
        if operation in _EXTREMA:
            return a if a == b else None
        if operation not in ("add", "sub", "mul", "div"):
            return None
        minus_a, minus_b = self.negated(a), self.negated(b)
        if operation in ("mul", "div"):
            if a == self.zero or b == self.one:
                return a
            if operation == "mul" and (b == self.zero or a == self.one):
                return b
            if minus_a is not None:
                return self("neg", self(operation, minus_a, b))
            return None if minus_b is None else self("neg", self(operation, a, minus_b))
        opposite = "sub" if operation == "add" else "add"
        if b == self.zero:
            return a
        if a == self.zero:
            return b if operation == "add" else self("neg", b)
        if minus_b is not None:
            return self(opposite, a, minus_b)
        if minus_a is not None:
            return self("neg", self(opposite, minus_a, b))
        if operation == "sub" and a >= b:
            return self.zero if a == b else self("neg", self("sub", b, a))
        return None

    def sum(self, terms: Iterable[int]) -> int:
        total = self.zero
        for term in terms:
            total = self("add", total, term)
        return total

    def dot(self, left: Iterable[int], right: Iterable[int]) -> int:
        return self.sum(self("mul", a, b) for a, b in zip(left, right, strict=True))

    def copied(
        self, source: "Graph", order: Iterable[int], leaf: Callable[[Key, int], int]
    ) -> dict[int, int]:
        """The images here of some nodes of `source`. `leaf(key, varies)` gives that of a leaf."""
        image: dict[int, int] = {}
        for node in order:
            operation, *operands = source.nodes[node]
            if operation == "literal":
                image[node] = self.literal(operands[0])
            elif operation == "leaf":
                image[node] = leaf(operands[0], source.varies[node])
            else:
                image[node] = self(operation, *[image[operand] for operand in operands])
        return image

    def needed(self, roots: Iterable[int], stop: Callable[[int], bool] | None = None) -> list[int]:
        """The nodes that `roots` are made from, in order, not looking beneath those in `stop`."""
        seen = set()
        stack = list(roots)
        while stack:
            node = stack.pop()
            if node not in seen:
                seen.add(node)
                if stop is None or not stop(node):
                    stack.extend(self.operands(node))
        return sorted(seen)

    def placed_leaves(self, roots: Iterable[int]) -> list[Key]:
        """The keys of the leaves under `roots` that vary from place to place but not with u."""
        placed = [self.nodes[node] for node in self.needed(roots) if self.varies[node] == PLACE]
        return [node[1] for node in placed if node[0] == "leaf"]

    def reached_from(self, chosen: Callable[[Key], bool]) -> set[int]:
        """The nodes that are made from a leaf whose key is `chosen`."""
        reached: set[int] = set()
        for node, (operation, *operands) in enumerate(self.nodes):
            if operation == "literal":
                continue
            if chosen(operands[0]) if operation == "leaf" else not reached.isdisjoint(operands):
                reached.add(node)
        return reached

    def zeros(self, chosen: Callable[[Key], bool]) -> set[int]:
        """Nodes that are zero, if finite, whenever the leaves whose keys are `chosen` are."""
        zeros = {self.zero}
        for node, (operation, *operands) in enumerate(self.nodes):
            known = [operand in zeros for operand in self.operands(node)]
            if (
                (operation == "leaf" and chosen(operands[0]))
                or (operation in ("add", "sub", "neg", "fabs", *_EXTREMA) and all(known))
                or (operation == "mul" and any(known))
                or (operation == "div" and known[0])
                or (operation == "select" and all(known[1:]))
            ):
                zeros.add(node)
        return zeros

    def evaluator(self, roots: Sequence[int]) -> Evaluator:
        """A function that gives the values of `roots`, given one for the leaves' values."""
        order = self.needed(roots)
        nodes = self.nodes
        # A value is dropped after its last use, which keeps few arrays in memory.
        last_use = {k: node for node in order for k in self.operands(node)}
        spent: dict[int, list[int]] = {node: [] for node in order}
        for operand in last_use.keys() - set(roots):
            spent[last_use[operand]].append(operand)
        program = [(node, nodes[node][0], nodes[node][1:], spent[node]) for node in order]

        def evaluate(leaf: LeafValues) -> list[Any]:
            values: dict[int, Any] = {}
            with np.errstate(all="ignore"):
                for node, operation, operands, dead in program:
                    if operation == "literal":
                        values[node] = operands[0]
                    elif operation == "leaf":
                        values[node] = leaf(operands[0])
                    else:
                        values[node] = OPERATIONS[operation](*[values[k] for k in operands])
                    for operand in dead:
                        del values[operand]
            return [values[root] for root in roots]

        return evaluate
