"""Default bounds, wrong bounds and the budget."""

import firedrake as fd
import numpy as np
import pytest
from support import extremes, l2_error, mass, unknown

from firedrake_mpsdg import (
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSError,
    MPSStepper,
    MPSWarning,
    Neumann,
    Outflow,
    Robin,
)


def rod(*, speed=0, squeeze=0, heat=0, decay=0, left=None, right=None, start=(1, 2), a=0.01):
    """The velocity is speed + squeeze x (1 − x), and u starts linear between two values."""
    mesh = fd.UnitIntervalMesh(20)
    u, (x,), c = unknown(mesh), fd.SpatialCoordinate(mesh), fd.Constant
    return ConvectionDiffusionProblem(
        u,
        diffusivity=a,
        flux=(c(speed) + c(squeeze) * x * (1 - x)) * u,
        source=c(heat) - c(decay) * u,
        bcs=[left or Neumann(0, 1), right or Neumann(0, 2)],
        initial=c(start[0]) * (1 - x) + c(start[1]) * x,
    )


@pytest.mark.parametrize(
    ("terms", "bounds"),
    [
        ({}, (1, 2)),
        ({"heat": 1}, (1, None)),
        ({"heat": -1}, (None, 2)),
        ({"decay": 1}, (0, 2)),
        ({"decay": 1, "heat": 1.5}, (1, 2)),
        ({"squeeze": 1}, (0, None)),
        ({"speed": 1}, (0, None)),
        ({"left": Neumann(1, 1)}, (1, None)),
        ({"left": Robin(1, -3, 1)}, (-3, 2)),
        ({"left": Dirichlet(5, 1), "right": Outflow(2), "speed": 1}, (1, 5)),
        ({"left": Dirichlet(5, 1), "right": Outflow(2), "speed": -1}, (0, 5)),
    ],
    ids=str,
)
def test_default_bounds_are_those_that_the_problem_implies(terms, bounds):
    problem, bare = rod(**terms), rod(**terms)
    stepper = MPSStepper(problem)
    stepper.run(0.3)
    assert stepper.bounds == tuple(b if b is None else pytest.approx(b) for b in bounds)
    MPSStepper(bare, limit=False).run(0.3)
    # The bounds cap nothing that the solution really does.
    assert abs(problem.u.dat.data_ro - bare.u.dat.data_ro).mean() < 0.02
    assert mass(problem.u) == pytest.approx(mass(bare.u), rel=0.01)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("terms", "side"),
    [({"heat": 1}, "upper"), ({"speed": 1}, "upper"), ({"left": Neumann(-1, 1)}, "lower")],
    ids=str,
)
def test_wrong_bounds_are_an_error_not_a_repair(terms, side):
    problem = rod(**terms)
    stepper = MPSStepper(problem, bounds=(0, 2.5))
    with pytest.raises(MPSError, match=f"wrong for this problem.*{side}"):
        stepper.run(2)
    low, high = extremes(problem.u)
    assert 0 < stepper.t < 2 and low > -1e-13 and high < 2.5 + 1e-13


@pytest.mark.parametrize("scheme", ["ssprk33", "rkl2", "implicit"])
def test_a_bound_that_is_wrong_by_less_than_a_cell_is_reported(scheme):
    """The steady state is 1 − x. Scaling alone can hold it below 0.98: no mean is that high."""
    terms = {"left": Neumann(1, 1), "right": Dirichlet(0, 2), "start": (0.9, 0), "a": 1}
    with pytest.warns(MPSWarning, match="upper"):
        MPSStepper(rod(**terms), bounds=(0, 0.98), scheme=scheme).run(1)
    problem = rod(**terms)
    MPSStepper(problem, bounds=(0, 1), scheme=scheme).run(1)
    assert extremes(problem.u)[1] > 0.99


def test_dirichlet_values_that_leave_the_bounds_later_are_refused():
    u, t = unknown(fd.UnitIntervalMesh(10)), fd.Constant(0.0)
    problem = ConvectionDiffusionProblem(u, diffusivity=0.1, bcs=[Dirichlet(t, 1)], t=t)
    stepper = MPSStepper(problem, bounds=(0, 0.5))
    with pytest.raises(MPSError, match="Dirichlet values"):
        stepper.run(1)
    assert stepper.t == pytest.approx(0.5, abs=0.01)


def test_logistic_growth_passes_its_initial_range():
    u = unknown(fd.UnitIntervalMesh(4))
    MPSStepper(ConvectionDiffusionProblem(u, source=5 * u * (1 - u), initial=0.01)).run(1)
    assert u.dat.data_ro == pytest.approx(1 / (1 + 99 * np.exp(-5)), rel=1e-5)


def test_the_budget_gives_each_boundary_its_own_mass():
    problem = rod(speed=1, heat=0.5, left=Dirichlet(3, 1), right=Outflow(2), start=(1, 1), a=0)
    stepper = MPSStepper(problem)
    stepper.run(0.4)
    budget = stepper.report.budget
    assert budget.boundaries == pytest.approx({1: 1.2, 2: -0.44}, rel=1e-6)
    assert (budget.initial, budget.sources) == pytest.approx((1, 0.2), rel=1e-13)
    assert abs(budget.imbalance) < 1e-12


def test_one_dirichlet_boundary_serves_for_inflow_and_outflow():
    mesh, t = fd.UnitSquareMesh(8, 8, quadrilateral=True), fd.Constant(0.0)
    u, (x, y) = unknown(mesh), fd.SpatialCoordinate(mesh)
    exact = (x - 0.5) * fd.cos(t) + (y - 0.5) * fd.sin(t)
    flux, bcs = u * fd.as_vector([0.5 - y, x - 0.5]), [Dirichlet(exact, "on_boundary")]
    stepper = MPSStepper(ConvectionDiffusionProblem(u, flux=flux, bcs=bcs, t=t, initial=exact))
    stepper.run(1)
    assert l2_error(u, exact) < 1e-5
    assert stepper.bounds == pytest.approx((-(0.5**0.5), 0.5**0.5), rel=1e-4)


def test_firedrakes_dirichlet_condition_is_not_ignored():
    u = unknown(fd.UnitIntervalMesh(4))
    with pytest.raises(MPSError, match="DirichletBC"):
        ConvectionDiffusionProblem(u, bcs=[fd.DirichletBC(u.function_space(), 1, 1)])
