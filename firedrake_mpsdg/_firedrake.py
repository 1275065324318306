"""Every use of a private or undocumented name of Firedrake, PyOP2 and FInAT.

Check this file first when moving to another Firedrake release. `_support.py` looks for the names
that it imports before it is loaded.
"""

import contextlib
import ctypes
import hashlib
import itertools
import pickle
import re
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import FIAT
import firedrake as fd
import numpy as np
import ufl
from finat.discontinuous import DiscontinuousElement
from finat.element_factory import as_fiat_cell, convert
from finat.fiat_elements import ScalarFiatElement
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule, TensorProductQuadratureRule
from firedrake import functionspaceimpl as impl
from firedrake.assemble import get_assembler
from firedrake.slope_limiter.limiter import Limiter
from gem.interpreter import evaluate
from pyop2 import compilation, op2
from pyop2.configuration import configuration
from pyop2.global_kernel import compile_global_kernel
from scipy.linalg import block_diag
from ufl.corealg.traversal import unique_pre_traversal

from ._types import Comm, Expr, Function, FunctionSpace, Mesh
from .element import Rule
from .errors import InputError

__all__ = ["Limiter"]

T = TypeVar("T")

# A package that is imported before Firedrake, such as Irksome, may add a type to UFL and leave it
# out of this set. With that gap in the types' numbers, `expand_indices` fails on any expression.
ufl.classes.all_ufl_classes.update(ufl.core.expr.Expr._ufl_all_classes_)

#: For our own C. They come before PYOP2_CFLAGS, which may override them.
_TUNING = "-O2 -ftree-vectorize -fopenmp-simd -Wno-unused -Wno-psabi"
#: These come last. PyOP2 compiles with -ffast-math, which would drop our tests for NaN and reorder
#: the sums that keep a constant state exactly constant.
_STRICT = (
    "-fno-fast-math -fno-finite-math-only -fno-unsafe-math-optimizations -fno-math-errno "
    "-fno-trapping-math -ffp-contract=fast -fno-strict-aliasing"
)
#: With GCC, PYOP2_LDFLAGS ends the command that also compiles, so these are taken out of it.
_FAST_MATH = re.compile(r"(?<!\S)(-Ofast|-f\S*math\S*)")
#: A polynomial that is this much smaller at a rule's points than in the cell would magnify errors.
_VISIBLE = 0.1
#: The labels that PETSc and Firedrake put on a mesh for their own use.
_OWN_LABELS = re.compile(r"celltype|depth|marker|\w+ Sets|(ex|in)terior_facets|pyop2_\w+")


@contextlib.contextmanager
def _compiling_with(first: str, last: str) -> Iterator[None]:
    """Put flags around the user's PYOP2_CFLAGS. No argument of PyOP2's can follow those."""
    cflags = configuration["cflags"]
    ldflags = configuration["ldflags"]
    configuration.unsafe_reconfigure(
        cflags=f"{first} {cflags} {last}", ldflags=_FAST_MATH.sub("", ldflags)
    )
    try:
        yield
    finally:
        configuration.unsafe_reconfigure(cflags=cflags, ldflags=ldflags)


def load_library(source: str, comm: Comm) -> ctypes.CDLL:
    """Collective. Compile C through PyOP2's compiler and its caches."""
    with _compiling_with(_TUNING, _STRICT):
        return compilation.load(source, "c", ldargs=("-lm",), comm=comm)


def from_disk(key: str, make: Callable[[], T]) -> T:
    """What `make` gives, kept beside PyOP2's kernels. Each rank reads and writes by itself."""
    name = hashlib.sha1(key.encode()).hexdigest()
    path = Path(configuration["cache_dir"], "firedrake_mpsdg", f"{name}.pickle")
    with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
        return pickle.loads(path.read_bytes())
    value = make()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        # Renaming is atomic, so that no other process reads half a file.
        partial = path.with_suffix(f".{uuid.uuid4().hex}")
        partial.write_bytes(pickle.dumps(value))
        partial.replace(path)
    return value


def compiled_par_loop(
    source: str, name: str, width: int, pointers: int, comm: Comm
) -> Callable[..., int]:
    """Collective. Compile a `par_loop` over packets of `width` cell numbers; return its C function.

    The function takes the first and the last packet, the address of the cell numbers, and
    `pointers` more addresses that reach the kernel as they are. Calling it directly lets the
    number of packets change at each call, and skips some 50 µs of Python.
    """
    # Loopy's caches tell C kernels apart by their names alone. It takes a suffix of digits for a
    # counter and drops its leading zeros, so this one begins with a letter.
    unique = f"{name}_h{hashlib.sha1(source.encode()).hexdigest()[:12]}"
    kernel = op2.Kernel(f"#define {name} {unique}\n{source}\n#undef {name}\n", unique)
    packets = op2.Set(1, comm=comm)
    numbers = op2.Dat(packets**width, dtype=np.int32)(op2.READ)
    others = [op2.PassthroughArg(op2.OpaqueType("void *"), 0) for _ in range(pointers)]
    loop = op2.ParLoop(kernel, packets, numbers, *others)
    with _compiling_with(_TUNING, _STRICT):
        return compile_global_kernel(loop.global_kernel, comm)


def compiles(node: Expr) -> bool:
    """Whether C has this operation. Its Bessel functions are J and Y of whole order."""
    if not isinstance(node, ufl.classes.BesselFunction):
        return True
    whole = float(node.ufl_operands[0]).is_integer()
    return whole and isinstance(node, (ufl.classes.BesselJ, ufl.classes.BesselY))


def _parts(form_or_expression: ufl.Form | Expr) -> Iterator[Expr]:
    if isinstance(form_or_expression, ufl.Form):
        for integral in form_or_expression.integrals():
            yield from unique_pre_traversal(integral.integrand())
    else:
        yield from unique_pre_traversal(form_or_expression)


def check_compiles(form_or_expression: ufl.Form | Expr) -> None:
    """Refuse what Firedrake fails on or gets wrong. It cuts a Bessel function's order to an int."""
    integrals = form_or_expression.integrals() if isinstance(form_or_expression, ufl.Form) else ()
    for integral in integrals:
        averaged = any(isinstance(n, ufl.classes.CellAvg) for n in _parts(integral.integrand()))
        if averaged and integral.integral_type() != "cell":
            raise InputError(
                "Firedrake cannot assemble cell_avg on facets, so only a source may hold it here. "
                "Project the averaged formula into a DQ0 Function and use the Function."
            )
    for node in _parts(form_or_expression):
        if isinstance(node, fd.Function) and any(dat.dtype != np.float64 for dat in node.dat):
            raise InputError(
                f"Firedrake cannot assemble {node.name()}, whose values are not doubles. Copy "
                "its dat.data into a Function that is made without dtype."
            )
        if not compiles(node):
            raise InputError(
                f"Firedrake cannot assemble bessel_{type(node).__name__[-1]} of order "
                f"{float(node.ufl_operands[0]):g}; it has only J and Y of whole order. MPSStepper "
                "with backend='auto' takes the others if their argument is free of u and t. "
                "Otherwise fill a Function from scipy.special, and update it between steps."
            )


def may_hide_nan(node: Expr) -> bool:
    """Whether `node` is a min_value or max_value of a formula that may be undefined somewhere."""
    kinds = ufl.classes
    partial = (kinds.Sqrt, kinds.Ln, kinds.Asin, kinds.Acos, kinds.Division, kinds.BesselFunction)
    return isinstance(node, (kinds.MinValue, kinds.MaxValue)) and any(
        isinstance(part, partial)
        or (isinstance(part, kinds.Power) and not isinstance(part.ufl_operands[1], kinds.IntValue))
        for part in unique_pre_traversal(node)
    )


def _faithful(
    function: Callable[..., Any], form_or_expression: ufl.Form | Expr
) -> Callable[..., Any]:
    """Make a `function` that compiles and runs UFL give the values that the graph gives.

    max_value is C's fmax, which passes over a NaN. Under -ffast-math that is left to chance.
    """
    if not any(map(may_hide_nan, _parts(form_or_expression))):
        return function
    return _compiling_with("", "-fno-finite-math-only")(function)


def one_form_assembler(form: ufl.Form) -> Callable[..., fd.Cofunction]:
    """Return `assemble(tensor=...)` for a linear form or a functional, set up once."""
    check_compiles(form)
    # Firedrake's cache of kernels overlooks a Constant's shape, on which its strides depend.
    constants = [node for node in _parts(form) if isinstance(node, fd.Constant)]
    strides = {"constant_strides": repr([node.ufl_shape[1:] for node in constants])}
    return _faithful(get_assembler(form, form_compiler_parameters=strides).assemble, form)


def interpolator(expression: Expr, target: Function) -> Callable[[], Function]:
    """Collective. Return `target.interpolate(expression)` as a function, with set-up done once."""
    check_compiles(expression)
    symbolic = fd.interpolate(expression, target.function_space())
    return _faithful(fd.get_interpolator(symbolic)._get_callable(tensor=target), expression)


def viewed(function: Function) -> tuple[Function, int] | None:
    """If `function` is `k.sub(i)` of a vector or tensor k: a `Function` with k's values, and i."""
    space = function.function_space()
    if not isinstance(function.dat, op2.DatView) or space.parent is None:
        return None
    return fd.Function(space.parent, val=function.dat._parent), space.component


def quadrature_points(space: FunctionSpace) -> np.ndarray:
    """The reference points of a "Quadrature" space, in the order of its basis functions."""
    element = space.finat_element
    return getattr(element, "base_element", element)._rule.point_set.points


class UnturnedElement(fd.BrokenElement):
    """A discontinuous element whose unknowns lie in memory in the order of its basis.

    So do those of a "Quadrature" element. Firedrake turns those of DG and DQ with each cell.
    """

    def reconstruct(self, **keywords: Any) -> "UnturnedElement":
        return UnturnedElement(self._element.reconstruct(**keywords))

    def __repr__(self) -> str:
        return f"UnturnedElement({self._element!r})"


class _Unturned(DiscontinuousElement):
    @property
    def entity_permutations(self) -> Any:
        raise NotImplementedError


@convert.register(UnturnedElement)
def _convert_unturned(element: UnturnedElement, **keywords: Any) -> tuple[_Unturned, Any]:
    converted, dependencies = convert(element._element, **keywords)
    return _Unturned(converted), dependencies


def storage(dat: op2.Dat | op2.Global) -> np.ndarray:
    """The array that holds a `Dat`, a `Global` or a view of either, with all its components."""
    return (dat._parent if isinstance(dat, op2.DatView) else dat)._data


def store_by_rows(constant: fd.Constant) -> None:
    """Make kernels read the values that a `Constant` shows.

    One that was made of a transposed array keeps its columns together, which kernels take for rows.
    They hold its address, so the values change places within the same memory.
    """
    shown = constant.dat._data
    if not shown.flags.c_contiguous:
        memory = shown.ravel(order="K")
        memory[:] = shown.flatten()
        constant.dat._data = memory.reshape(shown.shape)


def whole_array(dat: op2.Dat) -> np.ndarray:
    """The owned and the ghost entries of a `Dat`, with no exchange and no record of a write."""
    return dat._data


def halo_begin(dat: op2.Dat) -> None:
    """Collective. Start to refresh the ghost entries of `dat`."""
    dat.halo_valid = False
    dat.global_to_local_begin(op2.READ)


def halo_end(dat: op2.Dat) -> None:
    """Collective. Finish what `halo_begin` started."""
    dat.global_to_local_end(op2.READ)


def with_fresh_ghosts(dat: op2.Dat) -> np.ndarray:
    """Collective. All entries, with ghosts that follow even a write that PyOP2 has not seen."""
    if dat.comm.size > 1:
        halo_begin(dat)
        halo_end(dat)
    return dat._data


def halo_sum(dat: op2.Dat) -> None:
    """Collective. Add the ghost entries of `dat` to their owners' and set them to zero."""
    dat.local_to_global_begin(op2.INC)
    dat.local_to_global_end(op2.INC)
    dat._data[dat.dataset.size :] = 0


def layer_count(mesh: Mesh) -> int:
    """The number of cells in a column; 1 if the mesh is not extruded."""
    return int(mesh.layers) - 1 if mesh.extruded else 1


def cell_nodes(space: FunctionSpace) -> np.ndarray:
    """The nodes of each cell, ghosts too, in the element's order. Columns are spelt out."""
    mesh = space.mesh()
    node_map = space.cell_node_map()
    nodes = node_map.values_with_halo
    if not mesh.extruded:
        return nodes
    count = layer_count(mesh)
    layer = np.arange(count, dtype=nodes.dtype)[:, None]
    if mesh.extruded_periodic and node_map.offset_quotient is not None:
        quotient = node_map.offset_quotient
        layer = (layer + quotient) % count - quotient % count
    return (nodes[:, None, :] + layer * node_map.offset).reshape(-1, nodes.shape[1])


def interior_facets(mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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


def boundary_tags(mesh: Mesh) -> list[int]:
    """The facet tags of the whole mesh."""
    return sorted(int(tag) for tag in mesh.exterior_facets.unique_markers)


def facet_names(mesh: Mesh) -> dict[str, set[int]]:
    """Collective. The tags of the facets in each of Gmsh's named groups.

    PETSc makes a label of each name only if asked to, and Firedrake leaves those labels alone.
    """
    plex = mesh.topology_dm
    first, end = plex.getHeightStratum(1) if plex.hasLabel("Face Sets") else (0, 0)
    found = []
    for name in map(plex.getLabelName, range(plex.getNumLabels())):
        if _OWN_LABELS.fullmatch(name):
            continue
        for tag in plex.getLabelIdIS(name).indices.tolist():
            points = plex.getStratumIS(name, tag).indices
            facets = points[(first <= points) & (points < end)]
            # Refinement gives a group of cells the new facets inside them, which have no tag.
            if len(facets) and plex.getLabelValue("Face Sets", facets[0]) == tag:
                found.append((name, tag))
    names: dict[str, set[int]] = {}
    for name, tag in sorted(pair for own in mesh.comm.allgather(found) for pair in own):
        names.setdefault(name, set()).add(tag)
    return names


def exterior_facets(mesh: Mesh, tag: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Base cell and local facet number of the side walls with `tag`, or of all."""
    facets = mesh.exterior_facets
    rows = slice(None) if tag is None else facets.subset(tag).indices
    local = facets.local_facet_dat.data_ro_with_halos.reshape(-1).astype(int)
    return facets.facet_cell.reshape(-1)[rows], local[rows]


def tabulate(space: FunctionSpace, points: np.ndarray) -> np.ndarray:
    """The scalar basis of `space` at reference points, as an array [point, basis function]."""
    return tabulate_mapped(space, points, 0)[0, :, :, 0]


def has_reference_basis(space: FunctionSpace) -> bool:
    """Whether `tabulate_mapped` takes a space. A basis such as Argyris's depends on the cell."""
    centre = np.mean(as_fiat_cell(space.mesh().ufl_cell()).get_vertices(), axis=0)
    try:
        table = tabulate_mapped(space, centre[None], 0)
    except (AssertionError, AttributeError, NotImplementedError, TypeError, ValueError):
        return False
    return table.shape[-1] == 1 or not space.ufl_element().pullback.is_identity


def tabulate_mapped(space: FunctionSpace, points: np.ndarray, order: int) -> np.ndarray:
    """The reference basis or its gradient, as an array [axis, point, basis function, entry]."""
    element = space.finat_element
    element = getattr(element, "base_element", element)
    tables = element.basis_evaluation(order, PointSet(points))
    wanted = sorted((orders for orders in tables if sum(orders) == order), reverse=True)
    shape = element.space_dimension(), int(np.prod(element.value_shape))
    # A table that is the same at all points has no axis for them.
    arrays = [result.arr.reshape(-1, *shape) for result in evaluate([tables[o] for o in wanted])]
    return np.array([np.broadcast_to(array, (len(points), *shape)) for array in arrays])


def point_space(mesh: Mesh, points: np.ndarray, shape: tuple[int, ...]) -> FunctionSpace:
    """A space whose unknowns are values of the given shape at reference points of each cell."""
    cell = mesh.ufl_cell()
    rule = QuadratureRule(PointSet(points), np.ones(len(points)), ref_el=as_fiat_cell(cell))
    # Unbroken, points on a facet would be shared with the neighbour.
    element = fd.BrokenElement(fd.FiniteElement("Quadrature", cell, degree=0, quad_scheme=rule))
    element = fd.TensorElement(element, shape=shape) if shape else element
    # `fd.FunctionSpace` admits only Q and DQ on hexahedra, since others' unknowns on facets are not
    # matched up. This element has none there.
    return impl.WithGeometry(impl.FunctionSpace(mesh.topology, element), mesh)


def measure(
    mesh: Mesh, integral_type: str, rule: Rule, tag: int | str = "everywhere"
) -> ufl.Measure:
    """A UFL measure with an element's rule."""
    if rule.degree is not None:
        return ufl.Measure(integral_type, mesh, tag, metadata={"quadrature_degree": rule.degree})
    product = _product_rule(mesh, integral_type, rule)
    # The rule overrides the degree. Without one, TSFC would estimate it, and warn if it is high.
    metadata = {"quadrature_rule": product, "quadrature_degree": 1}
    return ufl.Measure(integral_type, mesh, tag, metadata=metadata)


class _Signed:
    """UFL warns of metadata that has no signature."""

    @property
    def ufl_signature(self) -> str:
        return repr(self)


class _SimplexRule(_Signed, QuadratureRule): ...


class _ProductRule(_Signed, TensorProductQuadratureRule): ...


def _product_rule(mesh: Mesh, integral_type: str, rule: Rule) -> QuadratureRule:
    """An element's rule as FInAT's, on the cell or on the face that is integrated over."""
    from tsfc.kernel_interface.common import lower_integral_type

    def build(cell: Any) -> QuadratureRule:
        cell = getattr(cell, "product", cell)
        if hasattr(cell, "cells"):
            return _ProductRule([build(part) for part in cell.cells], ref_el=cell)
        dim = cell.get_spatial_dimension()
        points, weights = rule.simplices[dim]
        # Only the edges of a hexahedron's face may run either way.
        order = np.arange(len(points))
        turns = np.array([order, order[::-1]]) if dim == 1 else None
        return _SimplexRule(PointSet(points), weights, cell, io_ornt_map_tuple=(turns,))

    cell = as_fiat_cell(mesh.ufl_cell())
    return build(cell.construct_subelement(lower_integral_type(cell, integral_type)[0]))


def vtk_file(path: str, space: FunctionSpace, mode: str) -> fd.VTKFile:
    """Collective. A `VTKFile` that writes everything at the nodes of an equispaced `space`."""
    mesh = space.mesh()
    degree = int(np.max(space.ufl_element().degree()))
    file = fd.VTKFile(path, comm=mesh.comm, mode=mode, target_degree=degree)
    if mesh.topological_dimension == 1:
        from firedrake.output.vtk_output import get_topology

        # Firedrake lists a curve's nodes from end to end, but VTK reads the two ends first.
        places = np.array([0, degree, *range(1, degree)]) / degree
        order = tabulate(space, places[:, None]).argmax(axis=1)
        nodes, *rest = get_topology(fd.Function(space))
        file._topology = nodes._replace(array=space.cell_node_map().values[:, order].ravel()), *rest
    return file


class _PointElement(fd.FiniteElement):
    """Polynomials on a simplex that are held as their values at the points of a quadrature rule."""

    def __new__(cls, *_: Any) -> "_PointElement":
        # The base class would read the arguments as a family and a cell.
        return object.__new__(cls)

    def __init__(
        self, cell: ufl.Cell, points: np.ndarray, weights: np.ndarray, layout: Any
    ) -> None:
        self.points = points
        self.weights = weights
        #: FIAT's `entity_dofs`, which set the order in memory; by default that of the points.
        self.layout = layout
        self.span = _span(as_fiat_cell(cell), points, weights)
        super().__init__("DG", cell, self.span.get_degree())

    def reconstruct(self, **keywords: Any) -> "_PointElement":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _PointElement, (self.cell, self.points, self.weights, self.layout)

    def __repr__(self) -> str:
        rule = self.points.tolist(), self.weights.tolist()
        return f"_PointElement({self.cell!r}, {rule}, {self.layout})"


def _span(cell: Any, points: np.ndarray, weights: np.ndarray) -> FIAT.polynomial_set.PolynomialSet:
    """As many polynomials as points, of the lowest degrees that the points can tell apart."""
    roots = np.sqrt(abs(weights) / abs(weights).sum())
    unseen = np.eye(len(points))
    blocks: list[np.ndarray] = []
    for degree in itertools.count():
        # These are orthonormal up to one factor, and come in order of degree.
        every = FIAT.polynomial_set.ONPolynomialSet(cell, degree)
        (table,) = every.tabulate(points).values()
        first = sum(block.shape[1] for block in blocks)
        new = (table[first:] * roots / table[0, 0]) @ unseen
        combinations, sizes, seen = np.linalg.svd(new, full_matrices=False)
        kept = sizes > _VISIBLE
        blocks.append(combinations.T[kept])
        unseen -= seen[kept].T @ seen[kept]
        if sum(map(len, blocks)) == len(points):
            break
    expansions = every.get_expansion_set()
    return FIAT.polynomial_set.PolynomialSet(cell, degree, degree, expansions, block_diag(*blocks))


@convert.register(_PointElement)
def _convert_point_element(element: _PointElement, **_: Any) -> tuple[ScalarFiatElement, set]:
    cell = as_fiat_cell(element.cell)
    nodes = [FIAT.functional.PointEvaluation(cell, tuple(point)) for point in element.points]
    entities: dict[int, dict[int, list[int]]] = {
        dim: {number: [] for number in own} for dim, own in cell.get_topology().items()
    }
    entities[cell.get_dimension()][0] = list(range(len(nodes)))
    dual = FIAT.dual_set.DualSet(nodes, cell, element.layout or entities)
    fiat = FIAT.finite_element.CiarletElement(
        element.span, dual, element.degree(), len(entities) - 1
    )
    return ScalarFiatElement(fiat), set()


def through_points(function: Function) -> Function:
    """Collective. The polynomial through a "Quadrature" function's values, on the same storage.

    The cell is a simplex, or a product of two.
    """
    space = function.function_space()
    mesh = space.mesh()
    scalar = getattr(space.finat_element, "base_element", space.finat_element)
    rule = scalar._rule
    layout = None if mesh.extruded else scalar.entity_dofs()
    cells = mesh.ufl_cell().sub_cells if mesh.extruded else [mesh.ufl_cell()]
    factors = [
        _PointElement(cell, np.array(own.point_set.points), np.array(own.weights), layout)
        for cell, own in zip(cells, getattr(rule, "factors", [rule]), strict=True)
    ]
    element = fd.TensorProductElement(*factors) if mesh.extruded else factors[0]
    if function.ufl_shape:
        element = function.ufl_element().reconstruct(sub_element=element)
    nodal = fd.FunctionSpace(mesh, element)
    if not all(mesh.comm.allgather(np.array_equal(cell_nodes(nodal), cell_nodes(space)))):
        raise InputError(
            f"{function.name()} has values at its quadrature points alone, in an order that we "
            "cannot follow. Project it into a DG Function, with its own rule, and use that."
        )
    return fd.Function(nodal, val=function.dat, name=function.name())
