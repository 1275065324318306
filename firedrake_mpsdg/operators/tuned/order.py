"""An order for straight-line code that keeps few values alive at once.

Compilers keep the order that they are given, and a value that finds no register costs a store,
which takes as long as two or three multiplications.
"""

from collections import defaultdict
from collections.abc import Sequence

from ...pointwise.graph import Graph


def thrifty_order(graph: Graph, nodes: Sequence[int]) -> list[int]:
    """`nodes`, each after its operands. Operands that are not among them take no register.

    The given order stands, with two changes. Leaves, products and signs wait for their first user,
    whose instruction may absorb them. And a node comes early if it is the last user of a value.
    """
    known = set(nodes)
    operands = {node: [k for k in graph.operands(node) if k in known] for node in nodes}
    absorbed = _absorbed(graph, operands)
    # The values that each instruction reads, and the instructions that have yet to read each value.
    reads: dict[int, set[int]] = {}
    readers: dict[int, list[int]] = defaultdict(list)
    for node in nodes:
        reads[node] = {j for k in operands[node] for j in (reads[k] if k in absorbed else [k])}
        for value in reads[node] if node not in absorbed else ():
            readers[value].append(node)

    order: dict[int, None] = {}
    waiting = [node for node in nodes if node not in absorbed and graph.operands(node)]
    stack = [*reversed(nodes), *reversed(waiting)]
    while stack:
        node = stack.pop()
        if node in order:
            continue
        if missing := [k for k in operands[node] if k not in order]:
            stack += [node, *reversed(missing)]
            continue
        order[node] = None
        if node in absorbed:
            continue
        for value in reads[node]:
            readers[value].remove(node)
        near = [reader for value in (node, *sorted(reads[node])) for reader in readers[value]]
        for reader in reversed(near):
            values = reads[reader]
            if values <= order.keys() and any(len(readers[value]) == 1 for value in values):
                stack.append(reader)
    return list(order)


def _absorbed(graph: Graph, operands: dict[int, list[int]]) -> set[int]:
    """The signs, and the products that only sums use, which become multiply-adds."""
    unfit = {
        operand
        for node, own in operands.items()
        if graph.nodes[node][0] not in ("add", "sub")
        for operand in own
    }
    products = {k for own in operands.values() for k in own if graph.nodes[k][0] == "mul"}
    return (products - unfit) | {node for node in operands if graph.nodes[node][0] == "neg"}
