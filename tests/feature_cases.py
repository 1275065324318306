"""Small meshes of every cell, and measurements on them that use Firedrake alone."""

import itertools
import os

import firedrake as fd
import numpy as np
import pytest
from finat.point_set import PointSet
from gem.interpreter import evaluate
from mpi4py import MPI


def bent(mesh):
    """The unit square or cube with its inner vertices moved, so that no two cells are alike."""
    points = mesh.coordinates.dat.data.reshape(-1, mesh.geometric_dimension)
    points += 0.07 * np.sin(np.pi * points).prod(axis=1, keepdims=True)
    return mesh


MESHES = {
    "interval": lambda n=14: bent(fd.UnitIntervalMesh(n)),
    "triangle": lambda n=3: bent(fd.UnitSquareMesh(n, n, diagonal="crossed")),
    "quadrilateral": lambda n=3: bent(fd.UnitSquareMesh(n, n, quadrilateral=True)),
    "tetrahedron": lambda n=2: bent(fd.UnitCubeMesh(n, n, n)),
    "prism": lambda n=2: bent(fd.ExtrudedMesh(fd.UnitSquareMesh(n, n), n)),
    "hexahedron": lambda n=2: bent(fd.UnitCubeMesh(n, n, n, hexahedral=True)),
    "sphere": lambda n=1: fd.UnitIcosahedralSphereMesh(n),
}


def elements(*usual):
    """Run a test on these cells and degrees, or on all if MPSDG_EVERY_ELEMENT is set.

    Each pair compiles its own kernels, so the tests share the pairs among them.
    """
    every = list(itertools.product(MESHES, range(1, 5)))
    chosen = every if os.environ.get("MPSDG_EVERY_ELEMENT") else usual
    return pytest.mark.parametrize(("cell", "degree"), chosen)


def function(mesh, degree, variant=None):
    simplex = not mesh.extruded and mesh.ufl_cell().is_simplex
    space = fd.FunctionSpace(mesh, "DG" if simplex else "DQ", degree, variant=variant)
    return fd.Function(space, name="u")


def polynomial(x, degree):
    """Of full degree, with no symmetry, and positive on all the meshes."""
    return (1 + sum(x[k] * (k + 1) / 7 for k in range(len(x)))) ** degree + x[0] / 9


def jump(mesh):
    x = fd.SpatialCoordinate(mesh)
    return fd.conditional(polynomial(x, 1) > fd.Constant(1.1 + len(x) / 20), 1.0, 0.0)


def samples(u, divisions):
    """The values [owned cell, point] on a lattice with so many divisions of each edge."""
    mesh = u.function_space().mesh()
    element = u.function_space().finat_element
    dim = mesh.topological_dimension
    points = np.array(list(itertools.product(range(divisions + 1), repeat=dim)))
    base = mesh.ufl_cell().sub_cells[0] if mesh.extruded else mesh.ufl_cell()
    if base.is_simplex:
        points = points[points[:, : base.topological_dimension].sum(axis=1) <= divisions]
    (basis,) = element.basis_evaluation(0, PointSet(points / divisions)).values()
    table = evaluate([basis])[0].arr.reshape(len(points), -1).T
    node_map = u.function_space().cell_node_map()
    nodes = node_map.values
    if mesh.extruded:
        nodes = np.vstack([nodes + layer * node_map.offset for layer in range(mesh.layers - 1)])
    return u.dat.data_ro[nodes] @ table


def span(u, divisions):
    values = samples(u, divisions)
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    return u.comm.allreduce(low, MPI.MIN), u.comm.allreduce(high, MPI.MAX)


def integral(expression, degree):
    return fd.assemble(expression * fd.dx(degree=degree))
