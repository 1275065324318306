"""The limiter, the form, transfers and Fokker–Planck on other cells and degrees than DQ2."""

import firedrake as fd
import numpy as np
import pytest
from feature_cases import MESHES, elements, function, integral, jump, polynomial, samples, span

from firedrake_mpsdg import (
    DDG,
    ConvectionDiffusionProblem,
    Dirichlet,
    FokkerPlanckProblem,
    MPSError,
    MPSStepper,
    ScalingLimiter,
    ddg_form,
    transfer,
)

#: Sampling sums a cell's unknowns in another order than the limiter does.
ROUNDING = 1e-13


def rough(mesh, degree, variant=None):
    """Its means lie within (0, 1), and most cells leave that range."""
    u = function(mesh, degree, variant)
    random = np.random.default_rng(mesh.comm.rank)
    u.dat.data[:] = random.uniform(-0.1, 1.1, u.dat.data.shape)
    return u


def cell_integrals(u, degree):
    cells = fd.TestFunction(function(u.function_space().mesh(), 0).function_space())
    return fd.assemble(u * cells * fd.dx(degree=degree)).dat.data_ro.copy()


@elements(("triangle", 3), ("tetrahedron", 2), ("prism", 1), ("quadrilateral", 4))
def test_the_scaling_limiter_scales_just_enough_everywhere(cell, degree):
    mesh = MESHES[cell]()
    u = rough(mesh, degree)
    u.dat.data[:] = 0.1 + 0.8 * u.dat.data_ro
    divisions = 24 if mesh.topological_dimension == 3 else 96
    before = samples(u, divisions)
    masses = cell_integrals(u, 2 * degree)
    ScalingLimiter(u.function_space(), (0, 1), bounds_at="everywhere").apply(u)
    after = samples(u, divisions)
    assert after.min() > -ROUNDING and after.max() < 1 + ROUNDING
    assert cell_integrals(u, 2 * degree) == pytest.approx(masses, rel=1e-13)
    scaled = abs(after - before).max(axis=1) > ROUNDING
    gaps = np.minimum(after.min(axis=1), 1 - after.max(axis=1))
    assert scaled.any() and gaps[scaled].max() < 0.03
    # Scaling keeps the shape.
    for old, new in zip(before, after, strict=True):
        assert np.corrcoef(old, new)[0, 1] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("variant", [None, "equispaced", "gll", "integral"])
@elements(("triangle", 3))
def test_the_scaling_limiter_takes_any_variant(cell, degree, variant):
    mesh = MESHES[cell]()
    u = function(mesh, degree, variant)
    problem = ConvectionDiffusionProblem(u, initial=jump(mesh))
    low, high = span(u, 12)
    assert low < -0.01 or high > 1.01
    mass = integral(u, 2 * degree)
    ScalingLimiter(problem.u.function_space(), (0, 1)).apply(u)
    low, high = span(u, degree)
    assert low > -ROUNDING and high < 1 + ROUNDING
    assert integral(u, 2 * degree) == pytest.approx(mass, rel=1e-13)


@pytest.mark.parametrize("bounds_at", ["test_set", "nodes", "everywhere"])
@elements(("triangle", 3))
def test_steps_keep_the_bounds_where_they_are_asked_for(cell, degree, bounds_at):
    mesh = MESHES[cell]()
    u = function(mesh, degree)
    problem = ConvectionDiffusionProblem(u, diffusivity=fd.Constant(0.01), initial=jump(mesh))
    mass = integral(u, 2 * degree)
    stepper = MPSStepper(problem, bounds_at=bounds_at)
    for _ in range(3):
        stepper.advance()
        low, high = span(u, 24 if bounds_at == "everywhere" else degree)
        assert low > -ROUNDING and high < 1 + ROUNDING
    assert stepper.report.limited_cells > 0
    assert integral(u, 2 * degree) == pytest.approx(mass, rel=1e-13)


def test_the_form_is_exact_for_a_polynomial():
    mesh = MESHES["triangle"]()
    u = function(mesh, 3, "integral")
    exact = polynomial(fd.SpatialCoordinate(mesh), 3)
    tensor, wind = fd.Constant([[2.0, 1.0], [1.0, 1.0]]), fd.Constant([1.0, -2.0])
    problem = ConvectionDiffusionProblem(
        u, diffusivity=tensor, flux=u * wind, bcs=Dirichlet(exact, "on_boundary"), initial=exact
    )
    rate = fd.div(tensor * fd.grad(exact) - exact * wind)
    wanted = fd.assemble(rate * fd.TestFunction(u.function_space()) * fd.dx).dat.data_ro
    found = fd.assemble(ddg_form(problem)).dat.data_ro
    assert found == pytest.approx(wanted, abs=1e-10)


@pytest.mark.parallel([1, 2])
def test_transfer_keeps_a_polynomial_between_cells_and_degrees():
    source = function(MESHES["triangle"](), 3)
    source.interpolate(polynomial(fd.SpatialCoordinate(source.function_space().mesh()), 3))
    target = function(MESHES["quadrilateral"](4), 4, "equispaced")
    transfer(source, target, bounds=(0, None))
    exact = polynomial(fd.SpatialCoordinate(target.function_space().mesh()), 3)
    assert integral((target - exact) ** 2, 8) < 1e-24


@pytest.mark.parametrize(
    ("make", "degree"),
    [(lambda: fd.UnitSquareMesh(1, 2), 3), (lambda: fd.UnitCubeMesh(1, 1, 1), 2)],
)
def test_transfer_to_a_coarser_mesh_and_a_lower_degree_is_the_projection(make, degree):
    coarse, fine = fd.MeshHierarchy(make(), 1)
    source = rough(fine, degree)
    target = transfer(source, function(coarse, 1), bounds=(-9, 9))
    for weigh in (lambda x: 1, lambda x: x[0]):
        old, new = (
            integral(u * weigh(fd.SpatialCoordinate(mesh)), degree + 3)
            for u, mesh in ((source, fine), (target, coarse))
        )
        assert new == pytest.approx(old, rel=1e-12, abs=1e-14)


@pytest.mark.parallel([1, 2])
def test_transfer_on_a_sphere():
    fine = fd.UnitIcosahedralSphereMesh(2, degree=2)
    source = function(fine, 3).interpolate(polynomial(fd.SpatialCoordinate(fine), 3))
    target = function(fd.UnitCubedSphereMesh(2, degree=2), 4)
    transfer(source, target)
    exact = polynomial(fd.SpatialCoordinate(target.function_space().mesh()), 3)
    assert integral(target, 8) == pytest.approx(integral(source, 6), rel=1e-13)
    # The two meshes lie within 1e-3 of the sphere.
    assert integral((target - exact) ** 2, 8) ** 0.5 < 3e-3
    with pytest.raises(MPSError, match="differ in dimension"):
        transfer(source, function(MESHES["tetrahedron"](), 2))


@elements(("triangle", 3))
def test_fokker_planck_keeps_the_mass_and_the_equilibrium(cell, degree):
    mesh = MESHES[cell]()
    x = fd.SpatialCoordinate(mesh)
    depth = fd.Constant(3.0)
    potential = depth * (x[0] - 0.4) ** 2
    rho = function(mesh, degree)
    problem = FokkerPlanckProblem(rho, potential, initial=fd.exp(-potential))
    stepper = MPSStepper(problem, bounds=(0, None))
    stepper.advance()
    assert problem.u.dat.data_ro == pytest.approx(1, abs=1e-12)
    rho.interpolate(jump(mesh))
    mass = integral(rho, 2 * degree)
    for value in (3.0, 12.0):
        depth.assign(value)
        stepper.advance()
        assert integral(rho, 2 * degree) == pytest.approx(mass, rel=1e-12)
        assert stepper.report.mass == pytest.approx(mass, rel=1e-12)
        assert span(rho, degree)[0] > -ROUNDING


def test_fokker_planck_follows_the_ornstein_uhlenbeck_process():
    mesh = fd.RectangleMesh(12, 1, 6.0, 1.0, originX=-6.0)
    x, _ = fd.SpatialCoordinate(mesh)
    t = fd.Constant(0.0)
    variance = 1 - fd.exp(-2 * t) / 2
    exact = fd.exp(-((x - fd.exp(-t)) ** 2) / (2 * variance)) / fd.sqrt(2 * np.pi * variance)
    rho = function(mesh, 3)
    MPSStepper(FokkerPlanckProblem(rho, x**2 / 2, t=t, initial=exact)).run(0.2)
    assert integral((rho - exact) ** 2, 10) ** 0.5 < 1e-3


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("theorems cover only quadratics", {"prove": True}),
        ("gamma=0.1 belongs to the paper's test sets", {"method": DDG(gamma=0.1)}),
        ("lobatto_points=4 belongs", {"method": DDG(lobatto_points=4)}),
        ("quadrature='lobatto' belongs", {"method": DDG(quadrature="lobatto")}),
    ],
)
@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("interval", 3)])
def test_what_belongs_to_the_theorems_is_refused(cell, degree, words, options):
    u = function(MESHES[cell](), degree)
    problem = ConvectionDiffusionProblem(u, diffusivity=1)
    with pytest.raises(MPSError, match=words):
        MPSStepper(problem, **options)
    if "method" in options:
        with pytest.raises(MPSError, match=words):
            ddg_form(problem, options["method"])
    with pytest.raises(MPSError, match="test sets"):
        ScalingLimiter(u.function_space(), (0, 1), gamma=0.1)
