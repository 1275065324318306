"""The errors and warnings of the package, and helpers that raise them."""

import difflib
import functools
import inspect
import math
import warnings
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

if TYPE_CHECKING:
    # `_support` needs this module before it has checked that Firedrake has what `_types` names.
    from ._types import Comm

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


class MPSError(Exception):
    """Base of the errors that this package raises. Each is raised on every rank."""


class InputError(MPSError, ValueError):
    """An argument has a value that cannot be used."""


class InputTypeError(MPSError, TypeError):
    """An argument is of a kind that cannot be used."""


class StepError(MPSError, RuntimeError):
    """A step failed. `u` and `t` hold the last good one."""


class MPSWarning(UserWarning):
    """The run goes on, but its answer or its cost deserves a look."""


def warn(message: str) -> None:
    """Issue an `MPSWarning` that points at the first caller outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(__package__):
        frame = frame.f_back
        level += 1
    warnings.warn(message, MPSWarning, stacklevel=level)


def raise_on_all(comm: "Comm", message: str | None, kind: type[MPSError] = InputError) -> None:
    """Collective. If any rank has a message, raise the first one on every rank."""
    for text in comm.allgather(message):
        if text is not None:
            raise kind(text)


def _suggest(word: object, options: Collection[str]) -> str:
    close = difflib.get_close_matches(str(word), options, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"{hint}Choose from {', '.join(map(repr, options))}."


def one_of(name: str, value: object, options: Collection[str]) -> str:
    """Return `value` if it is among `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name}={value!r} is not known. {_suggest(value, options)}")
    return value


def real(name: str, value: Any, *, positive: bool = False, finite: bool = True) -> float:
    """Return a number or a scalar `Constant` as a float."""
    try:
        if isinstance(value, (str, bool)):
            raise TypeError
        # `float` of a Constant goes through UFL, which takes a hundred times as long.
        is_constant = getattr(value, "ufl_shape", None) == () and hasattr(value, "values")
        number = float(value.values().item() if is_constant else value)
    except (TypeError, ValueError):
        raise InputTypeError(f"{name} is {value!r}; give a real number.") from None
    if math.isnan(number) or (finite and math.isinf(number)) or (positive and number <= 0):
        wanted = "a positive, finite" if positive else "a finite"
        raise InputError(f"{name} is {number}; give {wanted} number.")
    return number


def checked_keywords(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Make `function` answer an unknown keyword with the list of those that it has."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]
    title = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        for word in keywords:
            if word not in known:
                raise InputTypeError(f"{title} has no keyword {word!r}. {_suggest(word, known)}")
        return function(*args, **keywords)

    return checked
