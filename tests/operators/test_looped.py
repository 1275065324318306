"""The kernels that loop over their points, which all elements but the paper's have."""

import firedrake as fd
import numpy as np
import pytest
from backends import assert_same, operators
from support import unknown

from demos.meshes import distorted, unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, Robin
from firedrake_mpsdg.operators.tuned import operator as tuned
from firedrake_mpsdg.operators.tuned.kernel import Kernel


def nonlinear(mesh, degree, weighted=False):
    u, x = unknown(mesh, degree), fd.SpatialCoordinate(mesh)
    closed = mesh.geometric_dimension > mesh.topological_dimension
    return ConvectionDiffusionProblem(
        u,
        diffusivity=(1 + u**2) * fd.Constant(np.eye(len(x)) + 1),
        flux=u * x,
        weight=2 + x[0] ** 2 if weighted else 2,
        bcs=[] if closed else [Dirichlet(x[0] ** 2, 1)],
    )


def curved_triangles():
    flat = distorted(4, cell="triangle")
    x, y = fd.SpatialCoordinate(flat)
    bent = fd.as_vector([x + 0.1 * fd.sin(3 * y), y + 0.2 * x**2])
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(flat, "CG", 2)).interpolate(bent))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cell, cells, degree", [("triangle", 50, 2), ("tetrahedron", 3, 3)])
def test_simplices(cell, cells, degree):
    fast, reference = operators(nonlinear(distorted(cells, amount=0.1, cell=cell), degree))
    assert fast.mass.reference is not None
    assert_same(fast, reference)


@pytest.mark.parametrize(
    "make, degree",
    [(lambda: distorted(4), 4), (lambda: fd.UnitIcosahedralSphereMesh(1, degree=2), 2)],
    ids=["quadrilaterals", "sphere"],
)
def test_cells_that_are_not_affine(make, degree):
    assert_same(*operators(nonlinear(make(), degree, weighted=True)))


@pytest.mark.parametrize("gather", [True, False])
def test_both_ways_to_translate(gather, monkeypatch):
    monkeypatch.setattr(tuned, "cheapest_kernel", lambda *given: Kernel(*given, gather=gather))
    assert_same(*operators(nonlinear(curved_triangles(), 3)))


def test_a_wall_with_both_kinds_of_a_prisms_faces():
    mesh = unit_mesh(2, cell="prism")
    u, (x, _, z) = unknown(mesh, 1), fd.SpatialCoordinate(mesh)
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(1 + x * z)
    wall = Robin(field, 0.5, ("top", 2))
    assert_same(*operators(ConvectionDiffusionProblem(u, diffusivity=field, bcs=wall)))


@pytest.mark.parametrize("cell, slope", [("triangle", 0), ("interval", 0.2)])
def test_a_diffusivity_that_is_integrated_over_u(cell, slope):
    """With a slope, the integral has other nodal values at each point."""
    mesh = distorted(4, cell=cell)
    u, x = unknown(mesh, 1 if cell == "triangle" else 3), fd.SpatialCoordinate(mesh)
    melted = fd.conditional(u > 0.4 + slope * x[0], 1, 0)
    fast, reference = operators(ConvectionDiffusionProblem(u, diffusivity=melted))
    assert fast.space.kirchhoff.active
    assert_same(fast, reference)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_constant_stays_exactly_constant(cell):
    u = unknown(distorted(4, cell=cell), 4)
    fast, _ = operators(ConvectionDiffusionProblem(u, diffusivity=1 + u**2))
    y, out = fast.new_state(), fast.new_state()
    y.owned[:] = 0.7
    fast.stage(out, y, 0.0, 1.0)
    assert (out.owned == 0.7).all() and fast.extent.tolist() == [-0.7, 0.7]
