"""Assignments, restarts and files under a storage law, and the laws that are refused."""

import firedrake as fd
import numpy as np
import pytest
from run_cases import shared
from storage_cases import column, freundlich, heated, latent, stored
from support import in_space_order, unknown

from firedrake_mpsdg import (
    Checkpoint,
    ConvectionDiffusionProblem,
    MPSError,
    MPSStepper,
)


@pytest.mark.parallel([1, 3])
def test_assigning_to_the_law_keeps_the_mass():
    mesh = fd.UnitIntervalMesh(6)
    (x,), u, water = fd.SpatialCoordinate(mesh), unknown(mesh), unknown(mesh, 0).assign(1)
    problem = ConvectionDiffusionProblem(u, storage=water * fd.sqrt(u), initial=1)
    stepper = MPSStepper(problem, dt=1.0)
    water.interpolate(fd.conditional(x < 0.5, 0.1, 2))
    stepper.advance()
    assert in_space_order(u) == pytest.approx([100] * 9 + [0.25] * 9, rel=1e-14)
    assert stepper.report.mass == pytest.approx(1, rel=1e-14)
    assert stepper.report.budget.assigned == 0

    # If u is assigned too, it counts.
    water.assign(3)
    u.assign(4)
    stepper.advance()
    assert in_space_order(u) == pytest.approx(4, rel=1e-14)
    assert stepper.report.budget.assigned == pytest.approx(5, rel=1e-14)


@pytest.mark.parametrize(
    ("bounds", "value", "words"),
    [((0, 1), 0.5, "outside the bounds"), (None, -1, "does not increase")],
)
def test_a_refused_law_can_be_taken_back(bounds, value, words):
    mesh = fd.UnitIntervalMesh(4)
    u, water = unknown(mesh), unknown(mesh, 0).assign(1)
    problem = ConvectionDiffusionProblem(u, storage=water * fd.sqrt(u), initial=0.81)
    stepper = MPSStepper(problem, dt=1.0, bounds=bounds)
    water.assign(value)
    with pytest.raises(MPSError, match=words):
        stepper.advance()
    water.assign(1)
    stepper.advance()
    assert u.dat.data_ro == pytest.approx(0.81, rel=1e-14)
    assert stepper.report.mass == pytest.approx(0.9, rel=1e-14)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("scheme", ["ssprk33", "rkl2", "implicit"])
def test_a_restart_goes_on_exactly(scheme, tmp_path):
    folder = shared(tmp_path)
    first = column(fd.IntervalMesh(12, 10.0))
    stepper = MPSStepper(first, scheme=scheme)
    stepper.run(2e7, checkpoint=folder / "run.h5", vtk=folder / "run.pvd")
    halfway = in_space_order(first.u)
    stepper.run(4e7)

    saved = Checkpoint(folder / "run.h5")
    assert np.array_equal(in_space_order(saved.u), halfway)
    second = column(saved.mesh)
    again = MPSStepper(second, scheme=scheme, restart=saved)
    again.run(4e7)
    assert again.report.steps == stepper.report.steps
    # On several ranks the file's mesh has another partition.
    rounding = 0 if fd.COMM_WORLD.size == 1 else 1e-9
    assert abs(in_space_order(second.u) - in_space_order(first.u)).max() <= rounding
    assert again.report.budget.assigned == 0


def test_a_restart_under_another_law_keeps_u(tmp_path):
    stepper = MPSStepper(column(fd.IntervalMesh(12, 10.0)))
    stepper.run(2e7, checkpoint=tmp_path / "run.h5")
    saved = Checkpoint(tmp_path / "run.h5")
    problem = column(saved.mesh, lambda u: freundlich(u, 0.6, 1.2))
    report = MPSStepper(problem, restart=saved).report
    assert np.array_equal(problem.u.dat.data_ro, saved.u.dat.data_ro)
    assert report.budget.assigned == pytest.approx(stepper.report.mass, rel=1e-12)
    assert report.mass == pytest.approx(stored(problem), rel=1e-12)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("law", "words"),
    [
        (lambda u, x: u * (1.2 - u), r"does not increase with u in the cell at .*, at u = 0\.60"),
        (lambda u, x: (0.75 - x) * u, r"does not increase with u in the cell at \(0\.875\)"),
        (lambda u, x: fd.min_value(u, 0.5), r"does not increase .* at u = 0\.50"),
        (lambda u, x: latent(u, -1e-3, 0.3, 1e-6), r"does not increase .* at u = 0\.3\b"),
        (lambda u, x: u + fd.conditional(u > 0.3, 1, 0), r"jumps .* at u = 0\.3\b"),
        (lambda u, x: fd.ln(u), r"NaN or infinite .* at u = 0\b"),
    ],
)
def test_a_law_that_does_not_increase_is_refused(law, words):
    mesh = fd.UnitIntervalMesh(4)
    with pytest.raises(MPSError, match=words):
        MPSStepper(heated(mesh, lambda u: law(u, fd.SpatialCoordinate(mesh)[0])))


@pytest.mark.parametrize("scheme", ["ssprk33", "implicit"])
def test_a_run_stops_where_the_law_stops_increasing(scheme):
    u = unknown(fd.UnitIntervalMesh(4))
    problem = ConvectionDiffusionProblem(u, storage=u * (1.2 - u), source=1)
    stepper = MPSStepper(problem, scheme=scheme)
    with pytest.raises(MPSError, match=r"does not increase .* at u = 0\.6"):
        stepper.run(1.0)
    assert stepper.t < 0.36 + 1e-12
    assert stored(problem) == pytest.approx(stepper.t, rel=1e-12)


@pytest.mark.parametrize("scheme", ["ssprk33", "implicit"])
def test_a_medium_that_is_full_takes_no_more(scheme):
    u = unknown(fd.UnitIntervalMesh(4))
    problem = ConvectionDiffusionProblem(u, storage=u / (1 + u), source=1)
    stepper = MPSStepper(problem, scheme=scheme)
    with pytest.raises(MPSError):
        stepper.run(1.1)
    assert stepper.t < 1 + 1e-12


def test_what_the_formula_shows_to_be_wrong_is_refused():
    u, t = unknown(fd.UnitIntervalMesh(4)), fd.Constant(0.0)
    for keywords, words in [
        ({"storage": u, "weight": 1}, "not both"),
        ({"storage": 2.0}, "does not depend on u"),
        ({"storage": fd.as_vector([u, u])}, "give a scalar"),
        ({"storage": fd.conditional(t > 1, 2, 1) * u}, "may jump in time"),
    ]:
        with pytest.raises(MPSError, match=words):
            ConvectionDiffusionProblem(u, t=t, **keywords)


def test_no_theorem_covers_a_storage_law():
    problem = heated(fd.UnitIntervalMesh(4), bcs=[], initial=0.5)
    assert "storage law" in MPSStepper(problem).report.why_not_proven
    with pytest.raises(MPSError, match="storage law"):
        MPSStepper(problem, prove=True)


def test_a_given_step_is_judged_by_the_least_capacity():
    """It lies in an interval that equally spaced values of u miss."""
    limits = []
    for heat in (0.0, -0.99e-2):
        problem = heated(fd.UnitIntervalMesh(4), lambda u, h=heat: latent(u, h, 0.3, 0.01))
        limits.append(MPSStepper(problem, scheme="ssprk33").dt)
    assert limits[1] == pytest.approx(limits[0] / 100, rel=0.05)
    with pytest.raises(MPSError, match="dt is too large"):
        MPSStepper(problem, dt=limits[0] / 50)


@pytest.mark.parametrize("power", [0.1, 0.7, 2.6])
def test_a_power_law_is_inverted_over_all_its_range(power):
    """Each cell is given a mass by a change of the law, and u must follow to rounding."""
    mesh = fd.UnitIntervalMesh(25)
    u, factor = unknown(mesh), unknown(mesh, 0).assign(1)
    problem = ConvectionDiffusionProblem(u, storage=factor * u ** fd.Constant(power), initial=1)
    stepper = MPSStepper(problem, dt=1.0, bounds=(0, 1))
    factor.dat.data[:] = np.geomspace(1, 1e10, 25)
    stepper.advance()
    exact = factor.dat.data_ro.repeat(3) ** (-1 / power)
    assert u.dat.data_ro == pytest.approx(exact, rel=1e-13, abs=0)


def test_the_benchmark_prints_its_row(capsys):
    from benchmarks import storage

    storage.main(quick=True)
    assert "| Langmuir | 1D" in capsys.readouterr().out
