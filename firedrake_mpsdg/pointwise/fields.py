"""The values of `Function`s at reference points of each cell, as Firedrake evaluates them."""

import contextlib
from collections.abc import Callable, Iterable, Iterator

import firedrake as fd
import numpy as np
import ufl

from .. import _firedrake
from .._types import Expr, Function
from ..errors import InputError
from ..mesh.cells import Cells, Field
from .dependencies import Watch, inputs
from .wall_fields import WallField, on_facets_only


def block_entries(function: Function) -> dict[tuple[int, ...], int]:
    """For each index of a vector or tensor `function`, the i of the `function.sub(i)` there."""
    element = function.ufl_element()
    rank = len(function.ufl_shape) - len(function.sub(0).ufl_shape)
    indices = list(np.ndindex(function.ufl_shape[:rank]))
    if isinstance(element, fd.TensorElement):
        return dict(zip(indices, element.flattened_sub_element_mapping(), strict=True))
    return {index: component for component, index in enumerate(indices)}


def without_views(expression: Expr, besides: Iterable[Function] = ()) -> Expr:
    """Write k[i] for each view `k.sub(i)`. PyOP2 cannot refresh the ghosts of a view."""
    components = {}
    for terminal in inputs(expression, besides=besides):
        if isinstance(terminal, fd.Function) and (found := _firedrake.viewed(terminal)):
            whole, component = found
            index = next(at for at, held in block_entries(whole).items() if held == component)
            components[terminal] = whole[(*index, ...)]
    return ufl.replace(expression, components) if components else expression


class _Gridded:
    """One expression at one set of points. Many samplers ask for it after each change.

    The values take several times the memory of u, so they are kept only once they have changed.
    """

    def __init__(self, cells: Cells, field: Expr, points: np.ndarray) -> None:
        self._watch = Watch(inputs(field), cells.comm)
        self._name = type(field).__name__
        with self._refusing():
            self._wall = WallField(cells, without_views(field)) if on_facets_only(field) else None
        self._field = without_views(field) if self._wall is None else self._wall.function
        self._space = _firedrake.point_space(cells.mesh, points, self._field.ufl_shape)
        nodes = _firedrake.cell_nodes(self._space)[: cells.count]
        self._nodes = np.take_along_axis(nodes, cells.own_order(points), axis=1)
        self._prepared: Callable[[], Function] | None = None
        self._kept: np.ndarray | None = None

    @contextlib.contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (NotImplementedError, ValueError, KeyError, AssertionError) as error:
            raise InputError(
                f"Firedrake cannot evaluate {self._name} at points ({error}). Put that part of the "
                "coefficient in a Q or DQ Function and use the Function."
            ) from error

    def values(self, cells: Cells) -> np.ndarray:
        changed = bool(self._watch.changes())
        if self._kept is not None and not changed:
            return self._kept
        with self._refusing():
            if self._wall is not None:
                self._wall.refresh()
            interpolate = self._prepared or _firedrake.interpolator(
                self._field, fd.Function(self._space)
            )
            target = interpolate()
        self._watch.accept()
        points = self._nodes.shape[1]
        size = int(np.prod(self._field.ufl_shape))
        result = Field(cells, points * size)
        values = target.dat.data_ro.reshape(-1, size).take(self._nodes, axis=0)
        result.owned[:] = values.reshape(result.owned.shape)
        values = result.exchange().reshape(cells.total, points, size)
        if changed:
            self._prepared = interpolate
            self._kept = values
        return values


def at_points(cells: Cells, field: Expr, points: np.ndarray) -> np.ndarray:
    """Collective. The values [cell, point, entry], ghosts too, which must not be written to.

    The `points` must have the cell's symmetries.
    A field that is `on_facets_only` has its entries for each face in turn, as in `WallField`.
    """
    gridded = cells.cached((field, points.tobytes()), lambda: _Gridded(cells, field, points))
    return gridded.values(cells)
