"""One problem with every kind of term. Its numbers are data, so all cases share their kernels."""

import firedrake as fd
import numpy as np
from support import unknown

from demos.meshes import distorted, kershaw, unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, Neumann, Outflow, Robin

MESHES = ("uniform", "distorted", "kershaw", "stretched", "graded")


def hard_mesh(kind, cells=6, seed=0, comm=fd.COMM_WORLD, cell=None):
    """Stretched cells have an aspect ratio of 1000; graded ones differ tenfold at x = 1/11.

    Kershaw's mesh is in 2D only.
    """
    if kind == "kershaw":
        return kershaw(cells, comm, cell)
    if kind == "distorted":
        return distorted(cells, seed=seed, comm=comm, cell=cell)
    mesh = unit_mesh(cells, comm=comm, cell=cell)
    x, y, *_ = mesh.coordinates.dat.data.T
    if kind == "stretched":
        y *= 1e-3
    if kind == "graded":
        x[:] = np.interp(x, [0, 0.5, 1], [0, 1 / 11, 1])
    return mesh


def cellwise(mesh, values):
    field = unknown(mesh, 0)
    field.dat.data[:] = values
    return field


def general_problem(
    mesh,
    *,
    degree=2,
    size=1.0,
    ratio=1.0,
    angle=0.0,
    turn=0.0,
    weight=1.0,
    speed=0.0,
    decay=0.0,
    transfer=0.0,
    inflow=0.0,
    levels=(0.0, 0.0),
):
    """A = size (b bᵀ + ratio I), with b at angle + turn (x + y/2); the flow is along x.

    `size` and `weight` may hold a value for each cell. In 3D, b rises out of the plane as it turns.
    """
    u, (x, y, *z) = unknown(mesh, degree), fd.SpatialCoordinate(mesh)
    phase = fd.Constant(angle) + fd.Constant(turn) * (x + y / 2)
    b = fd.as_vector([fd.cos(phase), fd.sin(phase), *[fd.sin(2 * phase) / 2 for _ in z]])
    tensor = fd.outer(b, b) + fd.Constant(ratio) * fd.Identity(len(b))
    return ConvectionDiffusionProblem(
        u,
        diffusivity=cellwise(mesh, size) * tensor,
        flux=u * fd.Constant(speed * np.eye(len(b))[0]),
        weight=cellwise(mesh, weight),
        source=-fd.Constant(decay) * u,
        bcs=[
            Dirichlet(levels[0], 1),
            Outflow(2),
            Robin(transfer, levels[1], 3),
            Neumann(inflow, 4),
        ],
    )
