"""The step and the answer follow time, the state and what the user assigns."""

import firedrake as fd
import numpy as np
import pytest
from support import l2_error, mass, unknown

from demos.meshes import distorted
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSError, MPSStepper, Neumann


@pytest.fixture
def line():
    mesh = fd.UnitIntervalMesh(20)
    return unknown(mesh), fd.SpatialCoordinate(mesh)[0], fd.Constant(0.0)


@pytest.mark.parametrize("condition", [Dirichlet, Neumann])
def test_a_front_enters_a_medium_whose_diffusivity_is_zero(line, condition):
    """u = max(t − x, 0) solves u_t = (u u_x)_x, with both value and inflow t at x = 0."""
    u, x, t = line
    problem = ConvectionDiffusionProblem(u, diffusivity=u, bcs=[condition(t, 1)], t=t)
    MPSStepper(problem).run(0.3)
    assert l2_error(u, fd.max_value(t - x, 0)) < 0.025 / 20


def test_the_bare_scheme_is_stable_at_a_wall_that_wets_a_dry_medium():
    masses = []
    for cells, limit in ((24, False), (96, True)):
        u = unknown(fd.UnitIntervalMesh(cells))
        problem = ConvectionDiffusionProblem(u, diffusivity=0.1 * u**2, bcs=[Dirichlet(0.5, 1)])
        MPSStepper(problem, limit=limit).run(0.5)
        masses.append(mass(u))
    assert masses[0] == pytest.approx(masses[1], rel=0.03)


def test_a_source_starts_a_degenerate_diffusion(line):
    u, x, _ = line
    source, answers = fd.conditional(x < 0.3, 1, 0), []
    for dt in (None, 1e-4):
        problem = ConvectionDiffusionProblem(u, diffusivity=u**1.2, source=source, initial=0)
        MPSStepper(problem, dt=dt).run(0.2)
        answers.append(u.copy(deepcopy=True))
    assert l2_error(*answers) < 1e-4
    assert mass(u) == pytest.approx(0.06, rel=1e-12)


def test_a_source_faster_than_the_stable_step_is_followed(line):
    u, x, t = line
    source = 700 * fd.cos(x + 700 * t)
    MPSStepper(ConvectionDiffusionProblem(u, source=source, t=t)).run(1)
    assert l2_error(u, fd.sin(x + 700) - fd.sin(x)) < 1e-3


def test_steps_find_the_times_at_which_a_pump_is_switched(line):
    u, x, t = line
    pump = fd.conditional(fd.And(t > 0.123, t < 0.4567), x, 0)
    stepper = MPSStepper(ConvectionDiffusionProblem(u, source=pump, t=t))
    stepper.run(1)
    assert mass(u) == pytest.approx((0.4567 - 0.123) / 2, rel=1e-7)
    assert stepper.report.steps < 200


def test_a_diffusivity_that_is_switched_on(line):
    u, x, t = line
    wave, a = fd.cos(np.pi * x), fd.conditional(t > 0.5, 0.1, 0)
    MPSStepper(ConvectionDiffusionProblem(u, diffusivity=a, t=t, initial=wave)).run(0.75)
    assert l2_error(u, fd.exp(-(np.pi**2) * 0.1 * (t - 0.5)) * wave) < 1e-4


def test_a_coefficient_is_checked_where_u_goes_and_only_there(line):
    u, x, _ = line
    heating = fd.Constant(0.0)
    problem = ConvectionDiffusionProblem(u, diffusivity=0.01 * (1 - u), source=heating, initial=x)
    stepper = MPSStepper(problem, bounds=(0, 5))
    stepper.run(0.1)
    heating.assign(1)
    with pytest.raises(MPSError, match="diffusivity is negative"):
        stepper.run(0.2)
    assert 0.1 < stepper.t < 0.15


@pytest.mark.parametrize("kind", ["constant", "cellwise", "real", "component"])
def test_the_step_follows_an_assigned_diffusivity(line, kind):
    u, x, _ = line
    mesh, wave = u.function_space().mesh(), fd.cos(np.pi * x)
    cellwise = fd.FunctionSpace(mesh, "DG", 0)
    held = {
        "constant": lambda: fd.Constant(0.0),
        "cellwise": lambda: fd.Function(cellwise),
        "real": lambda: fd.Function(fd.FunctionSpace(mesh, "R", 0)),
        "component": lambda: fd.Function(cellwise * fd.FunctionSpace(mesh, "CG", 1)),
    }[kind]()
    a, handle = (fd.split(held)[1], held.sub(1)) if kind == "component" else (held, held)
    handle.assign(0.01)
    stepper = MPSStepper(ConvectionDiffusionProblem(u, diffusivity=a, initial=wave))
    stepper.run(1)
    before = stepper.dt
    handle.assign(1)
    stepper.run(1.01)
    assert stepper.dt == pytest.approx(before / 100, rel=0.05)
    assert l2_error(u, fd.Constant(np.exp(-(np.pi**2) * 0.02)) * wave) < 1e-4


def test_assignments_to_u_t_and_the_weight_enter_the_budget(line):
    u, _, t = line
    weight = fd.Constant(1.0)
    stepper = MPSStepper(ConvectionDiffusionProblem(u, weight=weight, source=2 * t, t=t))
    stepper.run(1)
    u.assign(u + 2)
    weight.assign(4)
    t.assign(3)
    stepper.run(5)
    budget = stepper.report.budget
    assert u.dat.data_ro == pytest.approx(3 + 16 / 4, rel=1e-13)
    assert (budget.sources, budget.assigned, budget.now) == pytest.approx((17, 11, 28), rel=1e-13)


@pytest.mark.parallel([1, 2])
def test_an_hdiv_velocity_that_is_reversed_brings_the_state_back():
    mesh = distorted(12)
    u, (x, y) = unknown(mesh), fd.SpatialCoordinate(mesh)
    stream = fd.Function(fd.FunctionSpace(mesh, "Q", 1))
    stream.interpolate(fd.sin(np.pi * x) * fd.sin(np.pi * y))
    q = fd.Function(fd.FunctionSpace(mesh, "RTCF", 1)).interpolate(fd.curl(stream))
    stepper = MPSStepper(ConvectionDiffusionProblem(u, flux=u * q, initial=1 + x))
    stepper.run(0.1)
    assert l2_error(u, 1 + x) > 0.1
    q.assign(-2 * q)
    stepper.run(0.15)
    assert l2_error(u, 1 + x) < 0.005
    assert stepper.bounds == pytest.approx((1, 2))
