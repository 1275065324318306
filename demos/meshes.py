"""Hard meshes of the unit square and cube. Each is the same on any number of ranks."""

from typing import Any

import firedrake as fd
import numpy as np


def unit_mesh(cells: int, dim: int = 2, comm: Any = fd.COMM_WORLD) -> Any:
    """A uniform mesh with `cells` cells along each axis; in 3D it is extruded."""
    if dim == 1:
        return fd.UnitIntervalMesh(cells, comm=comm)
    square = fd.UnitSquareMesh(cells, cells, quadrilateral=True, comm=comm)
    return square if dim == 2 else fd.ExtrudedMesh(square, cells)


def distorted(
    cells: int, dim: int = 2, amount: float = 0.2, seed: int = 0, comm: Any = fd.COMM_WORLD
) -> Any:
    """Each vertex is moved at random by up to `amount` cell widths along each axis.

    Those on the boundary stay on it.
    """
    mesh = unit_mesh(cells, dim, comm)
    points = mesh.coordinates.dat.data.reshape(-1, dim)
    index = np.rint(points * cells).astype(int)
    moves = np.random.default_rng(seed).uniform(-amount, amount, (*[cells + 1] * dim, dim))
    points += moves[tuple(index.T)] * (index % cells != 0) / cells
    return mesh


def kershaw(cells: int, comm: Any = fd.COMM_WORLD) -> Any:
    """A mesh whose rows zigzag, after Kershaw. `cells` should be a multiple of 6."""
    mesh = unit_mesh(cells, 2, comm)
    x, y = mesh.coordinates.dat.data.T
    low, high = (np.interp(y, [0, 0.5, 1], [0, middle, 1]) for middle in (0.15, 0.85))
    blend = np.interp(6 * x, [0, 1, 2, 4, 5, 6], [0, 0, 1, 0, 1, 1])
    y[:] = (1 - blend) * low + blend * high
    return mesh
