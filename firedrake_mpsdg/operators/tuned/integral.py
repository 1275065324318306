"""What a kernel needs of the integral over one site, however its points are gone through."""

from collections.abc import Callable, Iterable
from typing import Protocol

from ..._types import Expr
from ...pointwise.geometry import Orders
from ...pointwise.graph import PLACE, Graph
from ...pointwise.translate import Translator

#: Gives the C statements for some nodes of a graph, in order. Their values are then in `text`.
Emit = Callable[[Iterable[int]], list[str]]


class Integral(Protocol):
    """A graph whose `roots` give the residual, and the C around it.

    Its leaves are ("u", ...) for values that come from the unknown, ("valid",) which is 0 in a lane
    that only fills a batch, and (key, column) for a column of what `Leaves.at` gives for that key.
    The column None stands for all of them.
    """

    graph: Graph
    roots: list[int]
    #: How often the nodes that are marked `POINT` are evaluated.
    points: int
    #: The arithmetic operations outside the graph.
    operations: int
    #: Whether it gives zero wherever u is zero, whatever the data.
    vanishes: bool

    def source(self, body: list[int], text: dict[int, str], emit: Emit) -> tuple[str, list[str]]:
        """C definitions, and the kernel's statements, which evaluate the nodes in `body`.

        The C for each "u" leaf is put into `text`. The number of a point is `q` in C.
        """


def read_node(slot: int, node: int | str) -> str:
    """The C for a nodal value. `slot` is the side, plus twice the number of any companion."""
    species, side = divmod(slot, 2)
    if species:
        return f"companion_at(view + {side}, {species}, {node})"
    return f"value_at(view + {side}, {node})"


def factors_of_test(
    source: Translator, integrand: Expr, on_face: bool
) -> dict[tuple[int, Orders], int]:
    """The factor of each (side, orders) of the test function, with the leaf ("weight",) in it."""
    geometry, algebra = source.sides[0], source.algebra
    measure = geometry.area if on_face else geometry.volume
    measure = source.graph("mul", measure, source.graph.leaf(("weight",), PLACE))
    return source.by_test(algebra.multiply(source(integrand)[0], algebra.of(measure)))
