"""Sorption, melting, soil water and a changing water content, against independent answers."""

import firedrake as fd
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf, erfc
from storage_cases import column, heated, latent, stored
from support import extremes, in_space_order, l2_error, order, unknown

from demos.meshes import unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper, Neumann, Outflow

#: The heat that Neumann's solution takes up by t = 0.1, for a latent heat of 10.
HEAT = 1.46032


def check_mass(problem, stepper):
    report = stepper.report
    assert abs(report.budget.imbalance) < 1e-12 * report.mass
    assert stored(problem) == pytest.approx(report.mass, rel=1e-12)


@pytest.mark.parametrize("scheme", ["ssprk33", "rkl2", "implicit", "auto"])
def test_freundlich_sorption_agrees_with_fine_finite_volumes(scheme):
    problem = column(fd.IntervalMesh(50, 10.0))
    stepper = MPSStepper(problem, scheme=scheme)
    stepper.run(1.57788e8)
    assert stepper.report.mass == pytest.approx(4.824, rel=5e-3)
    # The middle lies between these two nodes.
    assert in_space_order(problem.u)[74:76].mean() == pytest.approx(0.822, abs=0.01)
    assert stepper.bounds == (0, 1) and stepper.report.backend == "tuned"
    assert stepper.history.minimum.min() >= 0 and stepper.history.maximum.max() <= 1
    check_mass(problem, stepper)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("scheme", ["ssprk33", "implicit"])
def test_melting_takes_up_the_heat_of_neumanns_solution(scheme):
    problem = heated(fd.UnitIntervalMesh(40))
    stepper = MPSStepper(problem, scheme=scheme)
    stepper.run(0.1)
    assert stepper.report.mass == pytest.approx(HEAT, rel=0.03)
    low, high = extremes(problem.u)
    assert low >= -1e-15 and high <= 1 + 1e-15
    check_mass(problem, stepper)


def test_a_line_search_that_gets_nowhere_does_not_pass_for_a_solve():
    """The bends in the law stall it. Two-phase Neumann: the solid starts 0.2 below melting."""
    u = unknown(fd.UnitIntervalMesh(30))
    storage = u + 10 * fd.max_value(0, fd.min_value(1, (u - 0.195) / 0.01))
    problem = ConvectionDiffusionProblem(u, storage=storage, diffusivity=1, bcs=Dirichlet(1, 1))
    options = {"snes_linesearch_type": "bt"}
    stepper = MPSStepper(problem, scheme="implicit", solver_parameters=options)
    stepper.run(0.1, progress=False)

    def misfit(x):
        return np.exp(-x * x) * (0.8 / erf(x) - 0.2 / erfc(x)) - 10 * np.sqrt(np.pi) * x

    heat = 1.6 * np.sqrt(0.1 / np.pi) / erf(brentq(misfit, 0.01, 1))
    assert stepper.report.mass == pytest.approx(heat, rel=0.03)


def test_a_tanh_step_in_kelvin_melts_as_fast_in_as_few_steps():
    """UFL's own derivative of this law is NaN at most temperatures."""
    u = unknown(fd.UnitIntervalMesh(40))
    storage = 4e6 * (u + 5 * (1 + fd.tanh((u - 273.155) / 5e-4)))
    bcs = [Dirichlet(274.15, 1)]
    problem = ConvectionDiffusionProblem(
        u, storage=storage, diffusivity=4e6, bcs=bcs, initial=273.15
    )
    stepper = MPSStepper(problem, scheme="implicit")
    stepper.run(0.1)
    assert stepper.report.budget.boundaries[1] == pytest.approx(4e6 * HEAT, rel=0.02)
    assert stepper.report.steps < 500


@pytest.mark.parametrize(
    ("scheme", "swing"), [("ssprk33", 0.0), ("ssprk33", 0.3), ("implicit", 0.0)]
)
def test_a_wetting_column_keeps_its_concentration(scheme, swing):
    """With a swing, no stage's sum of fluxes is exactly the gain in water."""
    mesh, t = fd.UnitIntervalMesh(8), fd.Constant(0.0)
    (x,), u, swing = fd.SpatialCoordinate(mesh), unknown(mesh), fd.Constant(swing)
    water, gain = 1 + t + swing * fd.sin(t), 1 + swing * fd.cos(t)
    problem = ConvectionDiffusionProblem(
        u, storage=water * u, flux=gain * (1 - x) * u, bcs=[Dirichlet(1, 1)], t=t, initial=1
    )
    stepper = MPSStepper(problem, scheme=scheme, dt=0.02)
    stepper.run(1.0)
    assert abs(u.dat.data_ro - 1).max() < 1e-14
    assert stepper.report.mass == pytest.approx(float(water), rel=1e-14)
    check_mass(problem, stepper)


@pytest.mark.parametrize(("rate", "bounds"), [(1, (0, 1)), (-1, (1, None))])
def test_the_default_bounds_let_water_dilute_or_concentrate(rate, bounds):
    u, t = unknown(fd.UnitIntervalMesh(4)), fd.Constant(0.0)
    storage = fd.exp(fd.Constant(rate) * t) * u
    stepper = MPSStepper(ConvectionDiffusionProblem(u, storage=storage, t=t, initial=1), dt=0.1)
    stepper.run(1.0)
    assert stepper.bounds == bounds
    assert u.dat.data_ro == pytest.approx(np.exp(-rate), rel=1e-14)


def gardner(mesh, bcs, initial):
    """With x pointing down."""
    head = unknown(mesh)
    relative = fd.exp(fd.Constant(2.0) * head)
    flux = fd.Constant(1e-5) * relative
    return ConvectionDiffusionProblem(
        head, storage=0.05 + 0.35 * relative, flux=flux, diffusivity=flux, bcs=bcs, initial=initial
    )


@pytest.mark.parametrize("scheme", ["ssprk33", "implicit"])
def test_a_very_dry_soil_takes_up_the_water_of_the_linearised_equation(scheme):
    """The capacity varies by 5e8. In Gardner's soil, K obeys a linear equation."""
    speed, spread, t = 1e-5 / 0.35, 1e-5 / 0.7, 5e3
    problem = gardner(fd.IntervalMesh(20, 2.0), [Dirichlet(0, 1), Outflow(2)], -10)
    stepper = MPSStepper(problem, scheme=scheme)
    stepper.run(t)
    s = speed * np.sqrt(t / spread) / 2
    depth = 2 * s * s + (1 + 2 * s * s) * erf(s) + 2 * s * np.exp(-s * s) / np.sqrt(np.pi)
    assert stepper.report.budget.boundaries[1] == pytest.approx(0.35 * depth / 2, rel=5e-3)
    check_mass(problem, stepper)


def test_water_rises_into_a_soil_whose_head_has_no_lower_bound():
    """The closed top drains, so no level is a bound. The front must not dry out a node."""
    problem = gardner(fd.IntervalMesh(20, 2.0), [Dirichlet(0, 2)], -4)
    stepper = MPSStepper(problem, scheme="implicit")
    stepper.run(1e3)
    assert stepper.history.minimum.min() > -6
    stepper.run_to_steady_state()
    (x,) = fd.SpatialCoordinate(problem.u.function_space().mesh())
    assert l2_error(problem.u, x - 2) < 1e-3


def test_a_pond_saturates_a_soil_in_few_steps():
    """The water is by separate finite volumes on 800 cells. Newton's method must not cycle."""
    head = unknown(fd.UnitIntervalMesh(25))
    relative = fd.exp(3 * fd.min_value(head, 0))
    problem = ConvectionDiffusionProblem(
        head,
        storage=0.05 + 0.35 * relative + 1e-5 * head,
        flux=1e-5 * relative,
        diffusivity=1e-5 * relative,
        bcs=[Dirichlet(0.2, 1), Outflow(2)],
        initial=-2,
    )
    stepper = MPSStepper(problem, scheme="implicit")
    stepper.run(3000.0)
    budget = stepper.report.budget
    assert budget.now - budget.initial == pytest.approx(0.11569, rel=1e-3)
    assert stepper.report.steps < 150


def test_a_source_fills_a_sorbing_medium_from_zero():
    u = unknown(fd.UnitIntervalMesh(4))
    problem = ConvectionDiffusionProblem(u, storage=u / (1 + u), source=1)
    MPSStepper(problem, scheme="implicit").run(0.9)
    assert u.dat.data_ro == pytest.approx(9, rel=1e-12)


def test_a_closed_body_settles_at_the_temperature_that_holds_its_heat():
    """The edge of the warm part cuts a cell, whose latent heat a projection of u alone misses."""
    mesh = fd.UnitIntervalMesh(10)
    (x,) = fd.SpatialCoordinate(mesh)
    problem = heated(mesh, bcs=[], initial=fd.conditional(x < 0.35, 1, 0))
    stepper = MPSStepper(problem)
    assert stepper.report.mass == pytest.approx(0.35 * 11, rel=1e-6)
    stepper.run_to_steady_state()
    assert problem.u.dat.data_ro == pytest.approx(0.35 * 11 / 1001, rel=1e-5)


@pytest.mark.parametrize(("heavy", "pores"), [(200, 0), (1, 1e4)])
def test_what_b_holds_elsewhere_does_not_loosen_the_tolerance(heavy, pores):
    """Foam beside steel, and an aquifer whose pores hold far more than its head moves."""
    mesh = fd.UnitIntervalMesh(60)
    (x,), u = fd.SpatialCoordinate(mesh), unknown(mesh)
    factor = fd.conditional(x < 0.75, 1, fd.Constant(heavy))
    storage = factor * u + fd.Constant(pores) * (1 + x)
    problem = ConvectionDiffusionProblem(
        u, storage=storage, diffusivity=factor, bcs=[Dirichlet(1, 1)]
    )
    MPSStepper(problem, scheme="implicit").run(0.01)
    assert l2_error(u, 1 - fd.erf(5 * x)) < 1e-4


def test_a_linear_law_is_a_weight():
    """The limiter, the walls' weights and the repair all act, and must act alike."""
    mesh = fd.UnitIntervalMesh(12)
    (x,) = fd.SpatialCoordinate(mesh)
    results = []
    for name in ("weight", "storage"):
        u = unknown(mesh).interpolate(fd.conditional(x > 0.5, 1, 0))
        term = {name: (2 + x) * u if name == "storage" else 2 + x}
        bcs = [Dirichlet(1, 1), Neumann(0, 2)]
        stepper = MPSStepper(ConvectionDiffusionProblem(u, diffusivity=1, bcs=bcs, **term), dt=1e-4)
        stepper.run(0.01)
        assert stepper.report.limited_cells > 10
        results.append(u.dat.data_ro)
    assert abs(results[0] - results[1]).max() < 1e-3


@pytest.mark.parametrize(
    ("cell", "degree", "sizes"),
    [
        ("interval", 3, (4, 8)),
        ("triangle", 2, (4, 8)),
    ],
)
def test_a_smooth_law_keeps_the_order(cell, degree, sizes):
    """The solution touches both bounds, and b depends on x and t too."""
    errors = []
    for size in sizes:
        mesh, t = unit_mesh(size, cell=cell), fd.Constant(0.0)
        x, u, time = fd.SpatialCoordinate(mesh), unknown(mesh, degree), fd.variable(t)
        exact = (1 + fd.exp(-time) * np.prod([fd.cos(fd.pi * part) for part in x])) / 2

        def law(w, when, x=x):
            return (1 + x[0] * when) * w + w**3

        source = fd.diff(law(exact, time), time) - fd.div(fd.grad(exact))
        problem = ConvectionDiffusionProblem(
            u, storage=law(u, t), diffusivity=1, source=source, t=t, initial=exact
        )
        stepper = MPSStepper(problem, bounds=(0, 1), scheme="implicit", dt=0.005)
        stepper.run(0.05)
        errors.append(l2_error(u, exact))
        check_mass(problem, stepper)
    assert order(sizes, errors) > degree + 0.75


def test_assembly_gives_the_steps_of_the_tuned_path():
    results = []
    for backend in ("auto", "ufl"):
        problem = heated(fd.UnitIntervalMesh(8), lambda u: latent(u, start=0.3))
        stepper = MPSStepper(problem, backend=backend, dt=2e-4)
        stepper.run(0.01)
        results.append(problem.u.dat.data_ro)
    assert stepper.report.backend == "ufl"
    assert results[0].max() > 0.3 and abs(results[0] - results[1]).max() < 1e-10
