"""What many tests need. Everything here measures through Firedrake, not through the package."""

import os
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

from firedrake_mpsdg import DDG, ddg_form
from firedrake_mpsdg.species.values import JointWindow

ROOT = Path(__file__).parent.parent
MESHES = Path(os.environ.get("MPSDG_TEST_MESHES", ROOT.parent / "shared" / "meshes"))


def public_mesh(name, comm=fd.COMM_WORLD):
    """A Gmsh file from deal.II's or Firedrake's tests. These are not part of the project."""
    path = MESHES / f"{name}.msh"
    if not path.exists():
        pytest.skip(f"{name}.msh is not here; set MPSDG_TEST_MESHES to a folder that has it")
    # Unless it is told otherwise, Firedrake drops the third coordinate of a surface.
    return fd.Mesh(str(path), comm=comm, **({"dim": 3} if name.startswith("surface") else {}))


def unknown(mesh, degree=2, **keywords):
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    return fd.Function(fd.FunctionSpace(mesh, family, degree, **keywords), name="u")


def degree_of(u):
    return int(np.max(u.ufl_element().degree()))


def mass(u, weight=1, degree=5):
    return fd.assemble(weight * u * fd.dx(degree=degree))


def l2_error(u, exact):
    return np.sqrt(fd.assemble((u - exact) ** 2 * fd.dx(degree=10)))


def order(sizes, errors):
    """The fitted rate at which `errors` fall as the cell counts or step counts `sizes` grow."""
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def extremes(u):
    """The range of u over its nodes and over the equispaced points that VTK shows."""
    mesh = u.function_space().mesh()
    shown = unknown(mesh, degree_of(u), variant="equispaced").interpolate(u)
    values = np.concatenate([u.dat.data_ro, shown.dat.data_ro])
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    return mesh.comm.allreduce(low, MPI.MIN), mesh.comm.allreduce(high, MPI.MAX)


def in_space_order(u):
    """All of u's values, sorted by position, so that different partitions can be compared."""
    mesh = u.function_space().mesh()
    space = fd.VectorFunctionSpace(mesh, u.ufl_element())
    points = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    rows = np.column_stack([points.reshape(-1, mesh.geometric_dimension), u.dat.data_ro])
    rows = np.vstack(mesh.comm.allgather(rows))
    key = rows[:, :-1] @ np.sqrt([1, 2, 3])[: mesh.geometric_dimension]
    return rows[np.argsort(key), -1]


def eigenvalues(problem, method=None):
    """The whole spectrum of the bare operator M⁻¹ F'(u), on one rank."""
    u = problem.u
    v, w = fd.TestFunction(u.function_space()), fd.TrialFunction(u.function_space())
    forms = (
        fd.derivative(ddg_form(problem, method or DDG()), u),
        problem.weight * w * v * fd.dx(degree=5),
    )
    jacobian, masses = (
        fd.assemble(form).petscmat.convert("dense").getDenseArray() for form in forms
    )
    return np.linalg.eigvals(np.linalg.solve(masses, jacobian))


def ready_for(evolution):
    """The evolution's species, prepared for the instant of its state."""
    state = evolution.state
    window = JointWindow(state.t, state.extents, (state.t,))
    return evolution.mixture.prepare(state, evolution.ledger, window)


def cell_means(u, parts=1):
    """The means of u over equal `parts` of each cell of an interval mesh, from left to right."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    points = (np.arange(1, 2 * parts, 2)[:, None] + nodes) / parts - 1
    averages = weights / 2 @ (points[..., None] ** np.arange(3))
    from_nodes = averages @ np.linalg.inv(nodes[:, None] ** np.arange(3))
    return (in_space_order(u).reshape(-1, 3) @ from_nodes.T).ravel()
