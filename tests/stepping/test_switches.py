"""Automatic steps cross a switch in the data, and grow as far as the solution allows."""

import operator

import firedrake as fd
import numpy as np
import pytest
from support import in_space_order, l2_error, mass, unknown

from firedrake_mpsdg import (
    Checkpoint,
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSStepper,
    Neumann,
)

LONG = ["implicit", "rkl2"]
ALL = [*LONG, "ssprk33"]
WAVES = np.pi * (np.arange(2000) + 0.5)


def heat(time):
    """∫u in a unit rod with A = 1, this long after one end went from 0 to 1."""
    return 1 - np.sum(2 / WAVES**2 * np.exp(-(WAVES**2) * time))


def rod(kind, datum, t, mesh=None, diffusivity=1.0, initial=0.0):
    u = unknown(mesh or fd.UnitIntervalMesh(10)).assign(initial)
    data = {
        "value": {"bcs": [Dirichlet(initial + datum, 1)]},
        "inflow": {"bcs": [Neumann(datum, 1)]},
        "source": {"source": datum},
    }
    return ConvectionDiffusionProblem(u, diffusivity=fd.Constant(diffusivity), t=t, **data[kind])


def after(t, time, compare=operator.gt):
    return fd.conditional(compare(t, fd.Constant(time)), 1.0, 0.0)


def graded(ratio, cells=60):
    """The unit interval, with a last cell that is `ratio` times as wide as the first."""
    mesh = fd.UnitIntervalMesh(cells)
    x, growth = mesh.coordinates.dat.data, ratio ** (cells / (cells - 1))
    x[:] = (growth**x - 1) / (growth - 1)
    return mesh


@pytest.mark.parametrize("scheme", ALL)
@pytest.mark.parametrize("kind", ["value", "inflow", "source"])
@pytest.mark.parametrize("switch, initial", [(5.0, 0.0), (3e7, 0.0), (3e7, 2.0)])
def test_data_that_are_switched_on(scheme, kind, switch, initial):
    t = fd.Constant(0.0 if scheme in LONG and switch < 10 else switch - 0.01)
    problem = rod(kind, after(t, switch), t, initial=initial)
    stepper = MPSStepper(problem, scheme=scheme)
    stepper.run(switch + 0.2)
    gain = pytest.approx(heat(0.2), rel=1e-3) if kind == "value" else pytest.approx(0.2, rel=1e-6)
    assert mass(problem.u) - initial == gain
    if scheme in LONG:
        # Waiting for the switch takes 100 steps, and the switch itself should add few.
        at_once = MPSStepper(rod(kind, fd.Constant(1.0), None, initial=initial), scheme=scheme)
        at_once.run(0.2)
        assert stepper.report.steps < 150 + at_once.report.steps


@pytest.mark.parametrize("scheme", ALL)
@pytest.mark.parametrize(
    "compare, start, switch",
    [(operator.gt, 0.0, 0.3), (operator.gt, 0.0, 0.0), (operator.ge, -0.3, 0.0)],
)
def test_an_output_on_the_switch_sees_nothing_of_it(scheme, compare, start, switch):
    t, seen = fd.Constant(start), []
    problem = rod("inflow", after(t, switch, compare), t)
    # 3 * 0.1 is one unit in the last place beyond 0.3.
    times = [switch, switch / 0.3 * 3 * 0.1, switch + 0.1]
    stepper = MPSStepper(problem, scheme=scheme)
    stepper.run(times[-1], times=times, on_output=lambda s: seen.append((s.t, s.report.mass)))
    assert [time for time, _ in seen] == sorted(set(times))
    assert seen[0][1] == 0 and seen[-1][1] == pytest.approx(0.1, rel=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", LONG)
def test_a_wall_that_is_heated_every_other_month(scheme):
    month, a, t = 2.6e6, 1e-7, fd.Constant(0.0)
    season = fd.conditional(fd.sin(np.pi * t / month) < 0, 1.0, 0.0)
    problem = rod("value", season, t, diffusivity=a)
    MPSStepper(problem, scheme=scheme).run(4.5 * month)
    exact = sum((-1) ** (k + 1) * heat(a * month * (4.5 - k)) for k in (1, 2, 3, 4))
    assert mass(problem.u) == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("scheme", ALL)
@pytest.mark.parametrize(
    "pulse, exact",
    [
        (lambda t: fd.conditional(abs(t - 7.3) < 1e-4, 1, 0), 2e-4),
        (lambda t: fd.max_value(0, 1e-8 - (t - 7.3) ** 2), 4e-12 / 3),
        (lambda t: fd.sign(t - 7.3) - fd.sign(t - 7.3001), 2e-4),
    ],
)
def test_a_pulse_much_shorter_than_a_step_is_found(scheme, pulse, exact):
    t = fd.Constant(0.0)
    problem = rod("source", pulse(t), t, diffusivity=1e-3)
    MPSStepper(problem, scheme=scheme).run(10)
    assert mass(problem.u) == pytest.approx(exact, rel=1e-3 if scheme == "rkl2" else 1e-8, abs=0)


@pytest.mark.parametrize("scheme, switch", [("implicit", 5.0), ("rkl2", 0.0), ("ssprk33", 0.0)])
def test_no_stage_falls_on_a_pole_behind_a_switch(scheme, switch):
    t, start = fd.Constant(0.0), fd.Constant(switch)
    problem = rod("source", fd.conditional(t > start, 1 / fd.sqrt(t - start), 0), t, None, 1e-3)
    MPSStepper(problem, scheme=scheme).run(switch + 1)
    assert mass(problem.u) == pytest.approx(2, rel=5e-3)


@pytest.mark.parametrize("scheme", LONG)
def test_a_switch_whose_time_depends_on_the_place(scheme):
    mesh, t = fd.UnitIntervalMesh(10), fd.Constant(0.0)
    (x,) = fd.SpatialCoordinate(mesh)
    problem = rod("value", fd.conditional(t > 5 + x, 1.0, 0.0), t, mesh)
    MPSStepper(problem, scheme=scheme).run(5.2)
    assert mass(problem.u) == pytest.approx(heat(0.2), rel=1e-3)


def test_an_assigned_switch_time_counts():
    t, start = fd.Constant(0.0), fd.Constant(5.0)
    problem = rod("source", fd.conditional(t > start, 1.0, 0.0), t)
    stepper = MPSStepper(problem, scheme="implicit")
    stepper.run(6, times=[1], on_output=lambda _: start.assign(2.345))
    assert mass(problem.u) == pytest.approx(6 - 2.345, rel=1e-12)


@pytest.mark.parametrize("assigned", [False, True])
def test_a_jump_whose_start_is_too_fast_for_t_to_resolve(assigned):
    """The first cell responds in 1e-15, and t moves in steps of 4e-9."""
    t, level = fd.Constant(3e7 - 1), fd.Constant(0.0)
    problem = rod("value", level if assigned else after(t, 3e7), t, graded(1e6))
    stepper = MPSStepper(problem, scheme="implicit")
    stepper.run(3e7)
    level.assign(1)
    stepper.run(3e7 + 0.2)
    assert mass(problem.u) == pytest.approx(heat(0.2), rel=1e-3)


@pytest.mark.parametrize("scheme", ALL)
@pytest.mark.parametrize("saved_at", [0.05, 0.1])
def test_a_restart_before_or_on_a_switch_is_exact(scheme, saved_at, tmp_path):
    def heated(mesh):
        t = fd.Constant(0.0)
        return rod("value", after(t, 0.1), t, mesh)

    problem = heated(None)
    stepper = MPSStepper(problem, scheme=scheme)
    stepper.run(saved_at, checkpoint=tmp_path / "run.h5")
    stepper.run(0.15)
    saved = Checkpoint(tmp_path / "run.h5")
    again = heated(saved.mesh)
    MPSStepper(again, scheme=scheme, restart=saved).run(0.15)
    assert abs(in_space_order(again.u) - in_space_order(problem.u)).max() < 1e-14


@pytest.mark.parallel([1, 2])
def test_tiny_cells_do_not_hold_long_steps_back():
    problem = rod("value", fd.Constant(1.0), None, graded(1e6))
    stepper = MPSStepper(problem, scheme="implicit")
    stepper.run(0.2)
    assert mass(problem.u) == pytest.approx(heat(0.2), rel=1e-3)
    stepper.run(1e9)
    assert l2_error(problem.u, 1.0) < 1e-6 and stepper.report.steps < 1000


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("steady", [False, True])
def test_a_graded_plate_settles(steady):
    mesh = fd.UnitSquareMesh(20, 8, quadrilateral=True)
    points, growth = mesh.coordinates.dat.data, np.array([1e9, 1e2])
    points[:] = (growth**points - 1) / (growth - 1)
    (x, _), u = fd.SpatialCoordinate(mesh), unknown(mesh)
    walls = [Neumann(1.0, 1), Dirichlet(0.0, 2)]
    problem = ConvectionDiffusionProblem(u, diffusivity=1.0, bcs=walls)
    stepper = MPSStepper(problem, scheme="implicit", rtol=1e-2)
    stepper.run_to_steady_state() if steady else stepper.run(1e9)
    assert l2_error(u, 1 - x) < 1e-6 and stepper.report.steps < 300


def test_a_slow_leak_from_a_graded_body():
    """The left half is well mixed, so the modes of the right have tan z = −z."""
    mesh = graded(1e3)
    points = mesh.coordinates.dat.data
    points[np.argmin(abs(points - 0.5))] = 0.5
    left = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1.0, 0.0)
    problem = ConvectionDiffusionProblem(unknown(mesh), diffusivity=left + 1e-8, initial=left)
    stepper = MPSStepper(problem, scheme="implicit")
    stepper.run(1e7)
    roots = np.array([2.028758, 4.913180])
    exact = 0.5 + np.sum(2 / (2 + roots**2) * np.exp(-0.4 * roots**2))
    assert mass(problem.u, 2 * left) == pytest.approx(exact, rel=5e-4)
    assert stepper.report.steps < 300
    stepper.run_to_steady_state()
    assert l2_error(problem.u, 0.5) < 1e-6


def test_a_nearly_uniform_nonlinear_body_warms_in_long_steps():
    mesh = fd.UnitIntervalMesh(10)
    (x,), u = fd.SpatialCoordinate(mesh), unknown(mesh)
    problem = ConvectionDiffusionProblem(u, diffusivity=1 + u, source=2e-4 * x)
    stepper = MPSStepper(problem, scheme="implicit")
    stepper.run(1e4)
    assert l2_error(u, 1.0) < 1e-4 and stepper.report.steps < 500
