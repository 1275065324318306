"""Meshes as they come: Gmsh files, spheres and curved cells, on any number of ranks."""

import firedrake as fd
import numpy as np
import pytest
from support import extremes, in_space_order, l2_error, mass, order, public_mesh, unknown

from demos.meshes import distorted
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper

FILES = [("headland", 2), ("box", 1), ("t11_tria", 2), ("surfacesphere_bin", 2)]


def rough_run(mesh, degree, wall=None):
    """Twenty steps from stripes of 0 and 1 that ignore the cells, under a rank-one tensor."""
    points = np.vstack(mesh.comm.allgather(mesh.coordinates.dat.data_ro))
    u, dim = unknown(mesh, degree), mesh.geometric_dimension
    waves = fd.Constant(np.sqrt([401, 907, 211])[:dim] / np.ptp(points, axis=0))
    u.interpolate(fd.conditional(fd.sin(fd.dot(waves, fd.SpatialCoordinate(mesh)) + 1) > 0, 1, 0))
    # Means of such a polynomial lie in [0, 1], since the nodes have positive weights.
    b, before = np.array([1, 0.6, 0.3])[:dim], mass(u)
    bcs = [Dirichlet(1, wall)] if wall else []
    problem = ConvectionDiffusionProblem(u, diffusivity=np.outer(b, b), bcs=bcs)
    stepper = MPSStepper(problem, bounds=(0, 1))
    for _ in range(20):
        stepper.advance()
    least, most = extremes(u)
    gain = sum(stepper.report.budget.boundaries.values())
    assert least >= -1e-13 and most <= 1 + 1e-13 and stepper.report.limited_cells > 0
    assert mass(u) == pytest.approx(before + gain, rel=1e-12)
    return in_space_order(u)


@pytest.mark.parametrize(("name", "degree"), [*FILES, ("t11_tria", 3)])
def test_rough_data_keeps_its_bounds_and_its_mass(name, degree):
    rough_run(public_mesh(name), degree)


@pytest.mark.parallel(3)
@pytest.mark.parametrize(("name", "degree"), [*FILES, ("t11_tria", 3)])
def test_a_gmsh_file_gives_one_result_on_any_partition(name, degree):
    results = [rough_run(public_mesh(name, comm), degree) for comm in (fd.COMM_WORLD, fd.COMM_SELF)]
    np.testing.assert_allclose(*results, rtol=0, atol=1e-11)


@pytest.mark.parallel(3)
@pytest.mark.parametrize(("cell", "degree"), [("triangle", 3), ("tetrahedron", 1), ("prism", 2)])
def test_walls_give_one_result_on_any_partition(cell, degree):
    meshes = [distorted(3, comm=comm, cell=cell) for comm in (fd.COMM_WORLD, fd.COMM_SELF)]
    results = [rough_run(mesh, degree, wall=1) for mesh in meshes]
    np.testing.assert_allclose(*results, rtol=0, atol=1e-11)


@pytest.mark.parametrize("make", [fd.UnitIcosahedralSphereMesh, fd.UnitCubedSphereMesh])
@pytest.mark.parametrize(("diffusivity", "spin"), [(0.1, 0.0), (0.0, 1.0)])
def test_a_harmonic_decays_and_turns_on_a_sphere(make, diffusivity, spin):
    """x z has the eigenvalue −6, and turns about the z axis."""
    errors = []
    for level in (2, 3):
        mesh, t = make(level, degree=2), fd.Constant(0.0)
        place = fd.SpatialCoordinate(mesh)
        x, y, z = place / fd.sqrt(fd.dot(place, place))
        u, a, w = unknown(mesh), fd.Constant(diffusivity), fd.Constant(spin)
        exact = 1 + fd.exp(-6 * a * t) * (x * fd.cos(w * t) + y * fd.sin(w * t)) * z
        terms = {"diffusivity": a, "flux": u * w * fd.as_vector([-y, x, 0])}
        stepper = MPSStepper(ConvectionDiffusionProblem(u, initial=exact, t=t, **terms))
        stepper.run(0.5)
        errors.append(l2_error(u, exact))
        assert mass(u, degree=4 + (make is fd.UnitCubedSphereMesh)) == pytest.approx(
            stepper.report.budget.initial, rel=1e-12
        )
    assert errors[1] < 1e-3 and order([1, 2], errors) > 2.75


def test_curved_triangles_keep_the_order_of_cubics():
    """exp(−r²/4s)/s solves the heat equation, here in a rounded square."""
    errors = []
    for size in (4, 8):
        square = fd.RectangleMesh(size, size, 1, 1, originX=-1, originY=-1)
        x, y = fd.SpatialCoordinate(square)
        bent = fd.as_vector([x * fd.sqrt(1 - y**2 / 3), y * fd.sqrt(1 - x**2 / 3)])
        mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(square, "CG", 3)).interpolate(bent))
        u, t, x = unknown(mesh, 3), fd.Constant(0.1), fd.SpatialCoordinate(mesh)
        exact = fd.exp(-fd.dot(x, x) / (4 * t)) / t
        wall = Dirichlet(exact, "on_boundary")
        problem = ConvectionDiffusionProblem(u, diffusivity=1, bcs=wall, initial=exact, t=t)
        MPSStepper(problem).run(0.12)
        errors.append(l2_error(u, exact))
    assert order([1, 2], errors) > 3.75
