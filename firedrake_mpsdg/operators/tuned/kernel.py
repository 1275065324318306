"""One integrand as a C function on vectors, and the data that the function reads."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..._types import Constant, Expr, Function
from ...element import Rule
from ...mesh.cells import Cells, Sites
from ...pointwise.dependencies import Changes, inputs
from ...pointwise.graph import POINT, Evaluator, Key
from ...pointwise.leaves import Leaves, is_cellwise
from ...pointwise.translate import Translator, Unsupported
from .hoist import choose_stored
from .integral import Integral
from .loop import Looped
from .storage import CHUNK
from .unroll import Unrolled

#: What a load from main memory costs, in multiplications.
_LOAD_COST = 24
#: The same for data that many sites share, and that therefore stay in cache.
_SHARED_LOAD_COST = 1
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}


class Kernel:
    """The integral over one site, as a C function.

    It reads three kinds of data besides u: `stored` values for each site, `scalars` that hold for
    all sites, and the values of the `changing` constants.

    Parameters
    ----------
    sides, kind
        0 for cells, 1 for walls and 2 for facets; and the kind of those faces.
    gather
        As in `Translator`.
    """

    def __init__(
        self,
        cells: Cells,
        integrand: Expr,
        rule: Rule,
        sides: int,
        kind: int | None,
        u: Function,
        changing: Sequence[Constant],
        *,
        gather: bool,
    ) -> None:
        self.sides = sides
        self._source = source = Translator(cells, u, changing, gather)
        self._changing = [id(constant) for constant in changing]
        integral: Integral
        if cells.element.has_test_sets:
            integral = Unrolled(cells, source, integrand, rule, sides)
        else:
            integral = Looped(cells, source, integrand, rule, max(sides, 1), kind)
        self._integral = integral
        self.inputs = inputs(integrand, *source.formulas.values(), besides=(u, *changing))
        for field in source.fields:
            if source.changes(field):
                raise Unsupported(f"{type(field).__name__} of u or t")
        self._graph = graph = integral.graph
        roots = integral.roots
        #: Whether it gives zero wherever u is zero, whatever the data.
        self.vanishes = integral.vanishes
        self._leaves = Leaves(cells, source, rule.at(sides > 0))
        keys = [node[1] for node in source.graph.nodes if node[0] == "leaf"]
        placed = any(key[0] == "x" and not any(key[3]) for key in keys)
        placed |= not all(is_cellwise(field, cells) for field in source.fields)
        #: Whether many sites are likely to have the same stored values.
        self.shared = cells.shapes.repeat and not placed
        load_cost = _SHARED_LOAD_COST if self.shared else _LOAD_COST
        chosen = choose_stored(graph, roots, load_cost, integral.points)
        stored = set(chosen)
        self._once = [node for node in chosen if not graph.varies[node] & POINT]
        self._at_points = [node for node in chosen if graph.varies[node] & POINT]
        #: The node of each stored value: those of the site, and then those of each point in turn.
        self.stored = self._once + self._at_points * integral.points
        self._body = graph.needed(roots, stop=lambda n: n in stored or not graph.varies[n])
        self._scalars = [n for n in self._body if not graph.varies[n] and graph.value(n) is None]
        self._evaluators: dict[tuple[int, ...], Evaluator] = {}
        self._evaluate_scalars = graph.evaluator(self._scalars)
        free = stored.union(n for n in self._body if not graph.varies[n])
        #: The arithmetic operations for one site.
        self.operations = integral.operations + sum(
            integral.points if graph.varies[n] & POINT else 1
            for n in self._body
            if n not in free and graph.nodes[n][0] not in ("leaf", "neg")
        )
        #: Those and the loads.
        self.cost = self.operations + load_cost * len(self.stored)

    def source(self, name: str) -> str:
        """The C function; see `sweep.c` for its arguments."""
        graph = self._graph
        given = {node: f"stored[{k}]" for k, node in enumerate(self._once)}
        for k, node in enumerate(self._at_points, len(self._once)):
            given[node] = f"stored[{k} + {len(self._at_points)} * q]"
        given |= {node: f"splat(scalars[{k}])" for k, node in enumerate(self._scalars)}
        text = dict(given)
        numbers = itertools.count()

        def emit(nodes: Iterable[int]) -> list[str]:
            lines = []
            for node in nodes:
                operation, *operands = graph.nodes[node]
                if node in given or (operation == "leaf" and operands[0][0] == "u"):
                    continue
                if operation == "literal":
                    text[node] = f"splat({_number(operands[0])})"
                elif operation == "leaf":
                    (_, number), _ = operands[0]
                    constant, _ = self._source.scalars[number]
                    text[node] = f"splat(changing[{self._changing.index(id(constant))}])"
                else:
                    parts = [text[operand] for operand in operands]
                    value = f"v_{operation}({', '.join(parts)})"
                    if operation in _INFIX:
                        value = f" {_INFIX[operation]} ".join(parts)
                    text[node] = f"t{next(numbers)}"
                    lines.append(f"const vec {text[node]} = {value};")
            return lines

        definitions, lines = self._integral.source(self._body, text, emit)
        return "{}KERNEL({}) {{\n  {}\n}}\n".format(definitions, name, "\n  ".join(lines))

    def scalars(self) -> np.ndarray:
        """The present values of the scalars, and a spare so that the array is never empty."""
        values = self._evaluate_scalars(lambda key: self._leaves.scalar(key[0][1]))
        return np.array([*values, 0.0])

    def touched_by(self, changes: Changes) -> set[int]:
        """The places in `stored` of the values that depend on what has changed."""
        source = self._source

        def changed(key: Key) -> bool:
            name = key[0]  # the translator's key, as `Unrolled` describes
            if name[0] == "field":
                return changes.touch(inputs(source.fields[name[2]]))
            item = source.scalars[name[1]] if name[0] == "scalar" else None
            return isinstance(item, tuple) and changes.touch(item[:1])

        reached = self._graph.reached_from(changed)
        return {k for k, node in enumerate(self.stored) if node in reached}

    def values(self, sites: Sites, valid: np.ndarray, which: list[int]) -> Iterator[np.ndarray]:
        """Collective. Some stored values, as [value, site], a few whole batches at a time."""
        if (key := tuple(which)) not in self._evaluators:
            self._evaluators[key] = self._graph.evaluator([self.stored[k] for k in which])
        self._leaves.load()
        for start in range(0, len(sites), CHUNK):
            rows = slice(start, start + CHUNK)
            yield self._values(sites[rows], valid[rows], key)
        self._leaves.unload()

    def _values(self, sites: Sites, valid: np.ndarray, which: tuple[int, ...]) -> np.ndarray:
        at = self._leaves.at(sites)
        columns = {}

        def leaf(key: Key) -> Any:
            if key == ("valid",):
                return valid * 1.0
            name, column = key
            if name not in columns:
                columns[name] = np.ascontiguousarray(np.transpose(at(name)))
            return columns[name] if column is None else columns[name][column]

        result = np.empty((len(which), len(sites)))
        for row, k, values in zip(result, which, self._evaluators[which](leaf), strict=True):
            place = k - len(self._once)
            row[:] = values if place < 0 else values[place // len(self._at_points)]
        return result


def cheapest_kernel(*arguments: Any) -> Kernel:
    """The cheaper of the two kernels that `Kernel` can make."""
    gathered = Kernel(*arguments, gather=True)
    if gathered.shared:
        return gathered
    return min(gathered, Kernel(*arguments, gather=False), key=lambda kernel: kernel.cost)


def _number(value: float) -> str:
    return repr(value).replace("inf", "INFINITY").replace("nan", "NAN")
