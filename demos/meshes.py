"""Hard meshes of the unit square and cube. Each is the same on any number of ranks."""

from typing import Any

import firedrake as fd
import numpy as np

#: For each cell, the dimension of its meshes.
CELLS = {
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "prism": 3,
    "hexahedron": 3,
}


def unit_mesh(cells: int, dim: int = 2, comm: Any = fd.COMM_WORLD, cell: str | None = None) -> Any:
    """A uniform mesh with `cells` cells along each axis. Prisms and hexahedra are extruded.

    `cell` is one of `CELLS`, and overrides `dim`. By default the cells are squares or cubes.
    """
    dim = CELLS[cell] if cell else dim
    if dim == 1:
        return fd.UnitIntervalMesh(cells, comm=comm)
    if cell == "tetrahedron":
        return fd.UnitCubeMesh(cells, cells, cells, comm=comm)
    quadrilateral = cell not in ("triangle", "prism")
    square = fd.UnitSquareMesh(cells, cells, quadrilateral=quadrilateral, comm=comm)
    return square if dim == 2 else fd.ExtrudedMesh(square, cells)


def distorted(
    cells: int,
    dim: int = 2,
    amount: float = 0.2,
    seed: int = 0,
    comm: Any = fd.COMM_WORLD,
    cell: str | None = None,
) -> Any:
    """Each vertex is moved at random by up to `amount` cell widths along each axis.

    Those on the boundary stay on it.
    """
    mesh = unit_mesh(cells, dim, comm, cell)
    dim = mesh.geometric_dimension
    points = mesh.coordinates.dat.data.reshape(-1, dim)
    index = np.rint(points * cells).astype(int)
    moves = np.random.default_rng(seed).uniform(-amount, amount, (*[cells + 1] * dim, dim))
    points += moves[tuple(index.T)] * (index % cells != 0) / cells
    return mesh


def kershaw(cells: int, comm: Any = fd.COMM_WORLD, cell: str | None = None) -> Any:
    """A mesh whose rows zigzag, after Kershaw. `cells` should be a multiple of 6."""
    mesh = unit_mesh(cells, 2, comm, cell)
    x, y = mesh.coordinates.dat.data.T
    low, high = (np.interp(y, [0, 0.5, 1], [0, middle, 1]) for middle in (0.15, 0.85))
    blend = np.interp(6 * x, [0, 1, 2, 4, 5, 6], [0, 0, 1, 0, 1, 1])
    y[:] = (1 - blend) * low + blend * high
    return mesh
