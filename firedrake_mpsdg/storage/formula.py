"""A storage law and its slope as a C function, and the data that the function reads."""

import numpy as np

from ..errors import InputError
from ..pointwise.dependencies import derivative
from ..pointwise.graph import PLACE, STAGE
from ..pointwise.leaves import Leaves
from ..pointwise.translate import Translator, Unsupported
from ..problem.problem import ConvectionDiffusionProblem
from .slopes import NoRule, slope_of

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_CORNERS = ("select", "fabs", "min", "max", "fmin", "fmax")
#: The parts that vary in space are worked out for so many cells at once, which stay in cache.
_CHUNK = 2048


def _value_and_slope(source: Translator, problem: ConvectionDiffusionProblem) -> list[int]:
    value = source.algebra.node(source(problem.storage)[0])
    try:
        return [value, slope_of(source.graph, value)]
    except NoRule:
        return [value, source.algebra.node(source(derivative(problem.storage, problem.u))[0])]


class Formula:
    """The parts of b that are free of u and t are data, so new values compile nothing.

    Attributes
    ----------
    scalars : array
        Those parts that are the same everywhere, and a spare so that the array is never empty.
    placed : array [part, owned cell, node]
        The others.
    smooth : bool
        Whether b is free of corners in u.
    """

    def __init__(self, problem: ConvectionDiffusionProblem) -> None:
        self._cells = cells = problem.cells
        source = Translator(cells, problem.u, [problem.t])
        try:
            self._roots = _value_and_slope(source, problem)
            for field in source.fields:
                if source.changes(field):
                    raise Unsupported(f"{type(field).__name__} of u or t")
        except Unsupported as error:
            raise InputError(
                f"The storage holds {error}, which cannot be compiled. Write it with other "
                "functions."
            ) from None
        self._graph = graph = source.graph
        self._body = graph.needed(self._roots, stop=lambda node: not graph.varies[node] & STAGE)
        fixed = [n for n in self._body if not graph.varies[n] & STAGE and graph.value(n) is None]
        self._placed = [node for node in fixed if graph.varies[node] & PLACE]
        self._scalars = [node for node in fixed if not graph.varies[node]]
        operations = {
            graph.nodes[n][0] for n in graph.needed(self._roots[:1]) if graph.varies[n] & STAGE
        }
        self.smooth = operations.isdisjoint(_CORNERS)
        self._leaves = Leaves(cells, source, cells.element.nodes.in_cell)
        self.scalars = np.zeros(len(self._scalars) + 1)
        self.placed = np.zeros((len(self._placed), cells.count, cells.nodes))
        self.refresh()

    def refresh(self) -> None:
        """Collective. Take in the present values of the `Function`s and `Constant`s."""
        graph = self._graph
        leaves = self._leaves
        self.scalars[:-1] = graph.evaluator(self._scalars)(lambda key: leaves.scalar(key[1]))
        evaluate = graph.evaluator(self._placed)
        volumes = self._cells.volumes()
        leaves.load()
        for start in range(0, len(volumes) if self._placed else 0, _CHUNK):
            rows = slice(start, start + _CHUNK)
            for part, values in zip(self.placed, evaluate(leaves.at(volumes[rows])), strict=True):
                part[rows] = values
        leaves.unload()

    def source(self) -> str:
        """The C function `formula`, which returns b and sets its slope."""
        text = {node: f"placed[{k}]" for k, node in enumerate(self._placed)}
        text |= {node: f"splat(scalars[{k}])" for k, node in enumerate(self._scalars)}
        lines: list[str] = []
        for node in self._body:
            operation, *operands = self._graph.nodes[node]
            if node in text:
                continue
            if operation == "literal":
                number = repr(operands[0]).replace("inf", "INFINITY").replace("nan", "NAN")
                text[node] = f"splat({number})"
            elif operation == "leaf":
                text[node] = "u" if operands[0][0] == "u" else "time"
            else:
                parts = [text[operand] for operand in operands]
                function = "power" if operation == "pow" else f"v_{operation}"
                value = f"{function}({', '.join(parts)})"
                if operation in _INFIX:
                    value = f" {_INFIX[operation]} ".join(parts)
                text[node] = f"t{len(lines)}"
                lines.append(f"const vec {text[node]} = {value};")
        value, slope = (text[root] for root in self._roots)
        body = "\n  ".join([*lines, f"*slope = {slope};", f"return {value};"])
        arguments = "vec u, const vec *placed, const double *scalars, vec time, vec *slope"
        return f"INLINE vec formula({arguments}) {{\n  {body}\n}}\n"
