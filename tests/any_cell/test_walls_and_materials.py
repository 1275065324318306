"""Walls, melting, materials, narrow data and steep weights, on simplices and at high degree."""

import firedrake as fd
import numpy as np
import pytest
from scipy.special import erfcx
from support import extremes, l2_error, mass, order, unknown

from demos.meshes import unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper, Neumann, Robin

ELEMENTS = [("triangle", 2), ("triangle", 3), ("quadrilateral", 3)]
#: What has entered ice of latent heat 10 by t = 0.1, in Stefan's similarity solution.
STEFAN = 1.46032


def heat(u, t_end, **coefficients):
    """∫ u after a run with default options, which must have kept its bounds and its budget."""
    stepper = MPSStepper(ConvectionDiffusionProblem(u, **coefficients))
    stepper.run(t_end)
    (low, high), (least, most) = stepper.bounds, extremes(u)
    assert low == 0 and least >= -1e-13 * most and most <= (high or np.inf) * (1 + 1e-13)
    budget, found = stepper.report.budget, mass(u)
    assert found == pytest.approx(budget.sources + sum(budget.boundaries.values()), rel=1e-12)
    return found


def strip(cell, cells):
    """One row of squares along the unit interval."""
    return fd.RectangleMesh(cells, 1, 1.0, 1 / cells, quadrilateral=cell == "quadrilateral")


def half_space(t, diffusivity=1.0):
    return 2 * np.sqrt(diffusivity * t / np.pi)


@pytest.mark.parametrize(("cell", "degree"), ELEMENTS)
def test_a_heated_wall(cell, degree):
    found = heat(unknown(strip(cell, 25), degree), 0.01, diffusivity=1, bcs=Dirichlet(1, 1))
    assert 25 * found == pytest.approx(half_space(0.01), rel=1e-3)


@pytest.mark.parametrize("transfer", [5, 30, 5000])
def test_a_robin_wall(transfer):
    found = heat(unknown(strip("triangle", 25)), 0.01, diffusivity=1, bcs=Robin(transfer, 1, 1))
    wanted = half_space(0.01) + (erfcx(transfer * 0.1) - 1) / transfer
    assert 25 * found == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize(("cell", "degree"), ELEMENTS)
def test_a_hot_strip_under_strong_anisotropy(cell, degree):
    """Integrating along the wall leaves the 1D problem with A₁₁."""
    mesh, b = unit_mesh(10, cell=cell), [np.cos(0.5), np.sin(0.5)]
    tensor = 0.999 * np.outer(b, b) + 1e-3 * np.eye(2)
    wall = Dirichlet(fd.conditional(abs(fd.SpatialCoordinate(mesh)[1] - 0.3) < 0.1, 1, 0), 1)
    found = heat(unknown(mesh, degree), 0.03, diffusivity=tensor, bcs=wall)
    assert found == pytest.approx(0.2 * half_space(0.03, tensor[0, 0]), rel=0.01)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_warm_wall_melts_ice_on_triangles(degree):
    """Of 40 cells along the unit interval, the front reaches only the first six."""
    u = unknown(fd.RectangleMesh(8, 1, 0.2, 0.025), degree)
    found = heat(u, 0.1, diffusivity=fd.conditional(u > 10, 1, 0), bcs=Dirichlet(11, 1))
    assert 40 * found == pytest.approx(STEFAN, rel=0.05)


@pytest.mark.parametrize(("cell", "degree"), ELEMENTS)
def test_the_steady_state_of_two_materials(cell, degree):
    sizes, errors = [8, 16], []
    for size in sizes:
        u = unknown(mesh := unit_mesh(size, cell=cell), degree)
        x, _ = fd.SpatialCoordinate(mesh)
        a, wave = fd.conditional(x < 0.5, 1, 1000), fd.sin(2 * np.pi * x)
        terms = {"diffusivity": a, "source": 4 * np.pi**2 * wave, "bcs": Dirichlet(0, (1, 2))}
        MPSStepper(ConvectionDiffusionProblem(u, **terms)).run_to_steady_state()
        errors.append(l2_error(u, wave / a))
    assert errors[1] < 5e-4 and order(sizes, errors) > degree + 0.75


def bell(coordinates, centre, width=0.005):
    """A normal density."""
    square = sum((x - fd.Constant(at)) ** 2 for x, at in zip(coordinates, centre, strict=False))
    return fd.exp(-square / (2 * width**2)) / (np.sqrt(2 * np.pi) * width) ** len(coordinates)


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 3), ("tetrahedron", 1), ("prism", 2)])
def test_a_narrow_source_and_a_narrow_inflow_deliver_their_mass(cell, degree):
    centre = (0.5, 0.63, 0.3)
    u = unknown(mesh := unit_mesh(2, cell=cell), degree)
    x = list(fd.SpatialCoordinate(mesh))
    walls = [Neumann(2 * bell(x[1:], centre), 1)]
    if mesh.extruded:
        walls.append(Neumann(4 * bell(x[:2], centre), "top"))
    found = heat(u, 0.01, diffusivity=1, source=bell(x, centre), bcs=walls)
    assert found == pytest.approx(0.07 if mesh.extruded else 0.03, rel=1e-4)


@pytest.mark.parametrize(("cell", "degree"), ELEMENTS)
def test_a_small_disc_of_source_is_found_wherever_it_lies(cell, degree):
    mesh = unit_mesh(2, cell=cell)
    for centre in [(0.166, 0.089), (0.25, 0.74), (0.506, 0.24)]:
        x = fd.SpatialCoordinate(mesh) - fd.Constant(centre)
        source = fd.conditional(fd.dot(x, x) < 0.02**2, 1, 0)
        found = heat(unknown(mesh, degree), 1e-3, diffusivity=1, source=source)
        assert found == pytest.approx(1e-3 * np.pi * 0.02**2, rel=1e-4)


@pytest.mark.parametrize("scheme", ["ssprk33", "rkl2", "implicit"])
def test_a_weight_so_steep_that_a_basis_function_has_a_negative_integral(scheme):
    """With M = A = exp(c x), a mode exp(−c x/2) sin(π x) decays at the rate π² + c²/4."""
    u, t, c = unknown(mesh := unit_mesh(6, cell="triangle"), 3), fd.Constant(0.0), 24
    x, _ = fd.SpatialCoordinate(mesh)
    weight = fd.exp(c * x)
    assert fd.assemble(weight * fd.TestFunction(u.function_space()) * fd.dx).dat.data_ro.min() < 0
    exact = fd.exp(-c * x / 2 - (np.pi**2 + c**2 / 4) * t) * fd.sin(np.pi * x)
    terms = {"weight": weight, "diffusivity": weight, "bcs": Dirichlet(0, (1, 2))}
    MPSStepper(ConvectionDiffusionProblem(u, initial=exact, t=t, **terms), scheme=scheme).run(0.005)
    error, size = (fd.assemble(weight * w**2 * fd.dx(degree=10)) for w in (u - exact, exact))
    assert np.sqrt(error / size) < 0.01 and extremes(u)[0] > -1e-15
