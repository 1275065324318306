import firedrake as fd
import numpy as np
import pytest

from firedrake_mpsdg import MPSError
from firedrake_mpsdg.mesh.cells import Cells
from firedrake_mpsdg.mesh.nodal import NodalValues
from firedrake_mpsdg.run.points import Points


def read(mesh, degree, expression, points):
    cells = Cells(mesh, degree)
    u = fd.Function(cells.space).interpolate(expression)
    named = {str(k): tuple(point) for k, point in enumerate(points)}
    return Points(cells, named)(NodalValues(cells.space, cells).read(u))


def distorted(mesh):
    """The unit square or cube, with its inner vertices moved by up to a quarter of a cell."""
    x = mesh.coordinates.dat.data
    inner = ((x > 1e-9) & (x < 1 - 1e-9)).all(axis=1, keepdims=True)
    x += inner * np.sin(97 * x + 61 * np.roll(x, 1, axis=1) ** 2) / 16
    return mesh


MESHES = {
    "quadrilaterals": (3, lambda: distorted(fd.UnitSquareMesh(4, 4, quadrilateral=True))),
    "triangles": (4, lambda: distorted(fd.UnitSquareMesh(4, 4))),
    "tetrahedra": (1, lambda: distorted(fd.UnitCubeMesh(4, 4, 4))),
    "hexahedra": (2, lambda: distorted(fd.UnitCubeMesh(4, 4, 4, hexahedral=True))),
    "prisms": (2, lambda: fd.ExtrudedMesh(distorted(fd.UnitSquareMesh(4, 4)), 3)),
    "periodic": (2, lambda: fd.PeriodicUnitSquareMesh(4, 4, quadrilateral=True)),
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", MESHES)
def test_a_polynomial_is_read_exactly(name):
    degree, make = MESHES[name]
    mesh = make()
    dim = mesh.geometric_dimension
    slope = np.array([1.0, -2.0, 0.7][:dim])
    points = np.vstack([np.random.default_rng(0).random((40, dim)), np.eye(dim), np.zeros(dim)])
    polynomial = fd.dot(fd.as_vector(slope), fd.SpatialCoordinate(mesh)) ** degree
    values = read(mesh, degree, polynomial, points)
    assert values == pytest.approx((points @ slope) ** degree, abs=1e-9)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("origin", [0, 5e6 + 0.1])
def test_cells_that_meet_give_their_mean(origin):
    mesh = fd.RectangleMesh(2, 2, 0.6, 0.6, quadrilateral=True)
    mesh.coordinates.dat.data[:] += origin
    x, y = fd.SpatialCoordinate(mesh)
    steps = fd.conditional(x > origin + 0.3, 3, 1) * fd.conditional(y > origin + 0.3, 7, 1)
    points = origin + np.array([(0.1 + 0.2, 0.3), (0.3, 0.1), (0.6, 0.3), (0.3001, 0.1)])
    assert read(mesh, 1, steps, points) == pytest.approx([8, 2, 12, 3], abs=1e-13)


@pytest.mark.parallel([1, 2])
def test_a_point_of_the_true_sphere_takes_the_value_at_its_foot():
    mesh = fd.UnitIcosahedralSphereMesh(2)
    points = np.random.default_rng(0).normal(size=(30, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    height = fd.SpatialCoordinate(mesh)[2]
    # The cells lie up to 0.018 inside the sphere.
    assert read(mesh, 1, height, points) == pytest.approx(points[:, 2], abs=0.018)
    with pytest.raises(MPSError, match="outside the mesh"):
        read(mesh, 1, height, [(0, 0, 1.2)])


def test_a_point_beyond_the_edge_of_a_surface_is_refused():
    flat = fd.UnitSquareMesh(2, 2)
    x, y = fd.SpatialCoordinate(flat)
    space = fd.VectorFunctionSpace(flat, "CG", 1, dim=3)
    mesh = fd.Mesh(fd.Function(space).interpolate(fd.as_vector([x, y, x])))
    x = fd.SpatialCoordinate(mesh)[0]
    assert read(mesh, 1, x, [(0.29, 0.4, 0.31)]) == pytest.approx(0.3)
    with pytest.raises(MPSError, match="outside the mesh"):
        read(mesh, 1, x, [(0.3, 1.01, 0.3)])
