import firedrake as fd
import numpy as np
import pytest
from support import l2_error, mass, unknown

from demos.meshes import distorted
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSError, MPSStepper, Neumann


def line(cells=32):
    mesh = fd.UnitIntervalMesh(cells)
    return fd.SpatialCoordinate(mesh)[0], unknown(mesh)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("parameters", [None, {"pc_type": "mg"}])
def test_a_closed_body_keeps_its_mass(parameters):
    mesh = distorted(10)
    (x, _), u = fd.SpatialCoordinate(mesh), unknown(mesh)
    problem = ConvectionDiffusionProblem(u, diffusivity=1.0, weight=1 + x, initial=x)
    stepper = MPSStepper(problem, scheme="implicit", solver_parameters=parameters)
    before = mass(u, 1 + x)
    steady = stepper.run_to_steady_state()
    assert u.dat.data_ro == pytest.approx(5 / 9, abs=1e-9)
    assert mass(u, 1 + x) == pytest.approx(before, rel=1e-12)
    assert steady.residual <= 1e-8 * steady.initial_residual and stepper.t == 0


def test_drift_reaches_its_equilibrium():
    x, u = line()
    problem = ConvectionDiffusionProblem(u, diffusivity=1.0, flux=2 * u, initial=1.0)
    MPSStepper(problem).run_to_steady_state()
    assert l2_error(u, 2 * fd.exp(2 * x) / (np.exp(2) - 1)) < 1e-5


def test_a_slow_mode_is_not_left_behind():
    x, u = line()
    a = fd.conditional(x < 0.5, 1.0, 1e-7)
    problem = ConvectionDiffusionProblem(u, diffusivity=a, bcs=[Dirichlet(1.0, 1)])
    MPSStepper(problem).run_to_steady_state()
    assert l2_error(u, 1.0) < 1e-6


@pytest.mark.parallel([1, 2])
def test_a_dry_degenerate_medium_fills_and_stepping_goes_on():
    x, u = line()
    walls = [Dirichlet(1.0, 1), Dirichlet(0.5, 2)]
    stepper = MPSStepper(ConvectionDiffusionProblem(u, diffusivity=u, bcs=walls))
    stepper.run_to_steady_state()
    assert l2_error(u, fd.sqrt(1 - 0.75 * x)) < 1e-5
    stepper.run_to_steady_state()
    stepper.run(1e-3)
    assert l2_error(u, fd.sqrt(1 - 0.75 * x)) < 1e-5
    assert abs(stepper.report.budget.imbalance) < 1e-12


@pytest.mark.parametrize("start", [0.01, -0.01])
def test_the_stable_state_is_found_and_not_the_nearest(start):
    _, u = line()
    problem = ConvectionDiffusionProblem(u.assign(start), diffusivity=1.0, source=u - u**3)
    MPSStepper(problem, bounds=(-1, 1)).run_to_steady_state()
    assert u.dat.data_ro == pytest.approx(np.sign(start), abs=1e-7)


@pytest.mark.parametrize(
    "data, bounds, words",
    [
        (lambda u, t: {"bcs": [Neumann(2.0, 1)]}, None, "net rate of 2"),
        (lambda u, t: {"source": 20 * u, "bcs": [Dirichlet(0.0, (1, 2))]}, None, "No steady state"),
        (lambda u, t: {"bcs": [Dirichlet(1 - fd.exp(-t), 1)]}, None, "depend on t"),
        (lambda u, t: {"source": 9.0, "bcs": [Dirichlet(0.0, (1, 2))]}, (0, 1), "bounds"),
    ],
)
def test_a_failure_says_why_and_keeps_u(data, bounds, words):
    (_, u), t = line(), fd.Constant(0.0)
    problem = ConvectionDiffusionProblem(u.assign(0.5), diffusivity=1.0, t=t, **data(u, t))
    stepper = MPSStepper(problem, bounds=bounds)
    with pytest.raises(MPSError, match=words):
        stepper.run_to_steady_state()
    assert (u.dat.data_ro == 0.5).all() and stepper.report.steps == 0
    stepper.advance()
