"""A run that could never end is refused at once, and the remedies that messages name work."""

import re

import firedrake as fd
import numpy as np
import pytest
from support import l2_error, unknown

from firedrake_mpsdg import (
    DDG,
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSError,
    MPSStepper,
    MPSWarning,
    Neumann,
)


def rod(data=lambda u, t: {}, sliver=False):
    mesh, t = fd.UnitIntervalMesh(10), fd.Constant(0.0)
    if sliver:
        x = mesh.coordinates.dat.data
        x[abs(x - 0.8) < 0.01] = 0.7 + 1e-7
    u, (x,) = unknown(mesh), fd.SpatialCoordinate(mesh)
    return ConvectionDiffusionProblem(u, t=t, initial=x, **{"diffusivity": 1.0} | data(u, t))


def stop(_):
    raise StopIteration


def complaint(stepper, t_end, kind=MPSError, **options):
    """The tests' settings make a warning an error, which also comes before the first step."""
    with pytest.raises(kind) as caught:
        stepper.run(t_end, **options)
    assert stepper.report.steps == 0
    return str(caught.value)


@pytest.mark.parametrize(
    "options, t_end",
    [
        ({}, 1e8),
        ({"scheme": "rkl2"}, 1e13),
        ({"dt": 1e-12}, 1),
        ({"scheme": "implicit", "dt": 1e-3}, 1e8),
    ],
)
def test_too_many_steps_are_refused(options, t_end):
    assert "at least" in complaint(MPSStepper(rod(), **options), t_end)


@pytest.mark.parametrize(
    "data",
    [
        lambda u, t: {"diffusivity": 1 + u**2},
        lambda u, t: {"diffusivity": 2 + fd.sin(t)},
        lambda u, t: {"source": -(u**2)},
        lambda u, t: {"diffusivity": u**2, "bcs": [Dirichlet(1.0, 1)]},
    ],
)
def test_a_problem_that_must_stay_stiff_is_refused(data):
    assert "at least" in complaint(MPSStepper(rod(data), scheme="ssprk33"), 1e8)


@pytest.mark.filterwarnings("ignore:This run will take")
@pytest.mark.parametrize(
    "data, final",
    [
        (lambda u, t: {"diffusivity": fd.conditional(t < 1.5, 1, 0)}, 0.5),
        (lambda u, t: {"diffusivity": 0, "source": -1e3 * u**2}, 0.0),
    ],
)
def test_a_problem_that_gets_less_stiff_runs(data, final):
    problem = rod(data)
    MPSStepper(problem).run(1e8)
    assert l2_error(problem.u, final) < 1e-6


def test_a_proof_is_not_given_up_unasked():
    assert "scheme='auto' does not" in complaint(MPSStepper(rod()), 100, MPSWarning)
    problem = rod()
    MPSStepper(problem, scheme="auto").run(1e8)
    assert l2_error(problem.u, 0.5) < 1e-9


def test_too_many_outputs_are_refused(tmp_path):
    message = complaint(MPSStepper(rod()), 1, every=1e-8, vtk=tmp_path / "u.pvd")
    assert "1e+08 outputs" in message and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "options",
    [
        {"on_step": stop},
        {"on_step": stop, "every": 1e-8},
        {"on_output": stop},
        {"on_output": stop, "times": [1e-11]},
        {"on_output": stop, "every": 1e-11},
    ],
)
def test_a_run_that_a_callback_can_stop_is_let_through(options):
    stepper = MPSStepper(rod(), dt=1e-12)
    stepper.run(1, **options)
    assert stepper.t <= 1e-11


def test_a_callback_that_comes_too_late_does_not_count():
    assert "at least" in complaint(MPSStepper(rod(), dt=1e-12), 1, on_output=lambda _: None)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("t_end, kind", [(1e-7, MPSWarning), (1.0, MPSError)])
def test_a_sliver_is_named_and_implicit_steps_pass_it(t_end, kind):
    problem = rod(sliver=True)
    message = complaint(MPSStepper(problem, scheme="ssprk33"), t_end, kind)
    assert "the cell at (0.7)" in message and "scheme='implicit'" in message
    stepper = MPSStepper(problem, scheme="implicit")
    stepper.run(2.0)
    assert l2_error(problem.u, 0.5) < 1e-5 and stepper.report.steps < 200


@pytest.mark.parametrize(
    "data, options, remedies",
    [
        (lambda u, t: {}, {}, {"implicit", "rkl2", "steady"}),
        (lambda u, t: {}, {"method": DDG(beta1=0.2)}, {"implicit", "steady"}),
        (lambda u, t: {"bcs": [Neumann(1.0, 1)]}, {}, {"implicit", "rkl2"}),
        (
            lambda u, t: {"bcs": [Dirichlet(fd.conditional(t > 5, 1, 0), 1)]},
            {},
            {"implicit", "rkl2"},
        ),
        (lambda u, t: {"source": fd.conditional(u > 0, -1e-3, 0)}, {}, {"rkl2"}),
        (lambda u, t: {"flux": fd.conditional(t > 99, 1e4, 0) * u}, {}, {"implicit"}),
    ],
)
def test_just_the_remedies_that_work_are_named(data, options, remedies):
    message = complaint(MPSStepper(rod(data), scheme="ssprk33", **options), 100, MPSWarning)
    assert set(re.findall("implicit|rkl2|steady", message)) == remedies and "cell" not in message
    for scheme in sorted(remedies - {"steady"}):
        MPSStepper(rod(data), scheme=scheme, **options).run(100)
    if "steady" in remedies:
        MPSStepper(rod(data), **options).run_to_steady_state()


def test_options_that_stand_in_the_way_of_a_remedy_are_named():
    assert "'implicit' without prove" in complaint(MPSStepper(rod(), prove=True), 1e8)
    assert "'implicit' without dt" in complaint(MPSStepper(rod(), dt=1e-5), 1e8)
    assert "leave it out" in complaint(MPSStepper(rod(), dt=1e-12), 1)
    with pytest.raises(MPSError, match="'implicit' without prove"):
        MPSStepper(rod(), dt=1.0, prove=True)


def test_the_penalty_that_is_advised_is_enough():
    with pytest.raises(MPSError, match="at least") as caught:
        MPSStepper(rod(), method=DDG(beta0=0.1))
    beta0 = float(re.findall(r"at least ([\d.]+)\.", str(caught.value))[0])
    assert np.isfinite(MPSStepper(rod(), method=DDG(beta0=beta0)).dt)
