"""What the user gives as a coefficient, turned into UFL of the right shape."""

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from .. import _firedrake
from .._types import Coefficient, Expr, Function, Mesh
from ..errors import InputError, InputTypeError
from ..pointwise.dependencies import depends_on, inputs, nodes
from ..pointwise.wall_fields import on_facets_only
from .views import evaluable, in_terms_of


def expression(name: str, value: Coefficient) -> Expr:
    """`value` as UFL. Numbers become `Constant`s, so that a sweep over them compiles nothing."""
    if isinstance(value, ufl.core.expr.Expr) and not isinstance(value, ufl.classes.Condition):
        if value.ufl_free_indices or any(isinstance(n, ufl.Argument) for n in nodes(value)):
            raise InputError(
                f"{name} holds a free index, or a test or trial function. Write it in terms of "
                "the Function u itself."
            )
        return value
    try:
        numbers = np.array(value)
        if numbers.dtype.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError, NotImplementedError):
        return _tensor(name, value)
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} is {value!r}, which is NaN or infinite. Give finite numbers.")
    return fd.Constant(numbers.astype(float))


def _tensor(name: str, value: Coefficient) -> Expr:
    if isinstance(value, (list, tuple, np.ndarray)):
        try:
            return expression(name, ufl.as_tensor(value))
        except (ValueError, TypeError):
            pass
    raise InputTypeError(
        f"{name} is a {type(value).__name__}; give a number, a Constant, a Function or a UFL "
        "expression. For a formula, write it with SpatialCoordinate(mesh), conditional(...) and u."
    )


def _wrong_shape(name: str, value: Expr, wanted: str) -> InputError:
    return InputError(f"{name} has shape {value.ufl_shape}; give {wanted}.")


def scalar(name: str, value: Coefficient) -> Expr:
    value = expression(name, value)
    if value.ufl_shape:
        raise _wrong_shape(name, value, "a scalar")
    return value


def _absent(value: Coefficient) -> bool:
    return value is None or (isinstance(value, (int, float)) and value == 0)


def source(value: Coefficient) -> Expr:
    return ufl.zero() if _absent(value) else scalar("The source", value)


def diffusivity(value: Coefficient, dim: int) -> Expr:
    value = ufl.zero() if _absent(value) else expression("The diffusivity", value)
    if value.ufl_shape not in ((), (dim, dim)):
        raise _wrong_shape("The diffusivity", value, f"a scalar or a {dim}×{dim} matrix")
    return value


def flux(value: Coefficient, dim: int) -> Expr:
    value = ufl.zero(dim) if _absent(value) else expression("The flux", value)
    if dim == 1 and not value.ufl_shape:
        return ufl.as_vector([value])
    if value.ufl_shape != (dim,):
        raise _wrong_shape("The flux", value, f"a vector of length {dim}, such as u * velocity")
    return value


def check_storage(value: Expr, u: Function, t: Expr) -> None:
    """Refuse what the formula of a storage law shows to be wrong. Its values are checked later."""
    if not depends_on(value, u):
        raise InputError(
            "The storage does not depend on u, but it must increase with u. For a capacity c that "
            "is free of u, give storage=c * u."
        )
    if any(isinstance(n, ufl.classes.Condition) and depends_on(n, t) for n in nodes(value)):
        raise InputError(
            "The storage has a condition on t, so it may jump in time. Write a ramp with min_value "
            "and max_value; for a sudden change, assign to a Constant in it between runs."
        )


def plain(
    name: str, value: Expr, u: Function, *, on_wall: bool = False, once: bool = False
) -> Expr:
    """Collective. Check what a coefficient is made of, and write it in the terms that we evaluate.

    Derivatives and tensor algebra are spelt out. `once` says that only its present value counts.
    """
    mesh = u.function_space().mesh()
    value = _without_operators(name, value, once)
    for node in nodes(value):
        _check_part(name, node, mesh)
    value = expand_derivatives(in_terms_of(name, evaluable(name, value), u))
    for node in nodes(value):
        if not on_wall and (
            isinstance(node, ufl.classes.GeometricFacetQuantity) or on_facets_only(node)
        ):
            what = "a trace space" if isinstance(node, fd.Function) else type(node).__name__
            raise InputError(f"{name} uses {what}, which only boundary data may.")
    if any(isinstance(node, ufl.classes.Grad) and depends_on(node, u) for node in nodes(value)):
        raise InputError(
            f"{name} depends on a derivative of u, which the method does not cover. Write it in "
            "x, t and u, or keep the gradient in a Function that you update between steps."
        )
    return value


def _check_part(name: str, node: Expr, mesh: Mesh) -> None:
    kinds = ufl.classes
    symbol = isinstance(node, (kinds.Coefficient, kinds.Constant))
    if symbol and not isinstance(node, fd.Function):
        raise InputTypeError(
            f"{name} holds a ufl.{type(node).__name__}, which has no values. Use Firedrake's "
            "Function or Constant."
        )
    if isinstance(node, kinds.ComplexValue):
        raise InputError(f"{name} holds the complex number {node}. Give real numbers.")
    if isinstance(node, kinds.Restricted):
        raise InputError(
            f"{name} is restricted to one side of a facet. Leave out ('+'), ('-'), avg and jump: "
            "the method takes each side's own value."
        )
    placed = isinstance(node, (kinds.Coefficient, kinds.GeometricQuantity))
    if placed and ufl.domain.extract_unique_domain(node, expand_mesh_sequence=True) != mesh:
        raise InputError(
            f"{name} is defined on another mesh than u. Interpolate it onto u's mesh, and "
            "take SpatialCoordinate from that mesh."
        )


def _without_operators(name: str, value: Expr, once: bool) -> Expr:
    """Collective. Assemble each `interpolate(...)` or external operator whose value is fixed."""
    operator = next((n for n in nodes(value) if isinstance(n, ufl.classes.BaseFormOperator)), None)
    if operator is None:
        return value
    if inputs(operator) and not once:
        raise InputError(
            f"{name} holds a symbolic {type(operator).__name__} of values that may change. Give "
            "the formula itself, or assemble(...) it into a Function that you update between steps."
        )
    _firedrake.check_compiles(operator)
    assembled = fd.assemble(operator)
    rest = assembled if operator is value else ufl.replace(value, {operator: assembled})
    return _without_operators(name, rest, once)
