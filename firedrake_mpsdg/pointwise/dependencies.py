"""What a UFL expression depends on, and whether any of it has changed."""

from collections.abc import Callable, Iterable, Iterator

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from .._types import Comm, Expr, Function


def nodes(*expressions: Expr) -> Iterator[Expr]:
    """Every part of the expressions."""
    for expression in expressions:
        yield from unique_pre_traversal(expression)


def depends_on(expression: Expr, *terminals: Expr) -> bool:
    return any(node is terminal for node in nodes(expression) for terminal in terminals)


def inputs(*expressions: Expr, besides: Iterable[Expr] = ()) -> list[Expr]:
    """The `Function`s and `Constant`s in the expressions."""
    found = {id(n): n for n in nodes(*expressions) if isinstance(n, (fd.Function, fd.Constant))}
    for terminal in besides:
        found.pop(id(terminal), None)
    return list(found.values())


def largest_parts(expression: Expr, wanted: Callable[[Expr], bool]) -> Iterator[Expr]:
    """The largest `wanted` parts that have a value by themselves. A condition gives 1 or 0."""
    if isinstance(expression, (ufl.classes.MultiIndex, ufl.classes.Label)):
        return
    is_condition = isinstance(expression, ufl.classes.Condition)
    if (is_condition or not expression.ufl_free_indices) and wanted(expression):
        yield ufl.conditional(expression, 1, 0) if is_condition else expression
    else:
        for operand in expression.ufl_operands:
            yield from largest_parts(operand, wanted)


def is_zero(expression: Expr) -> bool:
    return isinstance(expression, ufl.classes.Zero)


def derivative(expression: Expr, u: Function) -> Expr:
    """The pointwise derivative with respect to the function `u`."""
    if not depends_on(expression, u):
        return ufl.zero(expression.ufl_shape)
    return expand_derivatives(ufl.diff(expression, u))


def time_derivative(expression: Expr, t: Expr) -> Expr:
    """The derivative with respect to the `Constant` t."""
    if not depends_on(expression, t):
        return ufl.zero(expression.ufl_shape)
    time = ufl.variable(t)
    return expand_derivatives(ufl.diff(ufl.replace(expression, {t: time}), time))


def is_linear(expression: Expr, u: Function) -> bool:
    """Whether the expression is a + b u with a and b free of u."""
    tests = [node for node in nodes(expression) if isinstance(node, ufl.classes.Condition)]
    return not any(depends_on(part, u) for part in (derivative(expression, u), *tests))


def substitute(expression: Expr, old: Expr, new: Expr) -> Expr:
    return ufl.replace(expression, {old: new}) if depends_on(expression, old) else expression


class Watch:
    """Notices new values in some `Function`s and `Constant`s.

    It compares the values themselves: a `Constant` has no version counter, and a `Function`'s
    misses writes through an array that the user has kept.
    """

    def __init__(self, terminals: Iterable[Expr], comm: Comm) -> None:
        self._comm = comm
        self._parts = [
            (terminal, dat.data_ro, dat.data_ro.copy())
            for terminal in terminals
            for dat in terminal.dat
        ]

    def changes(self) -> "Changes":
        """Collective. What has changed on any rank since `accept` was last called."""
        found = [k for k, (_, now, old) in enumerate(self._parts) if not (now == old).all()]
        if self._comm.size > 1:
            found = sorted(set(self._comm.allreduce(found)))
        terminals = [self._parts[k][0] for k in found]
        for terminal in terminals:
            if isinstance(terminal, fd.Function):
                # Taking write access marks the ghosts as stale on every rank alike.
                terminal.dat.data  # noqa: B018
        return Changes(terminals)

    def accept(self) -> None:
        """Take the present values as seen."""
        for _, now, old in self._parts:
            np.copyto(old, now)


class Changes:
    """Some changed `Function`s and `Constant`s."""

    def __init__(self, terminals: Iterable[Expr] = ()) -> None:
        self.terminals = list(terminals)

    def __bool__(self) -> bool:
        return bool(self.terminals)

    def __or__(self, other: "Changes") -> "Changes":
        return Changes({id(t): t for t in self.terminals + other.terminals}.values())

    def touch(self, terminals: Iterable[Expr]) -> bool:
        """Whether any of `terminals` is among them."""
        return any(old is new for old in terminals for new in self.terminals)
