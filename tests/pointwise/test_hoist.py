import itertools

import numpy as np
import pytest

from firedrake_mpsdg.pointwise.graph import PLACE, STAGE, Graph
from firedrake_mpsdg.pointwise.hoist import choose_stored


@pytest.mark.parametrize("seed", range(20))
def test_the_choice_is_the_cheapest_of_all(seed):
    random, graph, load = np.random.default_rng(seed), Graph(), 3
    fixed = [graph.leaf(k, PLACE) for k in range(3)]
    while len(fixed) < 11:
        node = graph(random.choice(["add", "mul"]), *map(int, random.choice(fixed, 2)))
        fixed += [node] * (node not in fixed)
    u = graph.leaf("u", PLACE | STAGE)
    roots = [graph("mul", u, int(node)) for node in random.choice(fixed[3:], 5)]

    def cost(stored):
        computed = set(graph.needed(roots, stop=stored.__contains__)) & set(fixed) - set(stored)
        return np.inf if computed & set(fixed[:3]) else load * len(stored) + len(computed)

    choices = (c for count in range(6) for c in itertools.combinations(fixed, count))
    assert cost(choose_stored(graph, roots, load, points=1)) == min(map(cost, choices))
