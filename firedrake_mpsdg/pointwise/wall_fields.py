"""What has values on facets alone, such as `FacetArea` or a `Function` in a trace space."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .. import _firedrake
from ..mesh.cells import Cells

#: These are constant on each facet.
_FACET_CONSTANTS = (
    ufl.classes.FacetArea,
    ufl.classes.FacetAvg,
    ufl.classes.MinFacetEdgeLength,
    ufl.classes.MaxFacetEdgeLength,
)


def on_facets_only(field: Any) -> bool:
    if isinstance(field, fd.Function):
        return field.ufl_element().family() == "HDiv Trace"
    return isinstance(field, _FACET_CONSTANTS)


class WallField:
    """Extends such a field from the walls into their cells, where Firedrake can interpolate it.

    Attributes
    ----------
    function
        Its entry [face, k] equals the field's entry k on that face, in Firedrake's numbering, if
        the face is a wall. `refresh` brings it up to date.
    """

    def __init__(self, cells: Cells, field: Any) -> None:
        mesh, dim = cells.mesh, cells.dim
        entries = ufl.as_vector([field[index] for index in np.ndindex(field.ufl_shape)])
        degree = int(np.max(field.ufl_element().degree())) if isinstance(field, fd.Function) else 0
        # From degree 1 on, the element has nodes on the faces.
        degree = max(degree, 1)
        space = fd.TensorFunctionSpace(
            mesh,
            "DG" if dim == 1 else "DQ",
            degree,
            variant="equispaced",
            shape=(2 * dim, len(entries)),
        )
        self.function = fd.Function(space)
        normal = ufl.classes.ReferenceNormal(mesh)
        at_hand = [ufl.max_value(sign * normal[a], 0) for a in range(dim) for sign in (-1, 1)]
        test = ufl.dot(ufl.as_vector(at_hand), fd.TestFunction(space))

        # A rule whose points are the nodes gives each node's value, times a weight.
        line = np.linspace(0, 1, degree + 1)
        kinds = ("_vert", "_top", "_bottom") if mesh.extruded else ("",)

        def on_walls(values: Any) -> Any:
            form = 0
            for kind in (f"exterior_facet{kind}" for kind in kinds):
                rule = _firedrake.product_rule(mesh, kind, line, np.ones_like(line))
                measure = ufl.Measure(kind, mesh, metadata={"quadrature_rule": rule})
                form += ufl.dot(values, test) * measure
            return _firedrake.one_form_assembler(form)

        self._totals = fd.Cofunction(space.dual())
        self._assemble = on_walls(entries)
        on_walls(ufl.as_vector([1.0] * len(entries)))(tensor=self._totals)
        self._weights = self._totals.dat.data_ro.copy()
        by_cell = self._weights.reshape(cells.count, (degree + 1) ** dim, 2 * dim * len(entries))
        # Off the face, a node's weight is zero but for rounding.
        on_face = by_cell > 1e-10 * by_cell.max(axis=1, keepdims=True)
        self._on_face = on_face.reshape(self._weights.shape)

    def refresh(self) -> None:
        """Collective."""
        totals = self._assemble(tensor=self._totals).dat.data_ro
        np.divide(totals, self._weights, out=self.function.dat.data, where=self._on_face)
