"""The choice of a scheme, and the tolerance that follows the mesh."""

import firedrake as fd
import numpy as np
import pytest
from support import extremes, in_space_order, l2_error, order, unknown

from firedrake_mpsdg import (
    DDG,
    Checkpoint,
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSError,
    MPSStepper,
    Neumann,
    Outflow,
)
from firedrake_mpsdg.semidiscrete.resolution import Resolution


def rod(cells, degree=2, comm=fd.COMM_WORLD):
    mesh = fd.UnitIntervalMesh(cells, comm=comm)
    return unknown(mesh, degree), fd.SpatialCoordinate(mesh)[0], fd.Constant(0.0)


def cooling(u, x, t):
    exact = 2 + fd.exp(-(np.pi**2) * t) * fd.cos(np.pi * x)
    return ConvectionDiffusionProblem(u, diffusivity=1, t=t, initial=exact), exact


def heated_wall(u, x, t):
    exact = 2 + fd.exp(-2 * x) * fd.cos(8 * t - 2 * x)
    walls = Dirichlet(exact, "on_boundary")
    return ConvectionDiffusionProblem(u, diffusivity=1, bcs=walls, t=t, initial=exact), exact


def pressing(u, x, t):
    """Nonlinear, with the source that keeps the solution of `cooling`."""
    exact = 2 + fd.exp(-(np.pi**2) * t) * fd.cos(np.pi * x)
    source = -(np.pi**2) * (exact - 2) - fd.div(exact * fd.grad(exact))
    return ConvectionDiffusionProblem(u, diffusivity=u, source=source, t=t, initial=exact), exact


def growing(u, x, t):
    """Nothing is stiff here or in the next, so stability would allow any step."""
    start = 0.3 + 0.2 * fd.cos(np.pi * x)
    exact = start / (start + (1 - start) * fd.exp(-50 * t))
    return ConvectionDiffusionProblem(u, source=50 * u * (1 - u), t=t, initial=exact), exact


def shaken(u, x, t):
    exact = fd.sin(150 * t) * fd.cos(np.pi * x)
    source = 150 * fd.cos(150 * t) * fd.cos(np.pi * x)
    return ConvectionDiffusionProblem(u, source=source, t=t, initial=exact), exact


def layer(mesh):
    """A flow into a wall, whose cells are graded by 1e5."""
    u = unknown(mesh)
    return ConvectionDiffusionProblem(
        u, diffusivity=1e-3, flux=u, bcs=[Dirichlet(1.0, 1), Dirichlet(0.0, 2)]
    )


def graded(cells=40, comm=fd.COMM_WORLD):
    mesh = fd.UnitIntervalMesh(cells, comm=comm)
    x = mesh.coordinates.dat.data
    x[:] = 1 - np.expm1(12 * (1 - x)) / np.expm1(12)
    return mesh


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_the_estimate_of_the_mesh_error_is_near_that_of_a_projection(degree):
    u, x, _ = rod(24, degree)
    wave = 5 + fd.sin(4 * np.pi * x)
    stepper = MPSStepper(ConvectionDiffusionProblem(u, initial=wave), limit=False)
    system = stepper._evolution.species[0].system
    estimate = Resolution(system.mass).error(system.problem.nodal.read(u))
    true = np.sqrt(fd.assemble((u - wave) ** 2 * fd.dx(degree=16)))
    assert estimate == pytest.approx(true, rel=0.3)


@pytest.mark.parametrize(
    ("make", "degree", "sizes"),
    [
        (cooling, 2, (20, 80, 320)),
        (cooling, 4, (4, 8, 16)),
        (heated_wall, 2, (10, 20, 40)),
        (growing, 2, (40, 160, 640)),
        (shaken, 2, (40, 160, 640)),
        (heated_wall, 1, (20, 40, 80)),
        (pressing, 2, (10, 20, 40)),
    ],
)
def test_a_convergence_study_shows_the_full_order(make, degree, sizes):
    errors = []
    for cells in sizes:
        problem, exact = make(*rod(cells, degree))
        stepper = MPSStepper(problem, scheme="auto")
        stepper.run(0.2, progress=False)
        errors.append(l2_error(problem.u, exact))
    assert (stepper.report.scheme == "ssprk33") == (make in (growing, shaken))
    assert order(sizes, errors) > degree + 0.9


@pytest.mark.parametrize("make", [cooling, heated_wall, pressing])
def test_the_error_is_that_of_converged_steps(make):
    errors = []
    for options in ({"scheme": "auto"}, {"scheme": "ssprk33", "method": DDG(beta1=0.0)}):
        problem, exact = make(*rod(12))
        MPSStepper(problem, **options).run(0.2, progress=False)
        errors.append(l2_error(problem.u, exact))
    assert errors[0] < 1.2 * errors[1]


def test_a_steady_linear_problem_takes_one_exact_step_and_keeps_its_budget():
    u, x, t = rod(100)
    walls = [Neumann(3.0, 1), Dirichlet(1.0, 2)]
    steady = 1 + 3 * (1 - x) + (1 - x**2)
    exact = steady + fd.exp(-(np.pi**2) * t / 4) * fd.cos(np.pi * x / 2)
    problem = ConvectionDiffusionProblem(u, diffusivity=1, source=2, bcs=walls, t=t, initial=exact)
    stepper = MPSStepper(problem, scheme="auto")
    stepper.run(0.1, progress=False)
    budget = stepper.report.budget
    assert stepper.report.schemes == {"chebyshev": 1}
    assert l2_error(u, exact) < 1e-8
    assert budget.sources == pytest.approx(0.2, rel=1e-9)
    assert budget.boundaries[1] == pytest.approx(0.3, rel=1e-9)
    assert abs(budget.imbalance) < 1e-12 * budget.now


@pytest.mark.parametrize("rate", [-1e4, 20.0])
def test_growth_and_fast_decay_are_followed(rate):
    u, x, t = rod(50)
    exact = fd.exp(rate * t) * (2 + fd.exp(-(np.pi**2) * t) * fd.cos(np.pi * x))
    problem = ConvectionDiffusionProblem(u, diffusivity=1, source=rate * u, t=t, initial=exact)
    MPSStepper(problem, scheme="auto").run(8 / abs(rate), progress=False)
    assert l2_error(u, exact) < 1e-5 * fd.norm(u)


@pytest.mark.parallel([1, 3])
def test_a_graded_layer_gets_implicit_steps_that_are_the_same_on_any_ranks():
    results = []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        problem = layer(graded(comm=comm))
        stepper = MPSStepper(problem, scheme="auto")
        stepper.run(5.0, progress=False)
        results.append((stepper.report.schemes, in_space_order(problem.u)))
    report = stepper.report
    (x,) = fd.SpatialCoordinate(problem.u.function_space().mesh())
    assert l2_error(problem.u, 1 - fd.exp(1e3 * (x - 1))) < 1e-4
    assert (report.scheme, report.solver) == ("implicit", "lu")
    assert "implicit" in str(report)
    assert sum(report.schemes.values()) == report.steps < 2000
    assert results[0][0] == results[1][0]
    assert np.allclose(results[0][1], results[1][1], rtol=0, atol=1e-9)


def test_pure_convection_keeps_explicit_steps():
    mesh = fd.PeriodicUnitIntervalMesh(64)
    u, (x,) = unknown(mesh), fd.SpatialCoordinate(mesh)
    hill = fd.sin(np.pi * x) ** 8
    stepper = MPSStepper(ConvectionDiffusionProblem(u, flux=u, initial=hill), scheme="auto")
    stepper.run(3.0, progress=False)
    assert list(stepper.report.schemes) == ["ssprk33"]
    assert l2_error(u, hill) < 2e-4


def test_a_sink_that_switches_off_gets_no_implicit_steps():
    mesh = fd.IntervalMesh(50, 100.0)
    u = unknown(mesh)
    sink = fd.conditional(u > 0, -0.02, 0)
    walls = [Dirichlet(1.0, 1), Outflow(2)]
    problem = ConvectionDiffusionProblem(u, diffusivity=0.5, flux=u, source=sink, bcs=walls)
    stepper = MPSStepper(problem, scheme="auto")
    stepper.run(200.0, progress=False)
    assert "implicit" not in stepper.report.schemes
    assert stepper.report.mass == pytest.approx(25.0, rel=5e-3)


@pytest.mark.parametrize("switch", [0.0, 0.5])
def test_a_switch_on_the_first_state_does_not_shorten_the_steps(switch):
    steps = []
    for rate in (0.0, 0.02):
        u = unknown(fd.IntervalMesh(50, 100.0)).assign(switch)
        sink = fd.conditional(u > switch, -fd.Constant(rate), 0)
        problem = ConvectionDiffusionProblem(
            u, diffusivity=1 + u**2, source=sink, bcs=Neumann(0.1, 1)
        )
        steps.append(MPSStepper(problem).dt)
    assert steps[1] == pytest.approx(steps[0], rel=0.05)


def test_explicit_steps_after_long_ones_keep_to_the_limit_without_beta1():
    mesh = fd.UnitSquareMesh(16, 16, quadrilateral=True)
    u, (x, _) = unknown(mesh), fd.SpatialCoordinate(mesh)
    diffusivity = fd.as_matrix([[2, 1], [1, 1]])
    problem = ConvectionDiffusionProblem(u, diffusivity=diffusivity, initial=fd.cos(np.pi * x))
    stepper = MPSStepper(problem)
    stepper.run(0.05, progress=False)
    stepper.advance()
    assert "chebyshev" in stepper.report.schemes
    bare = MPSStepper(problem, method=DDG(beta1=0.0))
    assert stepper.dt == pytest.approx(bare.dt, rel=0.1)
    assert bare.dt < 0.7 * MPSStepper(problem).dt


def test_a_flow_that_is_switched_on_ends_stabilised_steps():
    mesh = fd.PeriodicUnitIntervalMesh(64)
    u, (x,) = unknown(mesh), fd.SpatialCoordinate(mesh)
    speed, spread = fd.Constant(0.0), fd.Constant(1.0)
    problem = ConvectionDiffusionProblem(
        u, diffusivity=spread, flux=speed * u, initial=2 + fd.sin(2 * np.pi * x)
    )
    stepper = MPSStepper(problem, scheme="auto", rtol=1e-5)
    stepper.run(0.02, progress=False)
    assert stepper.report.scheme == "rkl2"
    speed.assign(1.0)
    spread.assign(0.0)
    stepper.run(0.27, progress=False)
    exact = 2 - np.exp(-0.08 * np.pi**2) * fd.cos(2 * np.pi * x)
    assert l2_error(u, exact) < 2e-4


def test_a_given_step_is_covered_by_automatic_ones():
    problem, exact = heated_wall(*rod(20))
    stepper = MPSStepper(problem, scheme="auto", dt=0.125)
    for _ in range(2):
        stepper.advance()
    assert (stepper.t, stepper.dt, stepper.report.steps) == (0.25, 0.125, 2)
    assert l2_error(problem.u, exact) < 5e-6


@pytest.mark.parametrize(
    ("options", "t_end", "schemes"),
    [({}, 0.5, ["chebyshev"]), ({}, 1e-3, ["ssprk33"]), ({"dt": 5e-5}, 0.1, ["ssprk33"])],
)
def test_the_default_leaves_explicit_steps_only_in_a_long_run_of_its_own(options, t_end, schemes):
    u, x, t = rod(20)
    exact = fd.exp(-(np.pi**2) * t) * fd.sin(np.pi * x)
    walls = Dirichlet(0.0, "on_boundary")
    problem = ConvectionDiffusionProblem(u, diffusivity=1, bcs=walls, t=t, initial=exact)
    stepper = MPSStepper(problem, **options)
    stepper.run(t_end, progress=False)
    assert list(stepper.report.schemes) == schemes
    stepper.advance()
    assert stepper.report.scheme == "ssprk33" and stepper.t < t_end + 1e-3
    assert l2_error(u, exact) < 1e-4 * fd.norm(u)


def test_a_callback_that_steers_the_data_keeps_short_steps():
    u, x, t = rod(10)
    level = fd.Constant(0.0)
    problem = ConvectionDiffusionProblem(u, diffusivity=1, source=level, t=t, initial=0.0)
    stepper = MPSStepper(problem)
    stepper.run(0.5, on_step=lambda s: level.assign(s.t), progress=False)
    assert stepper.report.mass == pytest.approx(0.5**2 / 2, rel=2e-3)


@pytest.mark.parallel([1, 2])
def test_a_fast_reaction_in_a_flow_is_split_from_it_at_the_full_order():
    sizes, errors = (24, 48), []
    for cells in sizes:
        mesh = fd.PeriodicUnitSquareMesh(cells, cells, quadrilateral=True)
        x, y = fd.SpatialCoordinate(mesh)
        a, b = unknown(mesh), unknown(mesh)
        wave = 2 + fd.sin(2 * np.pi * (x + y))
        # Only a moves, and it is a third of the sum, which so moves at a third of its speed.
        rate = 1e9 * (2 * a - b)
        flux = a * fd.Constant([3.0, 0.0])
        problems = [
            ConvectionDiffusionProblem(a, flux=flux, source=-rate, initial=wave),
            ConvectionDiffusionProblem(b, source=rate, initial=2 * wave),
        ]
        stepper = MPSStepper(problems)
        stepper.run(0.05, progress=False)
        errors.append(l2_error(a, 2 + fd.sin(2 * np.pi * (x + y - 0.05))))
    assert stepper.report.scheme == "imex" and stepper.report.solver is None
    assert order(sizes, errors) > 2.8
    assert abs(stepper.report[0].mass + stepper.report[1].mass - 6) < 6e-12


def test_watched_steps_trace_the_solution():
    problem, _ = cooling(*rod(50))
    stepper = MPSStepper(problem, scheme="auto")
    stepper.run(0.2, monitors={"end": 0.0}, progress=False)
    history = stepper.history
    assert 100 <= stepper.report.steps < 1000
    assert np.allclose(history["end"], 2 + np.exp(-(np.pi**2) * history.t), rtol=0, atol=1e-5)


def test_a_blow_up_is_an_error_and_leaves_a_good_step():
    u, _, t = rod(4)
    problem = ConvectionDiffusionProblem(u, diffusivity=1, source=u**2, t=t, initial=1.0)
    with pytest.raises(MPSError, match="blow up|NaN"):
        MPSStepper(problem, scheme="auto", rtol=1e-3).run(2.0, progress=False)
    assert float(t) == pytest.approx(1.0, abs=0.02) and np.isfinite(extremes(u)).all()


def test_a_restart_takes_the_same_steps(tmp_path):
    first = MPSStepper(whole := layer(graded()), scheme="auto")
    first.run(0.5, checkpoint=tmp_path / "run.h5", progress=False)
    first.run(2.0, progress=False)
    saved = Checkpoint(tmp_path / "run.h5")
    second = MPSStepper(resumed := layer(saved.mesh), scheme="auto", restart=saved)
    second.run(2.0, progress=False)
    assert len(first.report.schemes) > 1 and second.report.schemes == first.report.schemes
    assert np.allclose(in_space_order(resumed.u), in_space_order(whole.u), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "scheme"),
    [
        ({}, "chebyshev"),
        ({"scheme": "auto", "rtol": 0.1}, "chebyshev"),
        ({"scheme": "rkl2", "rtol": 0.1}, "rkl2"),
        ({"scheme": "implicit", "rtol": 0.1}, "implicit"),
    ],
)
def test_a_steady_inflow_brings_its_exact_mass_at_any_tolerance(options, scheme):
    u, x, _ = rod(40)
    problem = ConvectionDiffusionProblem(u, diffusivity=1, source=6 * x, bcs=Neumann(2, 1))
    stepper = MPSStepper(problem, **options)
    stepper.run(0.3)
    assert scheme in stepper.report.schemes
    assert stepper.report.mass == pytest.approx((3 + 2) * 0.3, rel=1e-12)
