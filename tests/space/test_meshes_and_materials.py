"""Accuracy and conservation off the uniform rectangle."""

import firedrake as fd
import numpy as np
import pytest
from general import MESHES, cellwise, hard_mesh
from support import eigenvalues, extremes, in_space_order, l2_error, mass, order, unknown

from demos.meshes import distorted, unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper, ddg_form

TENSOR = np.array([[1.0, 1.0], [1.0, 2.0]])


@pytest.mark.parametrize("kind", MESHES)
def test_a_linear_state_stays_as_it_is(kind):
    mesh = hard_mesh(kind)
    x, _ = fd.SpatialCoordinate(mesh)
    u, bcs = unknown(mesh), [Dirichlet(x, "on_boundary")]
    stepper = MPSStepper(ConvectionDiffusionProblem(u, diffusivity=TENSOR, bcs=bcs, initial=x))
    stepper.run(50 * stepper.dt)
    assert abs(u.dat.data_ro - unknown(mesh).interpolate(x).dat.data_ro).max() < 1e-13


def test_two_materials_keep_third_order_in_the_steady_state():
    sizes, errors = (8, 16, 32), []
    for cells in sizes:
        mesh = unit_mesh(cells)
        u, (x, _) = unknown(mesh), fd.SpatialCoordinate(mesh)
        a, wave = fd.conditional(x < 0.5, 1, 1000), fd.sin(2 * np.pi * x)
        problem = ConvectionDiffusionProblem(
            u, diffusivity=a, source=4 * np.pi**2 * wave, bcs=[Dirichlet(0, (1, 2))]
        )
        form = ddg_form(problem)
        matrix, load = fd.assemble(-fd.derivative(form, u)), fd.replace(form, {u: fd.zero()})
        fd.solve(matrix, u, fd.assemble(load))
        errors.append(l2_error(u, wave / a))
    assert errors[1] < 5e-4
    assert order(sizes[1:], errors[1:]) > 2.9


@pytest.mark.parametrize("given_as", ["conditional", "field"])
def test_a_jump_of_a_million_in_both_coefficients_keeps_third_order(given_as):
    """With A = M, sin(2πx)/A decays as one mode, and both it and its flux are continuous."""
    sizes, errors = (16, 32), []
    for cells in sizes:
        mesh = unit_mesh(cells, 1)
        u, (x,) = unknown(mesh), fd.SpatialCoordinate(mesh)
        a = fd.conditional(x < 0.5, 1, 1e6)
        wave = fd.sin(2 * np.pi * x) / a
        if given_as == "field":
            a = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(a)
        bcs = [Dirichlet(0, "on_boundary")]
        problem = ConvectionDiffusionProblem(u, diffusivity=a, weight=a, bcs=bcs, initial=wave)
        MPSStepper(problem).run(0.02)
        errors.append(l2_error(u, np.exp(-0.08 * np.pi**2) * wave))
    assert order(sizes, errors) > 2.8


@pytest.mark.parametrize("contrast", [3, 30, 1e6])
@pytest.mark.parametrize("kind", ["uniform", "distorted"])
def test_an_inclusion_that_cuts_through_cells_is_stable(kind, contrast):
    mesh = hard_mesh(kind, 8)
    x, y = fd.SpatialCoordinate(mesh)
    a = fd.conditional((x - 0.47) ** 2 + (y - 0.52) ** 2 < 0.09, 1, fd.Constant(1 / contrast))
    values = eigenvalues(ConvectionDiffusionProblem(unknown(mesh), diffusivity=a))
    assert values.real.max() < 1e-12 * abs(values).max()


def curved(cells):
    flat = unit_mesh(cells)
    x, y = fd.SpatialCoordinate(flat)
    bulge = 0.04 * fd.sin(2 * np.pi * x) * fd.sin(2 * np.pi * y)
    space = fd.VectorFunctionSpace(flat, "Q", 2)
    return fd.Mesh(fd.Function(space).interpolate(fd.as_vector([x + bulge, y + bulge])))


def terrain(cells):
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(cells), cells)
    x, z = mesh.coordinates.dat.data.T
    z += (1 - z) * 0.2 * np.sin(2 * np.pi * x)
    return mesh


def torus(cells):
    return fd.ExtrudedMesh(fd.PeriodicUnitIntervalMesh(cells), cells, periodic=True)


@pytest.mark.parametrize(
    ("make", "walls"),
    [(curved, "on_boundary"), (terrain, ("on_boundary", "top", "bottom")), (torus, None)],
)
def test_third_order_on_curved_terrain_following_and_periodic_meshes(make, walls):
    sizes, errors = (24, 48), []
    for cells in sizes:
        mesh, t = make(cells), fd.Constant(0.0)
        u, (x, y) = unknown(mesh), fd.SpatialCoordinate(mesh)
        exact = fd.exp(-0.2 * np.pi**2 * t) * fd.sin(2 * np.pi * (x + y))
        bcs = [Dirichlet(exact, walls)] if walls else []
        problem = ConvectionDiffusionProblem(
            u, diffusivity=0.01 * TENSOR, bcs=bcs, t=t, initial=exact
        )
        MPSStepper(problem).run(0.05)
        errors.append(l2_error(u, exact))
    assert order(sizes, errors) > 2.8


def patch(mesh, u=None, *, scale=1.0, offset=0.0, length=1.0, steps=40):
    """A limited and repaired run on a mesh of the unit square that is `length` units wide."""
    mesh.coordinates.dat.data[:] *= length
    u, (x, y) = u or unknown(mesh), fd.SpatialCoordinate(mesh) / fd.Constant(length)
    inside = fd.And(abs(x - 0.45) < 0.21, abs(y - 0.5) < 0.23)
    problem = ConvectionDiffusionProblem(
        u,
        diffusivity=length**2 * np.outer([0.96, 0.28], [0.96, 0.28]),
        flux=u * fd.Constant([length, 0.0]),
        bcs=[Dirichlet(offset, "on_boundary")],
        initial=fd.Constant(offset) + fd.Constant(scale) * fd.conditional(inside, 1, 0),
    )
    stepper = MPSStepper(problem)
    for _ in range(steps):
        stepper.advance()
    assert stepper.report.repaired_cells > 0
    return stepper, (in_space_order(unknown(mesh).interpolate(u)) - offset) / scale


@pytest.mark.parametrize(
    "units",
    [{"scale": 1e-12}, {"scale": 1e12}, {"offset": 300}, {"length": 1e-6}, {"length": 1e6}],
    ids=str,
)
def test_results_scale_with_the_units(units):
    (plain, expected), (stepper, found) = patch(distorted(8)), patch(distorted(8), **units)
    assert stepper.t == pytest.approx(plain.t, rel=1e-12)
    assert abs(found - expected).max() < 1e-9


@pytest.mark.parallel([2, 3])
def test_the_answer_does_not_depend_on_the_partition():
    alone, expected = patch(distorted(8, comm=fd.COMM_SELF))
    shared, found = patch(distorted(8))
    assert shared.t == alone.t
    assert abs(found - expected).max() < 1e-12


@pytest.mark.parallel(3)
def test_a_rank_may_have_no_cells():
    mesh, t = fd.UnitIntervalMesh(2), fd.Constant(0.0)
    u, (x,) = unknown(mesh), fd.SpatialCoordinate(mesh)
    bcs = [Dirichlet(x + t, "on_boundary")]
    problem = ConvectionDiffusionProblem(u, diffusivity=1, source=1, bcs=bcs, t=t, initial=x)
    MPSStepper(problem).run(0.1)
    assert l2_error(u, x + t) < 1e-13


@pytest.mark.parametrize("held_in", ["equispaced", "mixed"])
def test_u_may_be_another_variant_or_a_component(held_in):
    mesh = distorted(8)
    u = unknown(mesh, variant="equispaced")
    if held_in == "mixed":
        u = fd.Function(fd.FunctionSpace(mesh, "Q", 1) * unknown(mesh).function_space()).sub(1)
    assert abs(patch(mesh, u)[1] - patch(distorted(8))[1]).max() < 1e-12


def test_repair_moves_no_mass_through_a_barrier():
    """The fifth column of cells does not conduct. It and those beyond have room either way."""
    mesh, random = distorted(9), np.random.default_rng(0)
    u, (x, _) = unknown(mesh), fd.SpatialCoordinate(mesh)
    column = np.floor(9 * cellwise(mesh, 0).interpolate(x).dat.data_ro)
    a = cellwise(mesh, column != 4) * fd.Constant(np.diag([0.0, 1.0]))
    beyond = cellwise(mesh, column >= 4)
    u.interpolate(cellwise(mesh, np.where(column >= 4, 0.5, random.random(81) > 0.8)))
    before = mass(u, beyond)
    stepper = MPSStepper(ConvectionDiffusionProblem(u, diffusivity=a))
    stepper.run(100 * stepper.dt)
    assert stepper.report.repaired_cells > 0
    assert mass(u, beyond) == pytest.approx(before, rel=1e-13)


def test_solid_body_rotation():
    """LeVeque's bell, cone and slotted cylinder, as in Firedrake's DG advection demo."""
    mesh = unit_mesh(40)
    u, (x, y) = unknown(mesh), fd.SpatialCoordinate(mesh)
    bell, cone, cylinder = (
        fd.min_value(fd.sqrt((x - a) ** 2 + (y - b) ** 2) / 0.15, 1)
        for a, b in ((0.25, 0.5), (0.5, 0.25), (0.5, 0.75))
    )
    slot = fd.And(abs(x - 0.5) < 0.025, y < 0.85)
    initial = 2 + (1 + fd.cos(np.pi * bell)) / 4 - cone
    initial += fd.conditional(fd.And(cylinder < 1, fd.Not(slot)), 1, 0)
    flux, bcs = u * fd.as_vector([0.5 - y, x - 0.5]), [Dirichlet(1, "on_boundary")]
    problem = ConvectionDiffusionProblem(u, flux=flux, bcs=bcs, initial=initial)
    MPSStepper(problem, bounds=(1, 2)).run(2 * np.pi)
    low, high = extremes(u)
    assert low > 1 - 1e-13 and high < 2 + 1e-13
    assert l2_error(u, initial) / l2_error(0, initial) < 0.068
