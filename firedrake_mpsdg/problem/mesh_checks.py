"""Checks that a function space and its mesh are ones that the method can use."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from .._types import Mesh
from ..element import CELLS, DEGREES
from ..errors import InputError, InputTypeError, MPSError, raise_on_all
from ..mesh.cells import Cells, Sites, element_on
from ..pointwise.sampler import Map, Sampler

#: A Jacobian of the wrong sign, but below this part of its mean, is a flat corner and rounding.
_FLAT_CORNER = 1e-9
_ONE_SHAPE = (
    "In Gmsh, leave Mesh.RecombineAll at 0 for triangles or tetrahedra; or set "
    "Mesh.SubdivisionAlgorithm to 1 for quadrilaterals only, or to 2 for hexahedra only."
)


def checked_cells(space: object) -> Cells:
    """Collective. The cells of `space`, if it is a scalar DG or DQ space on a valid mesh."""
    if not isinstance(space, WithGeometry):
        raise InputTypeError(f"Expected a FunctionSpace, not a {type(space).__name__}.")
    if len(space) > 1 or space.value_shape:
        raise InputError("The space is mixed or not scalar. Give one component, as in W.sub(0).")
    _check_mesh(space.mesh())
    element = space.ufl_element()
    degree = int(np.clip(np.max(element.degree()), DEGREES[0], DEGREES[-1]))
    wanted = element_on(space.mesh(), degree)
    if not (
        space.finat_element is not None
        and space.finat_element.is_dg()
        and space.finat_element.space_dimension() == wanted.node_count
        and np.all(np.array(element.degree()) == wanted.degree)
        and element.pullback.is_identity
    ):
        raise InputError(
            f"The space is {element}, but the method needs discontinuous polynomials of degree "
            f"{DEGREES[0]} to {DEGREES[-1]}, such as "
            f"FunctionSpace(mesh, {wanted.family!r}, {wanted.degree})."
        )
    _check_vertices(space.mesh())
    cells = Cells(space.mesh(), wanted.degree)
    _check_shapes(cells)
    return cells


def _check_mesh(mesh: Mesh) -> None:
    if np.issubdtype(fd.PETSc.ScalarType, np.complexfloating):
        raise InputError("Bounds need real numbers. Use a Firedrake that is built in real mode.")
    if np.dtype(fd.PETSc.ScalarType) != np.float64:
        raise InputError("The kernels need double precision. Use a Firedrake that is built so.")
    if not mesh.extruded and len(mesh.dm_cell_types) > 1:
        raise InputError(
            f"The mesh has mixed cells, such as triangles among quadrilaterals. {_ONE_SHAPE}"
        )
    cell = mesh.ufl_cell()
    name = (cell.sub_cells[0] if mesh.extruded else cell).cellname
    if name not in CELLS or mesh.topological_dimension > 3:
        raise InputError(
            f"The mesh is made of {name} cells, but the method needs intervals, triangles, "
            f"quadrilaterals, tetrahedra, hexahedra or extruded triangles. {_ONE_SHAPE}"
        )
    if mesh.extruded and mesh.variable_layers:
        raise InputError(
            "The columns have different numbers of layers. Extrude with one number of layers and "
            "move the vertices to follow the terrain."
        )


def _check_vertices(mesh: Mesh) -> None:
    """Collective. Refuse a mesh with a vertex that is not finite."""
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    bad = points[~np.isfinite(points).all(axis=1)]
    message = None
    if len(bad):
        message = (
            f"The mesh has a vertex at ({', '.join(f'{x:.6g}' for x in bad[0])}), which is NaN or "
            "infinite. Check the mesh file, or the formula that moved the vertices."
        )
    raise_on_all(mesh.comm, message)


def refuse_at(
    cells: Cells,
    sites: Sites,
    bad: np.ndarray | np.bool_,
    message: str,
    kind: type[MPSError] = InputError,
) -> None:
    """Collective. Raise `message`, with "{where}" filled in, if any site is `bad`."""
    found = sites.cells[0, bad]
    where = cells.locate(found[0]) if len(found) else None
    raise_on_all(cells.comm, where and message.replace("{where}", where), kind)


def _check_shapes(cells: Cells) -> None:
    """Collective. Refuse a mesh with a cell that is inverted, flat or folded over another."""
    remedy = "Move its vertices or mesh again."
    if not cells.shapes.continuous:
        remedy += " A periodic mesh needs at least three cells in each periodic direction."
    if cells.shapes.dim == 2:
        remedy += " If it is a surface in space, open its file with Mesh(..., dim=3)."
    volumes = cells.volumes()
    bad = np.zeros(cells.count, dtype=bool)
    sampler = Sampler(cells, [Map.DETERMINANT], cells.element.bounded_points)
    for rows, (det,) in sampler.chunks(volumes):
        mean = det.mean(axis=1, keepdims=True)
        # A corner may be flat; it may not turn inside out.
        bad[rows] = ~(det * np.sign(mean) > -_FLAT_CORNER * abs(mean)).all(axis=1)
    message = (
        "The mesh is inverted or degenerate in {where}: its Jacobian changes sign or is zero. "
    )
    refuse_at(cells, volumes, bad, message + remedy)

    if cells.is_surface:
        return
    # Firedrake lets a cell have either orientation, so a cell that is turned right over shows only
    # in lying on the same side of a facet as its neighbour.
    facets = cells.facets()
    beyond = Sites(facets.cells[1:], facets.frames[1:], True)
    sampler = Sampler(cells, [Map.DETERMINANT], cells.element.centre, on_face=True)
    (near,) = sampler(facets)
    (far,) = sampler(beyond)
    message = "The mesh is inverted at {where}: it is folded over its neighbour. "
    refuse_at(cells, facets, (near * far >= 0)[:, 0], message + remedy)
