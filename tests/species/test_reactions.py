"""Species that react, against exact solutions and SciPy's integrator."""

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import extremes, in_space_order, l2_error, mass, order, unknown

from firedrake_mpsdg import (
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSStepper,
    Neumann,
    Outflow,
)

TWO_PI = 2 * np.pi


def chain(cells, k1, k2, degree=2, comm=fd.COMM_WORLD):
    """A parent and its daughter on a ring. Each Fourier mode follows Bateman's solution."""
    mesh = fd.PeriodicUnitIntervalMesh(cells, comm=comm)
    (x,), t = fd.SpatialCoordinate(mesh), fd.Constant(0.0)
    a, b = unknown(mesh, degree), unknown(mesh, degree)
    shape = 1 + fd.exp(-0.01 * TWO_PI**2 * t) * fd.sin(TWO_PI * (x - t))
    parent = fd.exp(-k1 * t)
    exact = parent * shape, k1 / (k1 - k2) * (fd.exp(-k2 * t) - parent) * shape
    problems = [
        ConvectionDiffusionProblem(u, diffusivity=0.01, flux=u, source=source, t=t, initial=start)
        for u, source, start in ((a, -k1 * a, exact[0]), (b, k1 * a - k2 * b, 0.0))
    ]
    return problems, exact


@pytest.mark.parametrize("scheme", [None, "auto"])
def test_a_decay_chain_is_of_third_order(scheme):
    sizes, errors = (64, 128), []
    for cells in sizes:
        problems, exact = chain(cells, 1.0, 0.3)
        stepper = MPSStepper(problems, scheme=scheme)
        stepper.run(0.25, progress=False)
        errors.append([l2_error(p.u, e) for p, e in zip(problems, exact, strict=True)])
    assert (order(sizes, errors) > 2.8).all()
    assert [low for low, _ in stepper.bounds] == [0, 0]


@pytest.mark.parametrize("cells", [32, 128])
@pytest.mark.parametrize("k2", [0.3, 0.0])
def test_a_stiff_parent_takes_long_steps_and_leaves_nothing_negative(cells, k2):
    problems, exact = chain(cells, 1e6, k2)
    stepper = MPSStepper(problems, record_every=1)
    stepper.run(1.0, progress=False)
    assert stepper.report.steps <= 1000
    assert stepper.history.minimum.min() >= 0
    assert l2_error(problems[1].u, exact[1]) < 1.5 / cells**3
    assert mass(problems[0].u) < 1e-12
    if not k2:
        assert abs(stepper.history.mass.sum(axis=1) - 1).max() < 1e-12


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"scheme": "ssprk104"}, 2e-4),
        ({"scheme": "rkl2", "rtol": 1e-6}, 3e-4),
        ({"scheme": "implicit", "dt": 0.01}, 3e-4),
        ({"scheme": "implicit", "solver_parameters": {"pc_type": "mg"}}, 1e-3),
        ({"backend": "ufl"}, 2e-4),
    ],
    ids=str,
)
@pytest.mark.parallel([1, 2])
def test_every_scheme_and_backend_follows_the_chain(options, tolerance):
    problems, exact = chain(24, 1.0, 0.3)
    stepper = MPSStepper(problems, **options)
    stepper.run(0.25, progress=False)
    for problem, solution, report in zip(problems, exact, stepper.report, strict=True):
        assert l2_error(problem.u, solution) < tolerance
        assert abs(report.budget.imbalance) < 1e-12
        assert report.backend == options.get("backend", "tuned")


def robertson(a, b, c):
    return [-0.04 * a + 1e4 * b * c, 0.04 * a - b * (1e4 * c + 3e7 * b), 3e7 * b**2]


def predators(a, b):
    return [a * (2 - b), b * (a - 1)]


def binding(a, b, c):
    rate = 1e6 * a * b - 1e3 * c
    return [-rate, -rate, rate]


@pytest.mark.parametrize(
    ("rates", "start", "end", "conserved"),
    [
        (robertson, [1.0, 0.0, 0.0], 40.0, [[1, 1, 1]]),
        (binding, [1.0, 0.7, 0.0], 1.0, [[1, 0, 1], [0, 1, 1]]),
        (predators, [1.0, 0.5], 5.0, []),
        (lambda a, b: [30 * b, -30 * a], [1.0, 0.0], 1.0, []),
        (lambda a, b: [1e6 * b - 2e6 * a, 2e6 * a - 1e6 * b], [1.0, 0.0], 1.0, [[1, 1]]),
    ],
)
def test_a_stirred_reactor_follows_its_equations(rates, start, end, conserved):
    mesh = fd.UnitIntervalMesh(4)
    species = [unknown(mesh) for _ in start]
    problems = [
        ConvectionDiffusionProblem(u, diffusivity=1e-3, source=source, initial=value)
        for u, source, value in zip(species, rates(*species), start, strict=True)
    ]
    stepper = MPSStepper(problems)
    stepper.run(end, progress=False)
    exact = solve_ivp(lambda _, y: rates(*y), (0, end), start, "Radau", rtol=1e-10, atol=1e-14).y
    found = np.array([mass(u) for u in species])
    assert found == pytest.approx(exact[:, -1], rel=2e-3)
    assert stepper.report.steps < 3000
    for weights in conserved:
        assert abs(stepper.history.mass @ weights - np.dot(start, weights)).max() < 1e-12
    if exact.min() > -1e-9:
        assert all(low >= 0 for low, _ in stepper.bounds)


def annihilation(cell, degree, comm):
    """Two slabs that destroy one another at once. Their difference just diffuses."""
    quadrilateral = cell == "quadrilateral"
    mesh = fd.RectangleMesh(16, 2, 1.0, 0.125, quadrilateral=quadrilateral, comm=comm)
    x, _ = fd.SpatialCoordinate(mesh)
    a, b, c = (unknown(mesh, degree) for _ in range(3))
    left = fd.conditional(x < 0.5, 1.0, 0.0)
    rate = 1e6 * a * b
    problems = [
        ConvectionDiffusionProblem(u, diffusivity=1, source=source, initial=start)
        for u, source, start in ((a, -rate, left), (b, -rate, 1 - left), (c, rate, 0.0))
    ]
    return problems, x


@pytest.mark.parametrize(("cell", "degree"), [("quadrilateral", 2), ("triangle", 1)])
def test_a_fast_reaction_front_keeps_signs_and_sums(cell, degree):
    problems, x = annihilation(cell, degree, fd.COMM_WORLD)
    a, b, c = (problem.u for problem in problems)
    stepper = MPSStepper(problems)
    stepper.run(0.005, progress=False)
    difference = fd.erf((0.5 - x) / (2 * np.sqrt(0.005)))
    assert l2_error(a - b, difference) < 0.01 * np.sqrt(0.125)
    assert mass(c) == pytest.approx(0.125 * 2 * np.sqrt(0.005 / np.pi), rel=0.05)
    assert min(extremes(u)[0] for u in (a, b, c)) >= 0
    assert abs(mass(a) + mass(c) - 0.0625) < 1e-13 and abs(mass(a) - mass(b)) < 1e-13
    assert stepper.report.steps < 1000


@pytest.mark.parallel(3)
def test_species_are_the_same_on_any_ranks():
    results = []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        problems, _ = annihilation("quadrilateral", 2, comm)
        # The nearest steps of the default limiter amplify rounding at a jump.
        MPSStepper(problems, scheme="ssprk33", bounds_at="test_set").run(2e-6, progress=False)
        results.append([in_space_order(problem.u) for problem in problems])
    assert np.allclose(*results, rtol=0, atol=1e-12)


def test_the_product_of_a_sink_that_runs_dry_forms_only_where_there_is_a_supply():
    mesh = fd.IntervalMesh(50, 100.0)
    (x,) = fd.SpatialCoordinate(mesh)
    a, b = unknown(mesh), unknown(mesh)
    rate = fd.conditional(a > 0, 0.02, 0)
    walls = [Neumann(1.0, 1), Outflow(2)]
    problems = [
        ConvectionDiffusionProblem(a, diffusivity=0.5, flux=a, source=-rate, bcs=walls),
        ConvectionDiffusionProblem(b, source=rate),
    ]
    stepper = MPSStepper(problems)
    stepper.run(120.0, progress=False)
    first, second = (report.budget for report in stepper.report)
    assert abs(first.sources + second.sources) < 1e-12 * second.sources
    # A cell is crossed in a time of 2, and an explicit step is about a tenth of that.
    assert stepper.report[0].steps < 1000
    # The supply of 1 is used up within 50 of the inlet.
    assert mass(b * fd.conditional(x > 56, 1, 0)) < 1e-3 * mass(b)
    assert mass(b * fd.conditional(x < 2, 1, 0)) == pytest.approx(2 * 0.02 * 119.3, rel=0.01)


def test_a_steady_chain():
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    a, b = unknown(mesh), unknown(mesh)
    problems = [
        ConvectionDiffusionProblem(a, diffusivity=1, source=-4 * a, bcs=Dirichlet(1.0, 1)),
        ConvectionDiffusionProblem(b, diffusivity=1, source=4 * a, bcs=Dirichlet(0.0, 1)),
    ]
    outcomes = MPSStepper(problems).run_to_steady_state()
    exact = fd.cosh(2 * (1 - x)) / np.cosh(2)
    assert len(outcomes) == 2
    assert l2_error(a, exact) < 2e-5 and l2_error(b, 1 - exact) < 2e-5
