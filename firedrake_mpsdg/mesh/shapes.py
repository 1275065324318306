"""The map from the reference cell to each cell."""

import functools

import numpy as np
from mpi4py import MPI

from .. import _firedrake
from .._types import Function
from ..element import Element

#: A mesh with more distinct coordinates of vertices within cells is not made of a few shapes.
_MOST_OFFSETS = 32
#: Making sizes equal may change them by this part of the smallest, which no result will show.
_MOST_CHANGE = 1e-12
#: A tabulated value this near a whole number is made whole, so that vertices keep their bits.
_WHOLE = 1e-14


class Shapes:
    """Each cell's map as a polynomial in the cell's own frame.

    On a mesh made of a few shapes, sizes that differ only by the rounding of the coordinates are
    made equal, so that equal cells get equal bits and can share their data.

    Parameters
    ----------
    coordinates
        The mesh's coordinate field.
    to_own
        For each cell, the frame that leads from Firedrake's to the cell's own.

    Attributes
    ----------
    origins, offsets : array [cell, component] and [cell, point, component]
        The points that fix each map, measured from the first.
    orders : array [frame, point]
        The number of each of those points in the cell's own frame.
    to_powers
        Takes values at them to `coefficients`.
    """

    def __init__(self, coordinates: Function, element: Element, to_own: np.ndarray) -> None:
        space = coordinates.function_space()
        mesh = space.mesh()
        self._comm = mesh.comm
        self.dim = dim = mesh.geometric_dimension
        self.degree = degree = int(np.max(space.ufl_element().degree()))
        self.continuous = space.ufl_element().sobolev_space.name in ("H1", "H2", "HInf")
        lattice = element.lattice(degree).in_cell
        self.orders = element.frames.orders(lattice)
        self.to_powers = np.linalg.inv(element.powers(lattice, degree))
        slopes = [element.powers(element.centre.in_cell, degree, o) for o in element.gradient]
        #: Where the linear power of each axis stands among the `coefficients`.
        self.linear = np.argmax(np.vstack(slopes), axis=1)
        table = _firedrake.tabulate(space, lattice)
        table = np.where(abs(table - table.round()) < _WHOLE, table.round(), table)
        nodal = coordinates.dat.data_ro_with_halos.reshape(-1, dim)[_firedrake.cell_nodes(space)]
        points = np.take_along_axis(table @ nodal, self.orders[to_own][:, :, None], axis=1)
        self.origins = points[:, 0].copy()
        self.offsets = points - points[:, :1]
        # Two offsets are differences of four coordinates, each of which has been rounded.
        rounding = 4 * np.spacing(np.max(abs(points), initial=0.0))
        #: Whether the whole mesh is made of a few shapes.
        self.repeat = mesh.comm.allreduce(self._equalise(rounding), op=MPI.LAND)

    def _equalise(self, rounding: float) -> bool:
        """Give one value to offsets that differ by `rounding`; say whether there are only a few."""
        if not self.offsets.size:
            return True
        # The first few cells of most meshes have too many already.
        some = np.sort(abs(self.offsets[:_MOST_OFFSETS]), axis=None)
        if np.count_nonzero(np.diff(some) > some.size * rounding) > _MOST_OFFSETS:
            return False
        values = np.unique(abs(self.offsets))
        where = np.searchsorted(values, abs(self.offsets))
        starts = np.diff(values, prepend=-np.inf) > rounding
        first = values[starts]
        last = values[np.roll(starts, -1)]
        smallest = first[1] if len(first) > 1 else 0.0
        if len(first) > _MOST_OFFSETS or (last - first).max() > _MOST_CHANGE * smallest:
            return False
        common = np.where(first == 0, 0.0, (first + last) / 2)[np.cumsum(starts) - 1]
        # Adding zero turns −0 into 0, which has other bits.
        self.offsets = np.sign(self.offsets) * common[where].reshape(self.offsets.shape) + 0.0
        return True

    @functools.cached_property
    def affine(self) -> bool:
        """Collective. Whether every cell's Jacobian is constant, but for rounding."""
        bends = np.delete(self.to_powers, [0, *self.linear], axis=0) @ self.offsets
        sizes = abs(self.offsets).max(axis=(1, 2), keepdims=True, initial=0)
        return self._comm.allreduce(bool((abs(bends) <= _MOST_CHANGE * sizes).all()), op=MPI.LAND)

    def coefficients(self, cells: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """The maps in `frames`, in `Element.powers`, as an array [component, cell, power]."""
        rows = cells[:, None] * np.intp(self.orders.shape[1]) + self.orders.take(frames, axis=0)
        offsets = self.offsets.reshape(-1, self.dim).take(rows, axis=0)
        series = np.ascontiguousarray(offsets.transpose(2, 0, 1)) @ self.to_powers.T
        series[:, :, 0] += self.origins.take(cells, axis=0).T
        return series

    def centres(self, cells: np.ndarray) -> np.ndarray:
        """The images of the reference centre, as an array [cell, component]."""
        return self.coefficients(cells, np.zeros_like(cells))[:, :, 0].T

    def tangents(self, cells: np.ndarray) -> np.ndarray:
        """The images of the reference axes at the centre, as an array [cell, axis, component]."""
        return self.coefficients(cells, np.zeros_like(cells))[:, :, self.linear].transpose(1, 2, 0)
