"""Compares the tuned path with Firedrake's `assemble` of the same form, on random states."""

import numpy as np

from firedrake_mpsdg import DDG
from firedrake_mpsdg.operators.assembled import AssembledOperator
from firedrake_mpsdg.operators.tuned import operator as tuned
from firedrake_mpsdg.problem.limits import Limits
from firedrake_mpsdg.space.discretisation import Discretisation
from firedrake_mpsdg.space.mass import Mass


def operators(problem, method=None):
    method = method or DDG()
    space = Discretisation(problem, method, clip=True)
    space.clip_to(Limits(0.1, 0.9))
    space.fit(Limits(0.1, 0.9), 0.0)
    mass = Mass(problem.cells, problem.weight, method.rule(problem.cells.element))
    return tuned.TunedOperator(space, mass, space.forms), AssembledOperator(
        space, mass, space.forms
    )


def assert_same(fast, reference):
    cells = fast.cells
    y, x, got, wanted = (fast.new_state() for _ in range(4))
    random = np.random.default_rng(cells.comm.rank)
    y.owned[:], x.owned[:] = random.random((2, *y.owned.shape))
    reference.stage(wanted, y, 0.3, 1.0, keep=0.0)
    fast.stage(got, y, 0.3, 1.0, keep=0.0)
    size = cells.max(abs(wanted.owned))
    assert cells.max(abs(got.owned - wanted.owned)) < 1e-12 * size
    inflows = [cells.sum(operator.inflows.copy()) for operator in (fast, reference)]
    np.testing.assert_allclose(*inflows, rtol=1e-11, atol=1e-12 * abs(inflows[1]).max())

    result = 0.75 * y.owned + 0.25 * x.owned + 0.1 / size * wanted.owned
    low, high = cells.element.hull(result)
    screen = Limits(cells.min(low) + 0.3, cells.max(high) - 0.3)
    for operator, out in ((fast, got), (reference, wanted)):
        operator.stage(out, y, 0.3, 0.1 / size, [(0.25, x)], screen=screen)
    np.testing.assert_allclose(got.owned, wanted.owned, rtol=0, atol=1e-13)
    np.testing.assert_allclose(fast.extent, reference.extent, rtol=1e-12)
    assert cells.sum(fast.suspect_count) > 0
    suspects = [sorted(op.suspects[: op.suspect_count]) for op in (fast, reference)]
    assert suspects[0] == suspects[1]
