"""One integrand as a C function on vectors, and the data that the function reads."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._types import Constant, Expr, Function
from ...element import Rule
from ...mesh.cells import Cells, Sites
from ...pointwise.dependencies import Changes, inputs
from ...pointwise.graph import PLACE, STAGE, Evaluator, Key
from ...pointwise.leaves import Leaves, is_cellwise
from ...pointwise.translate import Translator, Unsupported
from .hoist import choose_stored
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
    sides
        0 for cells, 1 for walls and 2 for facets.
    gather
        As in `Translator`.
    """

    def __init__(
        self,
        cells: Cells,
        integrand: Expr,
        rule: Rule,
        sides: int,
        u: Function,
        changing: Sequence[Constant],
        *,
        gather: bool,
    ) -> None:
        self.sides = sides
        self._nodes = cells.nodes
        self._source = source = Translator(cells, u, changing, gather)
        self._changing = [id(constant) for constant in changing]
        unrolled = Unrolled(cells, source, integrand, rule, sides)
        self.inputs = inputs(integrand, *source.formulas.values(), besides=(u, *changing))
        for field in source.fields:
            if source.changes(field):
                raise Unsupported(f"{type(field).__name__} of u or t")
        self._graph = graph = unrolled.graph
        self._roots = roots = [*unrolled.residual, unrolled.total]
        #: Whether it gives zero wherever u is zero, whatever the data.
        self.vanishes = graph.zeros(lambda key: key[0] == "u").issuperset(roots)
        self._leaves = Leaves(cells, source, rule.at(sides > 0))
        keys = [node[1] for node in source.graph.nodes if node[0] == "leaf"]
        placed = any(key[0] == "x" and not any(key[3]) for key in keys)
        placed |= not all(is_cellwise(field, cells) for field in source.fields)
        #: Whether many sites are likely to have the same stored values.
        self.shared = cells.shapes.repeat and not placed
        load_cost = _SHARED_LOAD_COST if self.shared else _LOAD_COST
        self.stored = choose_stored(graph, roots, load_cost)
        stored = set(self.stored)
        self._body = graph.needed(roots, stop=lambda n: n in stored or not graph.varies[n])
        self._scalars = [n for n in self._body if not graph.varies[n] and graph.value(n) is None]
        self._evaluators: dict[tuple[int, ...], Evaluator] = {}
        self._evaluate_scalars = graph.evaluator(self._scalars)
        free = stored.union(n for n in self._body if not graph.varies[n])
        #: The arithmetic operations for one site.
        self.operations = sum(
            n not in free and graph.nodes[n][0] not in ("leaf", "neg") for n in self._body
        )
        #: Those and the loads.
        self.cost = self.operations + load_cost * len(self.stored)

    def source(self, name: str) -> str:
        """The C function; see `sweep.c` for its arguments."""
        graph = self._graph
        text = {node: f"stored[{k}]" for k, node in enumerate(self.stored)}
        text |= {node: f"splat(scalars[{k}])" for k, node in enumerate(self._scalars)}
        lines: list[str] = []
        for node in self._body:
            operation, *operands = graph.nodes[node]
            if node in text:
                continue
            if operation == "literal":
                text[node] = f"splat({_number(operands[0])})"
            elif operation == "leaf" and graph.varies[node] == PLACE | STAGE:
                _, side, number = operands[0]
                text[node] = f"u[{side * self._nodes + number}]"
            elif operation == "leaf":
                (_, number), _ = operands[0]
                constant, _ = self._source.scalars[number]
                text[node] = f"splat(changing[{self._changing.index(id(constant))}])"
            else:
                parts = [text[operand] for operand in operands]
                value = f"v_{operation}({', '.join(parts)})"
                if operation in _INFIX:
                    value = f" {_INFIX[operation]} ".join(parts)
                text[node] = f"t{len(lines)}"
                lines.append(f"const vec {text[node]} = {value};")
        lines += [f"r[{k}] = {text[node]};" for k, node in enumerate(self._roots[:-1])]
        if self._roots[-1] != graph.zero:
            lines.append(f"*total += {text[self._roots[-1]]};")
        return "KERNEL({}) {{\n  {}\n}}\n".format(name, "\n  ".join(lines))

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
            yield self._values(sites[rows], valid[rows], self._evaluators[key])
        self._leaves.unload()

    def _values(self, sites: Sites, valid: np.ndarray, evaluate: Evaluator) -> np.ndarray:
        at = self._leaves.at(sites)
        columns = {}

        def leaf(key: Key) -> Any:
            if key == ("valid",):
                return valid * 1.0
            name, column = key
            if name not in columns:
                columns[name] = np.ascontiguousarray(np.transpose(at(name)))
            return columns[name][column]

        found = evaluate(leaf)
        result = np.empty((len(found), len(sites)))
        for row, values in zip(result, found, strict=True):
            row[:] = values
        return result


def cheapest_kernel(*arguments: Any) -> Kernel:
    """The cheaper of the two kernels that `Kernel` can make."""
    gathered = Kernel(*arguments, gather=True)
    if gathered.shared:
        return gathered
    return min(gathered, Kernel(*arguments, gather=False), key=lambda kernel: kernel.cost)


def _number(value: float) -> str:
    return repr(value).replace("inf", "INFINITY").replace("nan", "NAN")
