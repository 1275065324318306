"""C that applies tables to the nodal values of a product, one factor at a time.

That is sum factorisation. Outputs whose first tables are equal share the work on those.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np


def c_array(values: np.ndarray) -> str:
    return "{" + ", ".join(map(repr, values.ravel().tolist())) + "}"


def _once(name: str, definition: str) -> str:
    return f"#ifndef {name}\n#define {name} {name}\n{definition}\n#endif\n"


def c_table(table: np.ndarray) -> tuple[str, str]:
    """The name of a table, and a definition that may stand more than once in a file."""
    name = f"table_{hashlib.sha1(table.tobytes()).hexdigest()[:12]}"
    return name, _once(name, f"static const double {name}[] = {c_array(table)};")


class _Pass(NamedTuple):
    """From `source` [outer, column, inner] to `target` [outer, row, inner]."""

    source: str
    target: str
    table: np.ndarray
    outer: int
    inner: int


class Contraction:
    """Linear maps from the C array `root`. They need contract.h, and then their `definitions`.

    Parameters
    ----------
    tables
        For each output, a table [point, node] for each factor.

    Attributes
    ----------
    arrays
        The C array that holds each output.
    """

    def __init__(self, root: str, tables: Mapping[Any, Sequence[np.ndarray]]) -> None:
        self.root = root
        self.arrays: dict[Any, str] = {}
        self._passes: list[_Pass] = []
        self._definitions: dict[str, str] = {}
        if tables:
            first = next(iter(tables.values()))
            shape = [table.shape[1] for table in first]
            # The factor that shrinks the values most comes first. On a face, it is the normal one.
            self._plan(
                root,
                shape,
                sorted(range(len(shape)), key=lambda k: len(first[k]) / shape[k]),
                tables,
            )

    def _plan(
        self,
        source: str,
        shape: list[int],
        left: list[int],
        tables: Mapping[Any, Sequence[np.ndarray]],
    ) -> None:
        """Apply the factors that are `left` to `source`, which has this shape."""
        if not left:
            self.arrays |= dict.fromkeys(tables, source)
            return
        k, *later = left
        outer, inner = math.prod(shape[:k]), math.prod(shape[k + 1 :])
        groups: dict[bytes, dict[Any, Sequence[np.ndarray]]] = defaultdict(dict)
        for key, own in tables.items():
            groups[own[k].tobytes()][key] = own
        stacked: int | None = None
        for group in groups.values():
            table = next(iter(group.values()))[k]
            if np.array_equal(table, np.eye(shape[k])):
                target = source
            elif stacked is None or outer > 1:
                stacked = len(self._passes)
                target = f"{self.root}_{stacked}"
                self._passes.append(_Pass(source, target, table, outer, inner))
            else:
                # One tall table keeps more sums under way at once than several short ones.
                step = self._passes[stacked]
                target = f"({step.target} + {len(step.table) * inner})"
                self._passes[stacked] = step._replace(table=np.vstack([step.table, table]))
            self._plan(target, [*shape[:k], len(table), *shape[k + 1 :]], later, group)

    @property
    def operations(self) -> int:
        return sum(step.outer * step.table.size * step.inner for step in self._passes)

    @property
    def definitions(self) -> str:
        """What the statements that have been asked for refer to."""
        return "".join(self._definitions.values())

    def declarations(self) -> list[str]:
        """Those of all the arrays but `root`."""
        return [f"vec {p.target}[{p.outer * len(p.table) * p.inner}];" for p in self._passes]

    def forward(self) -> list[str]:
        """Statements that fill the `arrays` from `root`."""
        return [
            self._call(step, step.target, step.source, step.table, False) for step in self._passes
        ]

    def backward(self) -> list[str]:
        """Statements that set `root` to the sum of the transposes, applied to the `arrays`."""
        written = set(self.arrays.values())
        lines = []
        for step in reversed(self._passes):
            lines.append(
                self._call(step, step.source, step.target, step.table.T, step.source in written)
            )
            written.add(step.source)
        return lines

    def _call(self, step: _Pass, to: str, source: str, values: np.ndarray, add: bool) -> str:
        table, definition = c_table(values)
        self._definitions[table] = definition
        numbers = [str(int(number)) for number in (step.outer, step.inner, *values.shape, add)]
        # One function serves each shape, which keeps the code small and quick to compile.
        name = "_".join(["contract", *numbers])
        body = f"contract(to, from, table, {', '.join(numbers)});"
        head = f"static void {name}(vec *to, const vec *from, const double *table)"
        self._definitions[name] = _once(name, f"{head} {{ {body} }}")
        return f"{name}({to}, {source}, {table});"
