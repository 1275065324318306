"""`Function`s that share their storage, such as the parts of a mixed or a vector `Function`."""

import itertools
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from .. import _firedrake
from .._types import Expr, Function
from ..errors import InputError
from ..mesh.cells import element_on
from ..pointwise.dependencies import inputs, nodes
from ..pointwise.fields import block_entries, without_views

#: The families that have values in only a part of each cell.
_PARTIAL = ("HDiv Trace", "Quadrature")


def in_terms_of(name: str, expression: Expr, u: Function, kept: Sequence[Function] = ()) -> Expr:
    """Collective. Write `u` wherever the expression reads u's storage under another name.

    With u = w.sub(0), `split(w)[0]` is u too, and has to follow it from stage to stage. Other
    views become components of their parents, unless they are to be `kept`.
    """
    others = inputs(expression, besides=[u, *kept])
    others = [other for other in others if isinstance(other, fd.Function)]
    aliases = {other: _spelt_out(name, other, u) for other in others if _overlaps(other, u)}
    aliases = {other: value for other, value in aliases.items() if value is not other}
    if aliases:
        expression = ufl.replace(expression, aliases)
    return without_views(expression, besides=[u, *kept])


def evaluable(name: str, expression: Expr) -> Expr:
    """Collective. Replace `Function`s that Firedrake cannot evaluate at all points of a cell."""
    for node in nodes(expression):
        if isinstance(node, fd.Constant):
            _firedrake.store_by_rows(node)
    found = {
        node: _evaluable(name, node)
        for node in nodes(expression)
        if isinstance(node, fd.Function)
        and any(space.ufl_element().family() in _PARTIAL for space in node.function_space())
    }
    return ufl.replace(expression, found) if found else expression


def _evaluable(name: str, function: Function) -> Expr:
    """Collective. What stands for one such `Function`."""
    if len(function.function_space()) > 1:
        # A trace among the parts must not keep the others from being evaluated in cells.
        return _joined([_evaluable(name, part) for part in function.subfunctions])
    if function.ufl_element().family() != "Quadrature":
        return function
    if _firedrake.viewed(function):
        return evaluable(name, without_views(function))
    own = element_on(function.function_space().mesh(), 2)
    if own.is_collocated(own.rule):
        return _through_gauss_points(name, function)
    # No element of Firedrake's has its nodes at the points of these rules.
    return _firedrake.through_points(function)


def _through_gauss_points(name: str, function: Function) -> Expr:
    """Collective. The polynomial through a "Quadrature" function's values, on the same storage."""
    space = function.function_space()
    mesh = space.mesh()
    points = _firedrake.quadrature_points(space)
    own = element_on(mesh, 1)
    degree = next(k for k in itertools.count() if len(own.lattice(k).in_cell) >= len(points))
    element = fd.FiniteElement(own.family, mesh.ufl_cell(), degree, variant=own.variant)
    element = _firedrake.UnturnedElement(element)
    if function.ufl_shape:
        element = function.ufl_element().reconstruct(sub_element=element)
    nodal = fd.FunctionSpace(mesh, element)
    table = _firedrake.tabulate(nodal, points)
    same = table.shape == (len(points),) * 2 and np.allclose(table, np.eye(len(points)))
    same = same and np.array_equal(_firedrake.cell_nodes(nodal), _firedrake.cell_nodes(space))
    if not all(mesh.comm.allgather(same and nodal.node_set is space.node_set)):
        raise InputError(
            f"{name} holds {function.name()}, which has values at its quadrature points alone. "
            "Project it into a DQ Function, with its own rule, and use that."
        )
    return fd.Function(nodal, val=function.dat, name=function.name())


def _joined(parts: list[Expr]) -> Expr:
    """The value of a mixed `Function` with these parts."""
    return ufl.as_vector([part[k] for part in parts for k in np.ndindex(part.ufl_shape)])


def _overlaps(function: Function, u: Function) -> bool:
    """Collective. Whether some part of `function` lies in the same array as `u`."""
    storage = _firedrake.storage(u.dat)
    shared = any(np.may_share_memory(_firedrake.storage(dat), storage) for dat in function.dat)
    # A rank with no cells has empty arrays, which share nothing.
    return any(u.comm.allgather(shared))


def share_values(first: Function, second: Function) -> bool:
    """Collective. Whether two scalar `Function`s are one, maybe under two names."""
    return any(first.comm.allgather(np.shares_memory(first.dat.data_ro, second.dat.data_ro)))


def _spelt_out(name: str, function: Function, u: Function) -> Expr:
    """Collective. `function`, with `u` in place of the entries that are u."""
    if len(function.function_space()) > 1:
        parts = [
            _spelt_out(name, part, u) if _overlaps(part, u) else part
            for part in function.subfunctions
        ]
        return _joined(parts)
    shape = function.ufl_shape
    if not shape:
        return u if _is_u(name, function, u) else function
    is_u = [_is_u(name, function.sub(k), u) for k in range(function.function_space().block_size)]
    entries = np.empty(shape, dtype=object)
    for index, component in block_entries(function).items():
        entries[index] = u if is_u[component] else function[index]
    return ufl.as_tensor(entries.tolist())


def _is_u(name: str, function: Function, u: Function) -> bool:
    """Collective. Whether a `Function` in the same array as `u` is u, or another component."""
    if not share_values(function, u):
        return False
    if function.ufl_element() != u.ufl_element():
        raise InputError(
            f"{name} holds {function.name()}, which shares its values with u but is in another "
            "space. Write it in terms of u, or give it a copy(deepcopy=True)."
        )
    return True
