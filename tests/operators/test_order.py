"""The order of a kernel's statements, and the lanes of a batch that hold no site."""

import firedrake as fd
import numpy as np
import pytest
from support import unknown

from firedrake_mpsdg import ConvectionDiffusionProblem, MPSStepper
from firedrake_mpsdg.operators.tuned.order import thrifty_order
from firedrake_mpsdg.pointwise.graph import STAGE, Graph


def most_alive(graph, order):
    last_use = {k: place for place, node in enumerate(order) for k in graph.operands(node)}
    return max(
        sum(last_use.get(node, -1) > place for node in order[: place + 1])
        for place in range(len(order))
    )


def test_a_value_is_used_up_before_the_next_is_read():
    graph = Graph()
    leaves = [graph.leaf(("u", k), STAGE) for k in range(20)]
    given = graph.needed([graph.sum([graph("exp", leaf) for leaf in leaves])])
    order = thrifty_order(graph, given)
    assert sorted(order) == given
    assert all(set(graph.operands(node)) <= set(order[:k]) for k, node in enumerate(order))
    assert (most_alive(graph, given), most_alive(graph, order)) == (20, 2)


@pytest.mark.parallel([1, 2])
def test_spare_lanes_may_hold_nan():
    """A stage that was not finite leaves NaN in the workspace, where a short run reads it."""
    mesh = fd.UnitSquareMesh(7, 7, quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    problem = ConvectionDiffusionProblem(unknown(mesh), diffusivity=1, initial=x * y * y)
    species = MPSStepper(problem)._evolution.species[0]
    operator, state = species.system.operator, species.state.values
    results = [operator.new_state(), operator.new_state()]
    for result, fill in zip(results, (0.0, np.nan), strict=True):
        operator._arrays[0][:] = fill
        operator.stage(result, state, 0.0, 1e-4)
    assert np.array_equal(results[0].owned, results[1].owned)
