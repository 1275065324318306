"""Every use of a private or undocumented name of Firedrake, PyOP2 and FInAT.

Check this file first when moving to another Firedrake release.
"""

import ctypes
import hashlib
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from finat.element_factory import as_fiat_cell
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule, TensorProductQuadratureRule
from firedrake import functionspaceimpl as impl
from firedrake.assemble import get_assembler
from firedrake.slope_limiter.limiter import Limiter
from gem.interpreter import evaluate
from pyop2 import compilation, op2
from pyop2.global_kernel import compile_global_kernel

__all__ = ["Limiter"]

# PyOP2 compiles with -ffast-math, which would drop our tests for NaN and reorder the sums that
# keep a constant state exactly constant. Later flags override its own.
_FLAGS = (
    *("-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"),
    *("-O2", "-ftree-vectorize", "-fopenmp-simd", "-fno-strict-aliasing"),
    *("-Wno-unused", "-Wno-psabi"),
)


def load_library(source: str, comm: Any) -> ctypes.CDLL:
    """Collective. Compile C through PyOP2's compiler and its caches."""
    return compilation.load(source, "c", cppargs=_FLAGS, ldargs=("-lm",), comm=comm)


def compiled_par_loop(
    source: str, name: str, width: int, pointers: int, comm: Any
) -> Callable[..., int]:
    """Collective. Compile a `par_loop` over packets of `width` cell numbers; return its C function.

    The function takes the first and the last packet, the address of the cell numbers, and
    `pointers` more addresses that reach the kernel as they are. Calling it directly lets the
    number of packets change at each call, and skips some 50 µs of Python.
    """
    # Loopy's caches tell C kernels apart by their names alone.
    unique = f"{name}_{hashlib.sha1(source.encode()).hexdigest()[:12]}"
    kernel = op2.Kernel(
        f"#define {name} {unique}\n{source}\n#undef {name}\n", unique, ldargs=_FLAGS
    )
    packets = op2.Set(1, comm=comm)
    numbers = op2.Dat(packets**width, dtype=np.int32)(op2.READ)
    others = [op2.PassthroughArg(op2.OpaqueType("void *"), 0) for _ in range(pointers)]
    return compile_global_kernel(op2.ParLoop(kernel, packets, numbers, *others).global_kernel, comm)


def one_form_assembler(form: Any) -> Callable[..., Any]:
    """Return `assemble(tensor=...)` for a linear form, with all set-up done once."""
    return get_assembler(form).assemble


def interpolator(expression: Any, target: Any) -> Callable[[], Any]:
    """Collective. Return `target.interpolate(expression)` as a function, with set-up done once."""
    symbolic = fd.interpolate(expression, target.function_space())
    return fd.get_interpolator(symbolic)._get_callable(tensor=target)


def whole_array(dat: Any) -> np.ndarray:
    """The owned and the ghost entries of a `Dat`, with no exchange and no record of a write."""
    return dat._data


def halo_begin(dat: Any) -> None:
    """Collective. Start to refresh the ghost entries of `dat`."""
    dat.halo_valid = False
    dat.global_to_local_begin(op2.READ)


def halo_end(dat: Any) -> None:
    """Collective. Finish what `halo_begin` started."""
    dat.global_to_local_end(op2.READ)


def halo_sum(dat: Any) -> None:
    """Collective. Add the ghost entries of `dat` to their owners' and set them to zero."""
    dat.local_to_global_begin(op2.INC)
    dat.local_to_global_end(op2.INC)
    dat._data[dat.dataset.size :] = 0


def layer_count(mesh: Any) -> int:
    """The number of cells in a column; 1 if the mesh is not extruded."""
    return int(mesh.layers) - 1 if mesh.extruded else 1


def cell_nodes(space: Any) -> np.ndarray:
    """The nodes of each cell, ghosts too, in the element's order. Columns are spelt out."""
    node_map, mesh = space.cell_node_map(), space.mesh()
    nodes = node_map.values_with_halo
    if not mesh.extruded:
        return nodes
    count = layer_count(mesh)
    layer = np.arange(count, dtype=nodes.dtype)[:, None]
    if mesh.extruded_periodic and node_map.offset_quotient is not None:
        quotient = node_map.offset_quotient
        layer = (layer + quotient) % count - quotient % count
    return (nodes[:, None, :] + layer * node_map.offset).reshape(-1, nodes.shape[1])


def interior_facets(mesh: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Base cell, local facet number and orientation, for both sides of each interior facet.

    Only unstructured hexahedra have orientations: on other cells Firedrake numbers the vertices
    so that the two sides of a facet run the same way.
    """
    facets = mesh.interior_facets
    local = facets.local_facet_dat.data_ro_with_halos.reshape(-1, 2).astype(int)
    cells = facets.facet_cell.reshape(-1, 2)
    turns = np.zeros_like(local)
    if mesh.ufl_cell().cellname == "hexahedron":
        turns = facets.local_facet_orientation_dat.data_ro_with_halos.reshape(-1, 2).astype(int)
    whole = (cells >= 0).all(axis=1)
    return cells[whole], local[whole], turns[whole]


def boundary_tags(mesh: Any) -> list[int]:
    """The facet tags of the whole mesh."""
    return sorted(int(tag) for tag in mesh.exterior_facets.unique_markers)


def exterior_facets(mesh: Any, tag: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Base cell and local facet number of the side walls with `tag`, or of all."""
    facets = mesh.exterior_facets
    rows = slice(None) if tag is None else facets.subset(tag).indices
    local = facets.local_facet_dat.data_ro_with_halos.reshape(-1).astype(int)
    return facets.facet_cell.reshape(-1)[rows], local[rows]


def tabulate(space: Any, points: np.ndarray) -> np.ndarray:
    """The scalar basis of `space` at reference points, as an array [point, basis function]."""
    element = space.finat_element
    element = getattr(element, "base_element", element)
    (table,) = element.basis_evaluation(0, PointSet(points)).values()
    (result,) = evaluate([table])
    return result.arr.reshape(len(points), -1)


def point_space(mesh: Any, points: np.ndarray, shape: tuple[int, ...]) -> Any:
    """A space whose unknowns are values of the given shape at reference points of each cell."""
    cell = mesh.ufl_cell()
    rule = QuadratureRule(PointSet(points), np.ones(len(points)), ref_el=as_fiat_cell(cell))
    # Unbroken, points on a facet would be shared with the neighbour.
    element = fd.BrokenElement(fd.FiniteElement("Quadrature", cell, degree=0, quad_scheme=rule))
    element = fd.TensorElement(element, shape=shape) if shape else element
    # `fd.FunctionSpace` admits only Q and DQ on hexahedra, since others' unknowns on facets are not
    # matched up. This element has none there.
    return impl.WithGeometry(impl.FunctionSpace(mesh.topology, element), mesh)


def product_rule(mesh: Any, integral_type: str, points: np.ndarray, weights: np.ndarray) -> Any:
    """The tensor product of a symmetric rule on [0, 1], in the form that a UFL measure takes."""
    from tsfc.kernel_interface.common import lower_integral_type

    def build(cell: Any) -> Any:
        cell = getattr(cell, "product", cell)
        if hasattr(cell, "cells"):
            return TensorProductQuadratureRule([build(part) for part in cell.cells], ref_el=cell)
        if cell.get_spatial_dimension() == 0:
            return QuadratureRule(PointSet(np.zeros((1, 0))), [1.0], ref_el=cell)
        order = np.arange(len(points))
        turns = (np.array([order, order[::-1]]),)
        return QuadratureRule(PointSet(points[:, None]), weights, cell, io_ornt_map_tuple=turns)

    cell = as_fiat_cell(mesh.ufl_cell())
    return build(cell.construct_subelement(lower_integral_type(cell, integral_type)[0]))


def vtk_file(path: str, space: Any, mode: str) -> Any:
    """Collective. A `VTKFile` that writes everything at the nodes of an equispaced DQ2 `space`."""
    mesh = space.mesh()
    file = fd.VTKFile(path, comm=mesh.comm, mode=mode, target_degree=2)
    if mesh.topological_dimension == 1:
        from firedrake.output.vtk_output import get_topology

        # Firedrake lists a curve's nodes from end to end, but VTK reads the two ends first.
        order = tabulate(space, np.array([[0.0], [1.0], [0.5]])).argmax(axis=1)
        nodes, *rest = get_topology(fd.Function(space))
        file._topology = nodes._replace(array=space.cell_node_map().values[:, order].ravel()), *rest
    return file
