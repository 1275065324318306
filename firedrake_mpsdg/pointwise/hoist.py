"""Which of the values that are fixed in time to store, and which to work out again each stage."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from .graph import PLACE, POINT, STAGE, Graph

#: The cost of each operation, in multiplications. Library functions cost `_LIBRARY`.
_COSTS = dict.fromkeys(("add", "sub", "mul", "fabs", "min", "max", "less", "at_most", "equal"), 1)
_COSTS |= {"neg": 0, "select": 2, "fmin": 2, "fmax": 2, "div": 12, "sqrt": 24}
_LIBRARY = 200
#: The capacity of an edge that must not be cut: beyond any real cost, and within an int32.
_NEVER = 10**7


def choose_stored(graph: Graph, roots: Sequence[int], load_cost: int, points: int) -> list[int]:
    """The nodes to keep in memory for each site, so that loads and arithmetic cost the least.

    This is a minimum cut. Each fixed node is "at hand" in the kernel or not, and "computed" there
    or not. A computed node needs its operands at hand; one at hand but not computed is loaded.
    One that varies within the site costs as much at each of its `points`.
    """
    changing = graph.needed(roots, stop=lambda node: not graph.varies[node] & STAGE)
    wanted = [node for node in changing if graph.varies[node] & ~POINT == PLACE]
    fixed = [node for node in graph.needed(wanted) if graph.varies[node]]
    if not fixed:
        return []
    source, sink = 0, 1
    # Each fixed node has two vertices: "at hand", and next to it "computed".
    at_hand = {node: 2 + 2 * k for k, node in enumerate(fixed)}
    edges = [(source, at_hand[node], _NEVER) for node in wanted]
    for node in fixed:
        operation = graph.nodes[node][0]
        computed = at_hand[node] + 1
        times = points if graph.varies[node] & POINT else 1
        cost = _NEVER if operation == "leaf" else times * _COSTS.get(operation, _LIBRARY)
        edges += [(at_hand[node], computed, times * load_cost), (computed, sink, cost)]
        edges += [(computed, at_hand[k], _NEVER) for k in set(graph.operands(node)) if k in at_hand]
    tails, heads, capacities = np.array(edges, dtype=np.int32).T
    size = 2 + 2 * len(fixed)
    network = scipy.sparse.csr_matrix((capacities, (tails, heads)), shape=(size, size))
    # The source's side of the cut is what it still reaches once the greatest flow is taken out.
    residual = network - csgraph.maximum_flow(network, source, sink).flow
    reached = set(csgraph.breadth_first_order(residual > 0, source, return_predecessors=False))
    loaded = {
        node for node in fixed if at_hand[node] in reached and at_hand[node] + 1 not in reached
    }
    return [node for node in graph.needed(roots, stop=loaded.__contains__) if node in loaded]
