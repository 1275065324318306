"""`Function`s that are evaluated from tables of their basis, with no kernel of Firedrake's."""

import firedrake as fd
import numpy as np
import ufl

from .. import _firedrake
from .._types import Expr, FunctionSpace
from ..mesh.cells import Cells
from .geometry import Orders

#: Beyond so many basis functions times frames, the tables would take tens of megabytes.
_MOST_ENTRIES = 64 * 48
#: A tabulated value this near a whole number is made whole, so that nodes keep their bits.
_WHOLE = 1e-14
_PULLBACKS = (ufl.identity_pullback, ufl.contravariant_piola, ufl.covariant_piola)


def is_cellwise(field: Expr, cells: Cells) -> bool:
    """Whether `field` is a `Function` whose row c of unknowns is its value throughout cell c.

    One unknown a cell is not enough: the basis function may be a bubble or be scaled by the cell's
    map, and a symmetric tensor stores only some of its entries.
    """
    if not isinstance(field, fd.Function) or len(field.function_space()) > 1:
        return False
    element = field.ufl_element()
    if not element.pullback.is_identity:
        return False
    if type(element) in (fd.VectorElement, fd.TensorElement):
        element = element.sub_elements[0]
    return (
        _is_piecewise_constant(element)
        and field.function_space().node_set is cells.set
        and field.dat.cdim == np.prod(field.ufl_shape)
    )


def _is_piecewise_constant(element: fd.FiniteElementBase) -> bool:
    if type(element) is fd.TensorProductElement:
        return all(map(_is_piecewise_constant, element.factor_elements))
    return (
        type(element) is fd.FiniteElement
        and element.family() in ("Discontinuous Lagrange", "DQ")
        and element.degree() == 0
    )


class Basis:
    """The basis of a space in the frame of a site, before it is mapped to the cell.

    Attributes
    ----------
    nodes : array [cell, basis function]
    components
        How many unknowns each node has.
    """

    def __init__(self, cells: Cells, space: FunctionSpace) -> None:
        self._cells = cells
        self._space = space
        self._pullback = space.ufl_element().pullback
        self.nodes = np.ascontiguousarray(_firedrake.cell_nodes(space), dtype=np.int32)
        self.components = space.block_size
        self._tables: dict[tuple[bytes, int], np.ndarray] = {}

    def table(self, points: np.ndarray, entry: int, orders: Orders) -> tuple[np.ndarray, int]:
        """The factors [frame, point, basis function] of one entry, and the component they take.

        The frames lead from Firedrake's to the site's. `orders` is that of a derivative, of at most
        the first order.
        """
        if (key := (points.tobytes(), sum(orders))) not in self._tables:
            self._tables[key] = self._tabulate(points, sum(orders))
        table = self._tables[key][orders.index(1) if any(orders) else 0]
        return (table[..., 0], entry) if self._pullback.is_identity else (table[..., entry], 0)

    def _tabulate(self, points: np.ndarray, order: int) -> np.ndarray:
        """An array [axis of the derivative, frame, point, basis function, entry]."""
        frames = self._cells.frames
        orbit, numbers = frames.orbit(points)
        table = _firedrake.tabulate_mapped(self._space, orbit, order)
        table = np.where(abs(table - table.round()) < _WHOLE, table.round(), table)[:, numbers]
        if order:
            table = np.einsum("fba,bfpke->afpke", frames.matrices, table)
        if self._pullback.is_identity:
            return table
        if self._pullback == ufl.covariant_piola:
            turn = frames.matrices.swapaxes(1, 2)
        else:
            turn = np.linalg.inv(frames.matrices) * np.linalg.det(frames.matrices)[:, None, None]
        return np.einsum("fde,afpke->afpkd", turn.round(), table)


def basis_of(field: Expr, cells: Cells) -> Basis | None:
    """The basis of a `Function`, unless only Firedrake can evaluate it."""
    if not isinstance(field, fd.Function) or len(field.function_space()) > 1:
        return None
    space = field.function_space()
    element = space.ufl_element()
    mapped = not element.pullback.is_identity
    if (
        element.pullback not in _PULLBACKS
        or element.family() in ("Real", "Quadrature", "HDiv Trace")
        or _firedrake.viewed(field)
        or field.dat.dtype != np.float64
        or field.dat.cdim != (1 if mapped else np.prod(field.ufl_shape))
        or (mapped and (cells.is_surface or field.ufl_shape != (cells.dim,)))
    ):
        return None

    def make() -> Basis | None:
        entries = space.finat_element.space_dimension() // space.block_size * len(cells.frames.kind)
        plain = entries <= _MOST_ENTRIES and _firedrake.has_reference_basis(space)
        return Basis(cells, space) if plain else None

    return cells.cached(("basis", space), make)
