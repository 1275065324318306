"""The matrices and the solvers behind scheme="implicit"."""

import gc

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from support import in_space_order, l2_error, ready_for, unknown

from demos.meshes import distorted, unit_mesh
from firedrake_mpsdg import (
    DDG,
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSError,
    MPSStepper,
    ddg_form,
)
from firedrake_mpsdg.schemes import implicit
from firedrake_mpsdg.schemes.stage_solver import StageSolver


def heated(mesh, nonlinear=False):
    u, x = unknown(mesh), fd.SpatialCoordinate(mesh)
    tensor = fd.Constant(np.eye(len(x)) + 0.5)
    return ConvectionDiffusionProblem(
        u,
        diffusivity=(0.1 + u**2) * tensor if nonlinear else tensor,
        bcs=[Dirichlet(1.0, 1)],
        initial=fd.conditional(fd.dot(x, x) < 0.4, 1.0, 0.0),
    )


def solver_of(stepper):
    return stepper._evolution.scheme.solver


def test_the_tableau_is_third_order_and_l_stable():
    a, b, c = implicit.BUTCHER, implicit.BUTCHER[-1], implicit.TIMES
    assert [b.sum(), b @ c, b @ c**2, b @ a @ c] == pytest.approx([1, 1 / 2, 1 / 3, 1 / 6])
    assert a @ c == pytest.approx(c**2 / 2)

    def growth(z):
        return abs(np.linalg.solve(np.eye(4) - z * a, np.ones(4))[-1])

    assert max(growth(1j * y) for y in np.geomspace(1e-2, 1e4, 200)) <= 1 + 1e-14
    assert growth(-1e8) < 1e-7


@pytest.mark.parallel([1, 2])
def test_the_probed_matrix_is_the_derivative_of_the_form():
    mesh = fd.PeriodicUnitSquareMesh(5, 4, direction="x", quadrilateral=True)
    (x, y), u, method = fd.SpatialCoordinate(mesh), unknown(mesh), DDG(beta0=8)
    u.interpolate(2 + fd.sin(2 * np.pi * x) * y)
    problem = ConvectionDiffusionProblem(u, diffusivity=1 + u**2, weight=1 + y)
    stepper = MPSStepper(problem, scheme="implicit", method=method, bounds=(0, 4))
    jacobian, state = solver_of(stepper).jacobian, stepper._evolution.state.values.owned
    jacobian.evaluate(ready_for(stepper._evolution), state, 0.0)
    jacobian.fill(matrix := jacobian.new_matrix("aij"), 0.1, np.ones(1), np.ones(1))
    v, w = fd.TestFunction(u.function_space()), u.copy(deepcopy=True)
    w.dat.data[:] = np.random.default_rng(0).normal(size=state.size)
    slope = fd.derivative(ddg_form(problem, method), u, w)
    expected = fd.assemble((1 + y) * w * v * fd.dx(degree=5) - 0.1 * slope).dat.data_ro
    with w.dat.vec_ro as vector:
        assert (matrix * vector).array == pytest.approx(expected, abs=1e-6 * abs(expected).max())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dim, sizes", [(2, (12, 24, 48, 96)), (3, (4, 8, 12))])
def test_multigrid_iterations_stay_level(dim, sizes):
    counts = []
    for cells in sizes:
        options = {"scheme": "implicit", "dt": 1.0, "solver_parameters": {"pc_type": "mg"}}
        stepper = MPSStepper(heated(distorted(cells, dim)), **options)
        stepper.advance()
        counts.append(solver_of(stepper).iterations / solver_of(stepper).solves)
    assert max(counts) < 25 and counts[-1] <= counts[1] + 2


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_direct_and_iterative_solvers_agree(nonlinear):
    results = []
    for parameters in ({"pc_factor_mat_solver_type": "mumps"}, {"pc_type": "mg"}):
        problem = heated(distorted(10), nonlinear)
        MPSStepper(problem, scheme="implicit", dt=0.002, solver_parameters=parameters).run(0.01)
        results.append(in_space_order(problem.u))
    assert abs(results[0] - results[1]).max() < 1e-7


def test_a_linear_problem_is_factorised_once():
    problem = heated(distorted(10))
    stepper = MPSStepper(problem, scheme="implicit", dt=0.01)
    for step in range(1, 11):
        problem.u.assign(0.5 * problem.u)
        stepper.run(0.02 * step)
    assert (solver_of(stepper).matrices, solver_of(stepper).solves) == (1, 60)


def test_a_diffusivity_that_depends_on_time():
    mesh, t = fd.UnitIntervalMesh(32), fd.Constant(0.0)
    (x,), u = fd.SpatialCoordinate(mesh), unknown(mesh)
    exact = fd.exp(-(np.pi**2) * t**2 / 2) * fd.cos(np.pi * x)
    problem = ConvectionDiffusionProblem(u, diffusivity=t, t=t, initial=exact)
    MPSStepper(problem, scheme="implicit", dt=0.01).run(0.5)
    assert l2_error(u, exact) < 1e-5


def test_a_failed_step_is_retried_in_pieces():
    """A front must cross dozens of dry cells, and Newton's method wets one an iteration."""
    mesh, t = fd.UnitIntervalMesh(100), fd.Constant(0.0)
    (x,), u = fd.SpatialCoordinate(mesh), unknown(mesh)
    problem = ConvectionDiffusionProblem(u, diffusivity=u, bcs=[Dirichlet(t, 1)], t=t)
    stepper = MPSStepper(problem, scheme="implicit", dt=0.8)
    stepper.advance()
    assert stepper.t == 0.8 and stepper._evolution.controller.rejections
    assert l2_error(u, fd.max_value(t - x, 0)) < 1e-3


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dt", [None, 0.01])
@pytest.mark.parametrize(
    "nonlinear, parameters, words",
    [
        (False, {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1}, "linear solver"),
        (True, {"snes_max_it": 1, "snes_rtol": 1e-14, "snes_stol": 0}, "Newton.*MAX_IT"),
    ],
)
def test_a_final_failure_leaves_u_and_t(dt, nonlinear, parameters, words):
    problem = heated(distorted(10), nonlinear)
    stepper = MPSStepper(problem, scheme="implicit", dt=dt, solver_parameters=parameters)
    before = problem.u.dat.data_ro.copy()
    with pytest.raises(MPSError, match=words):
        stepper.run(0.1)
    assert stepper.t == 0 and np.array_equal(problem.u.dat.data_ro, before)


def test_the_command_line_overrides_the_parameters():
    database = PETSc.Options()
    database["plate_pc_type"] = "mg"
    try:
        options = {"solver_parameters": {"pc_type": "lu"}, "options_prefix": "plate"}
        stepper = MPSStepper(heated(distorted(10)), scheme="implicit", dt=1.0, **options)
        stepper.advance()
    finally:
        del database["plate_pc_type"]
    assert solver_of(stepper).iterations > 3 * solver_of(stepper).solves
    assert not [key for key in database.getAll() if key.startswith("plate_")]


def test_dropped_steppers_leave_no_solver_behind():
    def alive():
        gc.collect()
        return sum(type(item) in (StageSolver, PETSc.SNES) for item in gc.get_objects())

    problem, before = heated(unit_mesh(4)), alive()
    for _ in range(5):
        MPSStepper(problem, scheme="implicit", dt=0.1).advance()
    assert alive() <= before
