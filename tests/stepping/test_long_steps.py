"""What scheme="implicit" and scheme="rkl2" both promise."""

import firedrake as fd
import numpy as np
import pytest
from support import extremes, in_space_order, l2_error, mass, order, unknown

from demos.meshes import distorted, kershaw, unit_mesh
from firedrake_mpsdg import (
    DDG,
    Checkpoint,
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSError,
    MPSStepper,
    MPSWarning,
    Robin,
)

both = pytest.mark.parametrize("scheme", ["implicit", "rkl2"])


def quadratic(nonlinear=False):
    """A solution that DQ2 holds exactly, so that all of the error is the time scheme's."""
    mesh, t = fd.UnitIntervalMesh(16), fd.Constant(0.0)
    (x,), u = fd.SpatialCoordinate(mesh), unknown(mesh)
    exact = (1 + x + x**2) * (2 + fd.cos(3 * t)) / 10
    rate = -3 * (1 + x + x**2) * fd.sin(3 * t) / 10
    a = (lambda w: 0.1 * (1 + w)) if nonlinear else (lambda w: 1.0)
    problem = ConvectionDiffusionProblem(
        u,
        diffusivity=a(u),
        source=rate - fd.div(a(exact) * fd.grad(exact)),
        bcs=[Dirichlet(exact, "on_boundary")],
        t=t,
        initial=exact,
    )
    return problem, exact


def rough(mesh, kind="closed"):
    x, y = fd.SpatialCoordinate(mesh)
    u, tensor = unknown(mesh), fd.Constant([[1.0, 1.0], [1.0, 2.0]])
    return ConvectionDiffusionProblem(
        u,
        diffusivity=u * tensor if kind == "degenerate" else tensor,
        weight=1 + x,
        bcs=[Dirichlet(1.0, 1), Robin(3.0, 0.0, 4)] if kind == "walls" else [],
        initial=fd.conditional(fd.sin(17 * x) * fd.sin(13 * y + 5 * x) > 0.3, 1.0, 0.0),
    )


def assert_bounded_and_balanced(stepper, problem, before):
    report, (low, high) = stepper.report, extremes(problem.u)
    assert min(low, report.minimum) >= -1e-13 and max(high, report.maximum) <= 1 + 1e-13
    inflows = list(report.budget.boundaries.values())
    now = mass(problem.u, problem.weight)
    assert abs(now - before - sum(inflows)) <= 1e-12 * (now + sum(map(abs, inflows)))


@pytest.mark.parametrize(
    "scheme, nonlinear, least",
    [
        ("implicit", False, 2.85),
        ("implicit", True, 2.85),
        ("rkl2", False, 1.9),
        ("rkl2", True, 1.9),
    ],
)
def test_order_in_time_with_moving_boundary_data(scheme, nonlinear, least):
    counts, errors = (40, 80, 160), []
    for count in counts:
        problem, exact = quadratic(nonlinear)
        stepper = MPSStepper(problem, scheme=scheme, dt=1 / count)
        stepper.run(1.0)
        assert stepper.report.steps == count
        errors.append(l2_error(problem.u, exact))
    assert order(counts, errors) > least


@pytest.mark.parallel([1, 2])
@both
@pytest.mark.parametrize("kind", ["closed", "walls", "degenerate"])
@pytest.mark.parametrize("factor", [10, 1_000, 100_000])
def test_bounds_and_budget_hold_at_any_step(scheme, kind, factor):
    problem = rough(kershaw(12) if kind == "walls" else distorted(8), kind)
    dt = factor * MPSStepper(problem).dt
    stepper = MPSStepper(problem, scheme=scheme, dt=dt)
    before = mass(problem.u, problem.weight)
    for step in (1, 2, 3):
        stepper.advance()
        assert stepper.t == pytest.approx(step * dt)
        assert_bounded_and_balanced(stepper, problem, before)
    assert not stepper.report.proven


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["closed", "walls"])
@pytest.mark.parametrize("factor", [10, 1_000, 100_000])
def test_bounds_and_budget_hold_with_a_careless_solver(kind, factor):
    problem = rough(distorted(12), kind)
    parameters = {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 0.1}
    dt = factor * MPSStepper(problem).dt
    stepper = MPSStepper(problem, scheme="implicit", dt=dt, solver_parameters=parameters)
    before = mass(problem.u, problem.weight)
    for _ in range(3):
        stepper.advance()
        assert_bounded_and_balanced(stepper, problem, before)


def test_a_careless_solver_moves_no_mass_across_an_insulator():
    mesh = unit_mesh(12)
    (x, y), u = fd.SpatialCoordinate(mesh), unknown(mesh)
    left = fd.conditional(x < 0.5, 1.0, 0.0)
    problem = ConvectionDiffusionProblem(
        u, diffusivity=fd.conditional(abs(x - 0.5) < 1 / 12, 0.0, 1.0), initial=x * y**2
    )
    parameters = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 0.01}
    stepper = MPSStepper(problem, scheme="implicit", dt=0.1, solver_parameters=parameters)
    before = mass(u, left)
    stepper.advance()
    assert mass(u, left) == pytest.approx(before, rel=1e-11)


@both
@pytest.mark.parametrize("nonlinear", [False, True])
def test_error_follows_the_tolerance(scheme, nonlinear):
    errors = []
    for rtol in (1e-5, 1e-8):
        problem, exact = quadratic(nonlinear)
        stepper = MPSStepper(problem, scheme=scheme, rtol=rtol)
        while stepper.t < 1:
            stepper.advance()
        errors.append(l2_error(problem.u, exact))
        assert errors[-1] < stepper.report.steps * rtol * 0.2
    assert errors[1] < errors[0] / 30


@both
@pytest.mark.parametrize("offset", [0.0, 10.0])
def test_steps_grow_as_a_jump_smooths_out(scheme, offset):
    mesh = fd.UnitIntervalMesh(200)
    (x,), u = fd.SpatialCoordinate(mesh), unknown(mesh)
    initial = offset + fd.conditional(x < 0.5, 1.0, 0.0)
    problem = ConvectionDiffusionProblem(u, diffusivity=1.0, initial=initial)
    explicit = MPSStepper(problem).dt
    stepper = MPSStepper(problem, scheme=scheme)
    stepper.run(0.2)
    modes = [(k * np.pi, 2 * np.sin(k * np.pi / 2) / (k * np.pi)) for k in (1, 3)]
    exact = offset + 0.5 + sum(a * np.exp(-0.2 * k**2) * fd.cos(k * x) for k, a in modes)
    assert stepper.t == 0.2 and l2_error(u, exact) < 2e-4
    assert stepper.report.steps < 1e-3 * 0.2 / explicit


@both
def test_a_late_pulse_into_a_medium_at_zero_is_not_missed(scheme):
    mesh, t = fd.UnitIntervalMesh(8), fd.Constant(0.0)
    pulse = fd.max_value(0, 1 - ((t - 5) / 0.2) ** 2) ** 3
    problem = ConvectionDiffusionProblem(unknown(mesh), diffusivity=1.0, source=pulse, t=t)
    stepper = MPSStepper(problem, scheme=scheme)
    stepper.run(10.0)
    assert stepper.report.mass == pytest.approx(0.2 * 32 / 35, rel=1e-4)


@both
def test_the_step_follows_an_assignment(scheme):
    mesh, a = fd.UnitIntervalMesh(32), fd.Constant(1e-3)
    (x,), u = fd.SpatialCoordinate(mesh), unknown(mesh)
    problem = ConvectionDiffusionProblem(u, diffusivity=a, initial=fd.cos(np.pi * x))
    stepper = MPSStepper(problem, scheme=scheme, rtol=1e-6)
    stepper.run(50.0)
    a.assign(1.0)
    stepper.run(50.05)
    assert l2_error(u, np.exp(-0.1 * np.pi**2) * fd.cos(np.pi * x)) < 5e-5


def test_decay_to_zero_is_not_followed_for_ever():
    u = unknown(fd.UnitIntervalMesh(4)).assign(1.0)
    stepper = MPSStepper(ConvectionDiffusionProblem(u, source=-u), scheme="implicit")
    stepper.run(10.0)
    assert u.dat.data_ro == pytest.approx(np.exp(-10), rel=1e-3)
    stepper.run(1e6)
    assert stepper.report.maximum < 1e-12 and stepper.report.steps < 1000


def test_a_large_repair_shrinks_the_step():
    """Decay towards the bound 0: one long step would overshoot it, and its estimate is damped."""
    u = unknown(fd.UnitIntervalMesh(4)).assign(1.0)
    problem = ConvectionDiffusionProblem(u, source=-u)
    stepper = MPSStepper(problem, scheme="implicit", rtol=0, atol=1e-3)
    controller = stepper._evolution.controller
    controller.dt, controller._own_error = 8.0, lambda *_: 0.0
    stepper.advance()
    assert stepper.t < 4


@both
def test_porous_medium_front(scheme):
    mesh, t = fd.IntervalMesh(200, -6, 6), fd.Constant(1.0)
    (x,), u = fd.SpatialCoordinate(mesh), unknown(mesh)
    exact = t ** (-1 / 3) * fd.max_value(1 - x**2 / (12 * t ** (2 / 3)), 0)
    problem = ConvectionDiffusionProblem(u, diffusivity=2 * u, t=t, initial=exact)
    stepper = MPSStepper(problem, scheme=scheme)
    stepper.run(3.0)
    assert fd.assemble(abs(u - exact) * fd.dx(degree=10)) < 3e-4
    assert stepper.report.minimum >= 0 and stepper.report.steps < 300


@both
def test_blow_up_is_an_error_that_leaves_the_last_good_step(scheme):
    u = unknown(fd.UnitIntervalMesh(4)).assign(1.0)
    stepper = MPSStepper(ConvectionDiffusionProblem(u, source=u**2), scheme=scheme)
    with pytest.raises(MPSError, match="blow up"):
        stepper.run(2.0)
    assert stepper.t == pytest.approx(1, abs=1e-3) and np.isfinite(u.dat.data_ro).all()


@both
@pytest.mark.parametrize("dt", [None, 0.05])
def test_a_coefficient_that_turns_nan_leaves_the_last_good_step(scheme, dt):
    mesh, t = fd.UnitIntervalMesh(4), fd.Constant(0.0)
    problem = ConvectionDiffusionProblem(unknown(mesh), source=fd.sqrt(0.51 - t), t=t)
    stepper = MPSStepper(problem, scheme=scheme, dt=dt)
    with pytest.raises(MPSError):
        stepper.run(1.0)
    # RKL2 has no stage at the very end of a step.
    assert 0.49 < float(t) < 0.511
    exact = 2 / 3 * (0.51**1.5 - max(0.51 - float(t), 0) ** 1.5)
    assert problem.u.dat.data_ro == pytest.approx(exact, rel=5e-3)


@pytest.mark.parallel([1, 2])
@both
@pytest.mark.parametrize("kind", ["walls", "degenerate"])
@pytest.mark.parametrize("dt", [None, 2e-4])
def test_a_restart_on_one_rank_agrees_with_an_unbroken_run(scheme, kind, dt, tmp_path):
    path = fd.COMM_WORLD.bcast(tmp_path) / "run.h5"
    problem = rough(distorted(8), kind)
    stepper = MPSStepper(problem, scheme=scheme, dt=dt)
    stepper.run(1e-3)
    stepper.save_checkpoint(path)
    stepper.run(3e-3)
    saved = Checkpoint(path, comm=fd.COMM_SELF)
    again = rough(saved.mesh, kind)
    MPSStepper(again, scheme=scheme, dt=dt, restart=saved).run(3e-3)
    assert abs(in_space_order(again.u) - in_space_order(problem.u)).max() < 1e-11


def test_rkl2_stays_stable_and_warns_with_a_complex_spectrum():
    results = []
    for scheme in ("rkl2", "implicit"):
        problem = rough(distorted(8))
        options = {"method": DDG(beta1=0.2), "dt": 1e-3, "limit": False}
        if scheme == "rkl2":
            with pytest.warns(MPSWarning, match="beta1=0"):
                stepper = MPSStepper(problem, scheme=scheme, **options)
        else:
            stepper = MPSStepper(problem, scheme=scheme, **options)
        stepper.run(0.05)
        results.append(in_space_order(problem.u))
    assert abs(results[0] - results[1]).max() < 1e-4


def test_dominant_convection_is_refused_by_rkl2_and_solved_by_implicit():
    mesh, t = fd.PeriodicUnitIntervalMesh(32), fd.Constant(0.0)
    (x,), u = fd.SpatialCoordinate(mesh), unknown(mesh)
    exact = fd.exp(-4e-4 * np.pi**2 * t) * fd.sin(2 * np.pi * (x - t))
    problem = ConvectionDiffusionProblem(u, diffusivity=1e-4, flux=u, t=t, initial=exact)
    with pytest.raises(MPSError, match="convection dominates"):
        MPSStepper(problem, scheme="rkl2")
    MPSStepper(problem, scheme="implicit", rtol=1e-6).run(0.5)
    assert l2_error(u, exact) < 2e-4


@both
def test_an_unstable_penalty_is_refused(scheme):
    with pytest.raises(MPSError, match="growing mode"):
        MPSStepper(rough(distorted(8)), scheme=scheme, method=DDG(beta0=0.5))


def test_a_very_long_explicit_run_names_a_better_scheme():
    problem = ConvectionDiffusionProblem(unknown(fd.UnitIntervalMesh(200)), diffusivity=1.0)
    stepper = MPSStepper(problem)
    # The tests' settings make the warning an error, which stops the run before its first step.
    with pytest.raises(MPSWarning, match="steps .* scheme='implicit'"):
        stepper.run(10.0)
    assert stepper.report.steps == 0


@pytest.mark.parametrize(
    "options, words",
    [
        ({"scheme": "implicit", "prove": True}, "No theorem"),
        ({"scheme": "ssprk33", "rtol": 1e-3}, "would do nothing"),
        ({"scheme": "rkl2", "solver_parameters": {"pc_type": "lu"}}, "solves no equations"),
        ({"scheme": "rkl2", "dt": 1.0, "atol": 1e-3}, "one or the other"),
        ({"scheme": "rkl2", "rtol": -1.0}, "zero or more"),
        ({"scheme": "rkl2", "rtol": 0.0}, "out of reach"),
        ({"scheme": "implicit", "solver_parameters": "lu"}, "give a dict"),
        ({"scheme": "implicit", "solver_parameters": {"pc_type": "nope"}}, "PETSc cannot use"),
        ({"scheme": "implicit", "solver_parameters": {"ksp_type": "cg"}}, "not symmetric"),
        ({"scheme": "implicit", "solver_parameters": {"pc_python_type": "firedrake.P1PC"}}, "form"),
        ({"scheme": "implicit", "solver_parameters": {"mat_type": "matfree"}}, "not available"),
    ],
)
def test_choices_that_cannot_apply_are_refused(options, words):
    problem = ConvectionDiffusionProblem(unknown(fd.UnitIntervalMesh(4)), diffusivity=1.0)
    with pytest.raises(MPSError, match=words):
        MPSStepper(problem, **options)
