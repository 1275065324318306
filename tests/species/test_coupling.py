"""Coefficients that hold other species, and the stepper of a list of problems."""

import csv

import firedrake as fd
import numpy as np
import pytest
from run_cases import shared
from support import in_space_order, l2_error, mass, order, unknown

from firedrake_mpsdg import (
    Checkpoint,
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSError,
    MPSStepper,
    Robin,
)

TWO_PI = 2 * np.pi


def manufactured(cells, coefficients, degree=2, cell="interval"):
    """Two waves, with the sources that `coefficients(own, other)` call for."""
    if cell == "interval":
        mesh = fd.PeriodicUnitIntervalMesh(cells)
    else:
        mesh = fd.PeriodicRectangleMesh(cells, 3, 1.0, 3 / cells)
    x, t = fd.SpatialCoordinate(mesh)[0], fd.Constant(0.0)
    phases = TWO_PI * (x - t), TWO_PI * x + 3 * t
    exact = [2 + fd.sin(phase) for phase in phases]
    slopes = -TWO_PI * fd.cos(phases[0]), 3 * fd.cos(phases[1])
    species = [unknown(mesh, degree) for _ in exact]
    problems = []
    for k, u in enumerate(species):
        a, f = coefficients(exact[k], exact[1 - k])
        source = slopes[k] + fd.div(f - a * fd.grad(exact[k]))
        a, f = coefficients(u, species[1 - k])
        problems.append(
            ConvectionDiffusionProblem(
                u, diffusivity=a, flux=f, source=source, t=t, initial=exact[k]
            )
        )
    return problems, exact


def along_x(value):
    return fd.as_vector([value, *[0] * (len(fd.grad(value)) - 1)])


def carried(own, other):
    return 0.05 * other**2, along_x(own * other)


def drawn(own, other):
    return 0.05 + 0 * own, 0.002 * own * fd.grad(other)


@pytest.mark.parametrize(
    ("coefficients", "degree", "cell", "least"),
    [(carried, 2, "interval", 2.8), (carried, 1, "triangle", 1.8), (drawn, 2, "interval", 2.8)],
)
def test_coupled_coefficients_converge(coefficients, degree, cell, least):
    sizes, errors = (16, 32), []
    for cells in sizes:
        problems, exact = manufactured(cells, coefficients, degree, cell)
        stepper = MPSStepper(problems)
        stepper.run(0.02, progress=False)
        area = fd.assemble(1 * fd.dx(problems[0].cells.mesh)) ** 0.5
        errors.append([l2_error(p.u, e) / area for p, e in zip(problems, exact, strict=True)])
    assert (order(sizes, errors) > least).all()
    assert stepper.report[0].backend == "tuned"


def test_a_wave_whose_speed_is_in_the_coupling_alone():
    mesh = fd.PeriodicUnitIntervalMesh(32)
    (x,) = fd.SpatialCoordinate(mesh)
    p, v = unknown(mesh), unknown(mesh)
    problems = [
        ConvectionDiffusionProblem(p, flux=1e4 * v, initial=fd.sin(TWO_PI * x)),
        ConvectionDiffusionProblem(v, flux=1e-4 * p, initial=0.0),
    ]
    MPSStepper(problems).run(0.5, progress=False)
    assert l2_error(p, -fd.sin(TWO_PI * x)) < 2e-4


def test_a_wall_may_draw_one_species_towards_another():
    mesh = fd.UnitIntervalMesh(8)
    a, b = unknown(mesh), unknown(mesh)
    problems = [
        ConvectionDiffusionProblem(a, diffusivity=1, bcs=Robin(5.0, b, 1), initial=3.0),
        ConvectionDiffusionProblem(b, diffusivity=1, bcs=Robin(5.0, a, 1), initial=1.0),
    ]
    stepper = MPSStepper(problems)
    stepper.run(8.0, progress=False)
    assert l2_error(a, 2.0) < 1e-4 and abs(mass(a) + mass(b) - 4) < 4e-12
    assert stepper.bounds == [(1, 3), (1, 3)]


def pair(mesh, rate=2.0):
    (x,) = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "DG", 2)
    a, b = fd.Function(space, name="parent"), fd.Function(space, name="daughter")
    return [
        ConvectionDiffusionProblem(
            a, diffusivity=1, source=-rate * a, initial=1 + fd.cos(np.pi * x)
        ),
        ConvectionDiffusionProblem(b, diffusivity=1, source=rate * a),
    ]


def test_the_parts_of_a_mixed_function_may_be_species():
    mesh = fd.UnitIntervalMesh(4)
    space = fd.FunctionSpace(mesh, "DG", 2)
    for w in (
        fd.Function(space * space),
        fd.Function(fd.VectorFunctionSpace(mesh, "DG", 2, dim=2)),
    ):
        a, _ = fd.split(w)
        problems = [
            ConvectionDiffusionProblem(w.sub(0), source=-a, initial=1.0),
            ConvectionDiffusionProblem(w.sub(1), source=a),
        ]
        MPSStepper(problems).run(1.0, progress=False)
        assert mass(w[1]) == pytest.approx(1 - np.exp(-1), rel=1e-6)


def test_assignments_to_a_species_and_to_a_rate_count():
    rate = fd.Constant(0.0)
    problems = pair(fd.UnitIntervalMesh(8), rate)
    stepper = MPSStepper(problems, scheme="implicit", rtol=1e-6)
    stepper.run(0.1, progress=False)
    problems[0].u.assign(4.0)
    rate.assign(1.0)
    stepper.run(1.1, progress=False)
    assert mass(problems[1].u) == pytest.approx(4 * (1 - np.exp(-1)), rel=1e-5)
    assert stepper.report["parent"].budget.assigned == pytest.approx(3.0)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [None, "implicit"])
def test_output_and_restart(scheme, tmp_path):
    folder = shared(tmp_path)
    first = MPSStepper(whole := pair(fd.UnitIntervalMesh(12)), scheme=scheme)
    monitors = {"end": 0.0, "all": (whole[0].u + whole[1].u) * fd.dx}
    first.run(0.1, monitors=monitors, vtk=folder / "u.pvd", checkpoint=folder / "u.h5")
    first.run(0.3, monitors=monitors)
    saved = Checkpoint(folder / "u.h5")
    second = MPSStepper(resumed := pair(saved.mesh), scheme=scheme, restart=saved)
    second.run(0.3, monitors={"end": 0.0, "all": (resumed[0].u + resumed[1].u) * fd.dx})

    assert [u.name() for u in saved.species] == ["parent", "daughter"]
    assert second.report.steps == first.report.steps
    for one, other in zip(whole, resumed, strict=True):
        assert np.allclose(in_space_order(one.u), in_space_order(other.u), rtol=0, atol=1e-11)
    history = second.history
    parent = np.exp(-2 * history.t)
    exact = (1 + np.exp(-(np.pi**2) * history.t)) * np.array([parent, 1 - parent])
    assert np.allclose(history["end"], exact.T, rtol=0, atol=2e-3)
    assert np.allclose(history["all"], 1, rtol=0, atol=1e-12)
    assert np.array_equal(history[1].mass, history.mass[:, 1])
    assert "daughter" in str(second.report)

    history.to_csv(folder / "h.csv")
    with (folder / "h.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    assert float(last["end [daughter]"]) == history["end"][-1, 1] and "all" in last
    figure = history.plot(folder / "h.png")
    assert [len(axes.lines) for axes in figure.axes[-2:]] == [2, 1]
    assert len(second.plot(folder / "u.png").axes) == 2
    assert len(second.plot_limiter(folder / "l.png").axes) == 2
    written = b"".join(path.read_bytes() for path in folder.glob("u/*.vtu"))
    assert b'Name="daughter"' in written and b'Name="times_limited_parent"' in written
    with pytest.raises(MPSError, match="holds 2 species"):
        MPSStepper(resumed[0], restart=saved)


def test_each_species_has_its_own_bounds_and_walls():
    mesh = fd.UnitIntervalMesh(8)
    a, b = unknown(mesh), unknown(mesh)
    problems = [
        ConvectionDiffusionProblem(a, diffusivity=1, bcs=Dirichlet(1.0, 1)),
        ConvectionDiffusionProblem(b, diffusivity=1, bcs=Dirichlet(300.0, 2), initial=280.0),
    ]
    stepper = MPSStepper(problems, bounds=[(0, 2), None])
    stepper.run(0.01, progress=False)
    heat = 2 * np.sqrt(0.01 / np.pi)
    assert stepper.bounds == [(0, 2), (280, 300)]
    assert stepper.report[0].budget.boundaries == {1: pytest.approx(heat, rel=5e-3)}
    assert stepper.report[1].budget.boundaries == {2: pytest.approx(20 * heat, rel=5e-3)}
    assert MPSStepper(problems, bounds=(0, None)).bounds == [(0, None)] * 2


def test_a_diffusivity_that_another_species_turns_negative_is_refused():
    mesh = fd.UnitIntervalMesh(4)
    a, b = unknown(mesh), unknown(mesh)
    t = fd.Constant(0.0)
    problems = [
        ConvectionDiffusionProblem(a, diffusivity=1e-3 * (1 - b), initial=1.0, t=t),
        ConvectionDiffusionProblem(b, source=1.0),
    ]
    with pytest.raises(MPSError, match="diffusivity is negative"):
        MPSStepper(problems).run(2.0, progress=False)
    assert 0.99 < float(t) < 1.03 and mass(b) == pytest.approx(float(t))


@pytest.mark.parallel([1, 2])
def test_bad_lists_are_refused():
    mesh = fd.UnitIntervalMesh(4)
    a, b = unknown(mesh), unknown(mesh)

    def problem(u, **keywords):
        return ConvectionDiffusionProblem(u, diffusivity=1, **keywords)

    cases = {
        "empty": [],
        "another mesh": [problem(a), problem(unknown(fd.UnitIntervalMesh(4)))],
        "another degree": [problem(a), problem(unknown(mesh, 1))],
        "another clock": [problem(a, t=fd.Constant(0.0)), problem(b, t=fd.Constant(0.0))],
        "same u": [problem(a), problem(b), problem(a)],
        "weight or the storage": [problem(a, weight=1 + b), problem(b)],
        "is a Function": [problem(a), b],
    }
    for message, problems in cases.items():
        with pytest.raises(MPSError, match=message):
            MPSStepper(problems)
    with pytest.raises(MPSError, match="3 entries for 2 species"):
        MPSStepper([problem(a), problem(b)], bounds=[(0, 1)] * 3)
