"""What the user gives as a coefficient, turned into UFL of the right shape."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..errors import InputError, InputTypeError
from ..pointwise.dependencies import depends_on, nodes


def expression(name: str, value: Any) -> Any:
    """Plain numbers become `Constant`s, so that a sweep over them compiles nothing new."""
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


def _tensor(name: str, value: Any) -> Any:
    if isinstance(value, (list, tuple, np.ndarray)):
        try:
            return expression(name, ufl.as_tensor(value))
        except (ValueError, TypeError):
            pass
    raise InputTypeError(
        f"{name} is a {type(value).__name__}; give a number, a Constant, a Function or a UFL "
        "expression. For a formula, write it with SpatialCoordinate(mesh), conditional(...) and u."
    )


def _wrong_shape(name: str, value: Any, wanted: str) -> InputError:
    return InputError(f"{name} has shape {value.ufl_shape}; give {wanted}.")


def scalar(name: str, value: Any) -> Any:
    value = expression(name, value)
    if value.ufl_shape:
        raise _wrong_shape(name, value, "a scalar")
    return value


def _absent(value: Any) -> bool:
    return value is None or (isinstance(value, (int, float)) and value == 0)


def source(value: Any) -> Any:
    return ufl.zero() if _absent(value) else scalar("The source", value)


def diffusivity(value: Any, dim: int) -> Any:
    value = ufl.zero() if _absent(value) else expression("The diffusivity", value)
    if value.ufl_shape not in ((), (dim, dim)):
        raise _wrong_shape("The diffusivity", value, f"a scalar or a {dim}×{dim} matrix")
    return value


def flux(value: Any, dim: int) -> Any:
    value = ufl.zero(dim) if _absent(value) else expression("The flux", value)
    if dim == 1 and not value.ufl_shape:
        return ufl.as_vector([value])
    if value.ufl_shape != (dim,):
        raise _wrong_shape("The flux", value, f"a vector of length {dim}, such as u * velocity")
    return value


def plain(name: str, value: Any, u: Any, *, on_wall: bool = False) -> Any:
    """Check what a coefficient is made of, and spell out its derivatives and tensor algebra."""
    mesh = u.function_space().mesh()
    for node in nodes(value):
        if isinstance(node, (ufl.classes.Coefficient, ufl.classes.GeometricQuantity)):
            if ufl.domain.extract_unique_domain(node, expand_mesh_sequence=True) != mesh:
                raise InputError(
                    f"{name} is defined on another mesh than u. Interpolate it onto u's mesh, and "
                    "take SpatialCoordinate from that mesh."
                )
            if isinstance(node, ufl.classes.GeometricFacetQuantity) and not on_wall:
                raise InputError(
                    f"{name} uses {type(node).__name__}, which only boundary data may."
                )
    value = expand_derivatives(value)
    if any(isinstance(node, ufl.classes.Grad) and depends_on(node, u) for node in nodes(value)):
        raise InputError(
            f"{name} depends on a derivative of u, which the method does not cover. Write it in "
            "x, t and u, or keep the gradient in a Function that you update between steps."
        )
    return value
