"""Events for PETSc's `-log_view`."""

from collections.abc import Callable
from typing import Any, TypeVar

from firedrake.petsc import PETSc

Method = TypeVar("Method", bound=Callable[..., Any])


def logged(name: str) -> Callable[[Method], Method]:
    """Time a function as the event `name`, if PETSc's log is on at import; else leave it bare.

    On a small mesh, events that nobody reads would add a tenth to the cost of a step.
    """
    return PETSc.Log.EventDecorator(name) if PETSc.Log.isActive() else lambda function: function
