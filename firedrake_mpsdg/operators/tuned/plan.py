"""What is stored for a kernel and what its C does. Finding that is slow, so it is kept on disk."""

import functools
import hashlib
import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ... import _firedrake
from ..._types import Constant, Expr
from ...element import Rule
from ...mesh.cells import Cells
from ...pointwise.graph import POINT, Graph
from ...pointwise.hoist import choose_stored
from ...pointwise.leaves import is_cellwise
from ...pointwise.translate import Translator
from .integral import Integral, factors_of_test
from .loop import Looped
from .unroll import Unrolled

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
#: The code that a plan comes from. Any change to it makes new plans.
_SOURCES = ("operators/tuned", "pointwise", "element")


class Plan(NamedTuple):
    """It holds no data and no UFL.

    Attributes
    ----------
    graph
        It has the values that do not change from stage to stage, with the leaves of an `Integral`.
    once, at_points, scalars
        Its nodes that are stored for each site, for each of the `points`, and for all sites.
    operations
        The arithmetic operations for one site.
    vanishes
        Whether the kernel gives zero wherever u is zero, whatever the data.
    """

    graph: Graph
    once: list[int]
    at_points: list[int]
    scalars: list[int]
    points: int
    operations: int
    vanishes: bool
    definitions: str
    statements: list[str]


def make_plan(
    cells: Cells,
    source: Translator,
    integrand: Expr,
    rule: Rule,
    sides: int,
    kind: int | None,
    changing: Sequence[Constant],
    load_cost: int,
) -> Plan:
    """Collective. The arguments are those of `Kernel`, and what a load costs in multiplications."""
    factors = factors_of_test(source, integrand, sides > 0)
    numbers = {id(constant): k for k, constant in enumerate(changing)}
    places = [
        numbers.get(id(item[0])) if isinstance(item, tuple) else None for item in source.scalars
    ]
    unrolled = cells.element.has_test_sets

    def make() -> Plan:
        if unrolled:
            return _plan(Unrolled(cells, source, integrand, rule, sides), places, load_cost)
        return _plan(Looped(cells, source, integrand, rule, max(sides, 1), kind), places, load_cost)

    shapes = cells.shapes
    key = [
        _code_hash(),
        (source.graph.nodes, source.graph.varies, factors, places),
        [is_cellwise(field, cells) for field in source.fields],
        (cells.mesh.ufl_cell(), cells.element.degree, unrolled),
        (shapes.dim, shapes.degree, shapes.affine, shapes.repeat),
        (rule.in_cell.tolist(), rule.on_face.tolist(), rule.cell_weights.tolist()),
        (sides, kind, load_cost),
    ]
    return _firedrake.from_disk(repr(key), make)


@functools.cache
def _code_hash() -> str:
    package = Path(__file__).parents[2]
    files = sorted(file for folder in _SOURCES for file in (package / folder).rglob("*.py"))
    return hashlib.sha1(b"".join(file.read_bytes() for file in files)).hexdigest()


def _plan(integral: Integral, places: list[int | None], load_cost: int) -> Plan:
    """`places` has, for each of the translator's scalars, its number among those that change."""
    graph = integral.graph
    chosen = choose_stored(graph, integral.roots, load_cost, integral.points)
    stored = set(chosen)
    once = [node for node in chosen if not graph.varies[node] & POINT]
    at_points = [node for node in chosen if graph.varies[node] & POINT]
    body = graph.needed(integral.roots, stop=lambda n: n in stored or not graph.varies[n])
    scalars = [n for n in body if not graph.varies[n] and graph.value(n) is None]
    free = stored.union(n for n in body if not graph.varies[n])
    operations = integral.operations + sum(
        integral.points if graph.varies[n] & POINT else 1
        for n in body
        if n not in free and graph.nodes[n][0] not in ("leaf", "neg")
    )
    given = {node: f"stored[{k}]" for k, node in enumerate(once)}
    for k, node in enumerate(at_points, len(once)):
        given[node] = f"stored[{k} + {len(at_points)} * q]"
    given |= {node: f"splat(scalars[{k}])" for k, node in enumerate(scalars)}
    definitions, statements = _source(integral, body, given, places)
    fixed = Graph()
    image = fixed.copied(graph, graph.needed(given), fixed.leaf)
    return Plan(
        fixed,
        [image[node] for node in once],
        [image[node] for node in at_points],
        [image[node] for node in scalars],
        integral.points,
        operations,
        integral.vanishes,
        definitions,
        statements,
    )


def _source(
    integral: Integral, body: list[int], given: dict[int, str], places: list[int | None]
) -> tuple[str, list[str]]:
    """The C for the nodes in `body`, of which those in `given` are read."""
    graph = integral.graph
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
                text[node] = f"splat(changing[{places[number]}])"
            else:
                parts = [text[operand] for operand in operands]
                value = f"v_{operation}({', '.join(parts)})"
                if operation in _INFIX:
                    value = f" {_INFIX[operation]} ".join(parts)
                text[node] = f"t{next(numbers)}"
                lines.append(f"const vec {text[node]} = {value};")
        return lines

    return integral.source(body, text, emit)


def _number(value: float) -> str:
    return repr(value).replace("inf", "INFINITY").replace("nan", "NAN")
