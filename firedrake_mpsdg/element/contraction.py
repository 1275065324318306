"""C that applies tables to the nodal values of a product, one factor at a time.

That is sum factorisation. Outputs whose first tables are equal share the work on those.
"""

import hashlib
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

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
        The name of the C array that holds each output.
    """

    def __init__(self, root: str, tables: Mapping[Hashable, Sequence[np.ndarray]]) -> None:
        self.arrays: dict[Hashable, str] = {}
        self.root = root
        self._passes: dict[tuple[str, int, bytes], _Pass] = {}
        self._definitions: dict[str, str] = {}
        for key, own in tables.items():
            source = root
            shape = [table.shape[1] for table in own]
            # The factor that shrinks the values most comes first. On a face, it is the normal one.
            for k in sorted(range(len(own)), key=lambda k: len(own[k]) / own[k].shape[1]):
                table = own[k]
                if len(table) == shape[k] and np.allclose(table, np.eye(shape[k]), 0, 1e-13):
                    continue
                target = f"{root}_{len(self._passes)}"
                step = _Pass(source, target, table, math.prod(shape[:k]), math.prod(shape[k + 1 :]))
                source = self._passes.setdefault((source, k, table.tobytes()), step).target
                shape[k] = len(table)
            self.arrays[key] = source

    @property
    def operations(self) -> int:
        return sum(step.outer * step.table.size * step.inner for step in self._passes.values())

    @property
    def definitions(self) -> str:
        """What the statements that have been asked for refer to."""
        return "".join(self._definitions.values())

    def declarations(self) -> list[str]:
        """Those of all the arrays but `root`."""
        passes = self._passes.values()
        return [
            f"vec {step.target}[{step.outer * len(step.table) * step.inner}];" for step in passes
        ]

    def forward(self) -> list[str]:
        """Statements that fill the `arrays` from `root`."""
        return [self._call(step, False, False) for step in self._passes.values()]

    def backward(self) -> list[str]:
        """Statements that set `root` to the sum of the transposes, applied to the `arrays`."""
        written = set(self.arrays.values())
        lines = []
        for step in reversed(self._passes.values()):
            lines.append(self._call(step, True, step.source in written))
            written.add(step.source)
        return lines

    def _call(self, step: _Pass, transposed: bool, add: bool) -> str:
        table, definition = c_table(step.table)
        self._definitions[table] = definition
        rows, columns = step.table.shape
        shape = (columns, rows, 1, columns) if transposed else (rows, columns, columns, 1)
        numbers = [str(int(number)) for number in (step.outer, step.inner, *shape, add)]
        # One function serves each shape, which keeps the code small and quick to compile.
        name = "_".join(["contract", *numbers])
        body = f"contract(to, from, table, {', '.join(numbers)});"
        head = f"static void {name}(vec *to, const vec *from, const double *table)"
        self._definitions[name] = _once(name, f"{head} {{ {body} }}")
        to, source = (step.source, step.target) if transposed else (step.target, step.source)
        return f"{name}({to}, {source}, {table});"
