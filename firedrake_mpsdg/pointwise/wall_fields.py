"""What has values on facets alone, such as `FacetArea` or a `Function` in a trace space."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl

from .. import _firedrake
from .._types import Expr
from ..mesh.cells import Cells

#: These are constant on each facet.
_FACET_CONSTANTS = (
    ufl.classes.FacetArea,
    ufl.classes.FacetAvg,
    ufl.classes.MinFacetEdgeLength,
    ufl.classes.MaxFacetEdgeLength,
)
#: Off a face, a node's weight is zero but for rounding: less than this part of the largest.
_OFF_FACE = 1e-10


def on_facets_only(field: Expr) -> bool:
    if isinstance(field, fd.Function):
        return field.ufl_element().family() == "HDiv Trace"
    return isinstance(field, _FACET_CONSTANTS)


def on_face_at_hand(cells: Cells, by_face: Expr) -> Expr:
    """Of a value [face, ...] for each face, the one that the reference normal picks."""
    normal = ufl.classes.ReferenceNormal(cells.mesh)
    normals = cells.element.normals
    # No two outward normals make an acute angle.
    pickers = [sum(entry * normal[k] for k, entry in enumerate(row)) for row in normals.tolist()]
    squares = (normals**2).sum(axis=1).tolist()
    parts = zip(pickers, squares, by_face, strict=True)
    return sum(ufl.max_value(picker, 0) / square * value for picker, square, value in parts)


class WallField:
    """Extends such a field from the walls into their cells, where Firedrake can interpolate it.

    Attributes
    ----------
    function
        Its entry [face, k] equals the field's entry k on that face, in Firedrake's numbering, if
        the face is a wall. `refresh` brings it up to date.
    """

    def __init__(self, cells: Cells, field: Expr) -> None:
        mesh = cells.mesh
        element = cells.element
        entries = ufl.as_vector([field[index] for index in np.ndindex(field.ufl_shape)])
        degree = int(np.max(field.ufl_element().degree())) if isinstance(field, fd.Function) else 0
        # From degree 1 on, the element has nodes on the faces.
        degree = max(degree, 1)
        shape = element.face_count, len(entries)
        space = fd.TensorFunctionSpace(
            mesh, element.family, degree, variant="equispaced", shape=shape
        )
        self.function = fd.Function(space)
        tests = fd.TestFunction(space)
        test = on_face_at_hand(cells, [tests[face, :] for face in range(element.face_count)])

        # A rule whose points are the nodes gives each node's value, times a weight.
        rule = element.lattice(degree)
        kinds = ("_vert", "_top", "_bottom") if mesh.extruded else ("",)

        def on_walls(values: Expr) -> Callable[..., fd.Cofunction]:
            measures = [_firedrake.measure(mesh, f"exterior_facet{kind}", rule) for kind in kinds]
            return _firedrake.one_form_assembler(sum(ufl.dot(values, test) * ds for ds in measures))

        self._totals = fd.Cofunction(space.dual())
        self._assemble = on_walls(entries)
        on_walls(ufl.as_vector([1.0] * len(entries)))(tensor=self._totals)
        self._weights = self._totals.dat.data_ro.copy()
        by_cell = self._weights.reshape(cells.count, len(rule.in_cell), np.prod(shape))
        on_face = by_cell > _OFF_FACE * by_cell.max(axis=1, keepdims=True)
        self._on_face = on_face.reshape(self._weights.shape)

    def refresh(self) -> None:
        """Collective. Take in the present values of the field."""
        totals = self._assemble(tensor=self._totals).dat.data_ro
        np.divide(totals, self._weights, out=self.function.dat.data, where=self._on_face)
