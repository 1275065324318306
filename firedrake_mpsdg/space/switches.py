"""The values of u at which a formula jumps, bends or changes fast, read off the formula itself.

Samples of u can miss a feature that is a thousandth of a kelvin wide; the formula cannot hide it.
"""

from collections.abc import Iterator

import ufl
from ufl import classes

from .._types import Constant, Expr, Function
from ..pointwise.dependencies import depends_on, derivative, is_linear, nodes, substitute
from ..pointwise.separation import is_placed

_COMPARING = classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue
#: Smooth steps and peaks are written with these.
_SHAPING = classes.Tanh, classes.Erf, classes.Exp, classes.Cosh, classes.Atan
#: Between two of these arguments, one Gauss rule integrates such a function. Beyond the last, what
#: is left of a step or a peak is below 1e-6.
_ARGUMENTS = (-16, -8, -4, -2, -1, 0, 1, 2, 4, 8, 16)


def sharp_switches(factor: Expr, u: Function) -> list[Expr]:
    """Expressions for the values of u at which `factor` may jump or have a corner."""
    found: list[Expr] = []
    for node in nodes(factor):
        if isinstance(node, _COMPARING):
            left, right = node.ufl_operands
            found += _solutions(left - right, ufl.zero(), u)
        elif isinstance(node, classes.Abs):
            found += _solutions(node.ufl_operands[0], ufl.zero(), u)
    return list(dict.fromkeys(found))


def smooth_switches(factor: Expr, u: Function, moving_with: Constant | None = None) -> list[Expr]:
    """Expressions for values of u that are spread over each smooth step or peak of `factor`.

    If `moving_with` is the time, only those count that vary with it or in space.
    """
    found: list[Expr] = []
    for node in nodes(factor):
        if not isinstance(node, _SHAPING):
            continue
        if moving_with is None or is_placed(node, u) or depends_on(node, moving_with):
            for argument in _ARGUMENTS:
                found += _solutions(node.ufl_operands[0], ufl.as_ufl(argument), u)
    return list(dict.fromkeys(found))


def _solutions(expression: Expr, value: Expr, u: Function) -> Iterator[Expr]:
    """The u for which `expression` equals `value`, by undoing one operation after another.

    A false solution does no harm, so where there is none this gives a finite number.
    """
    if expression.ufl_free_indices or expression.ufl_shape or not depends_on(expression, u):
        return
    if is_linear(expression, u):
        yield _quotient(value - substitute(expression, u, ufl.zero()), derivative(expression, u))
        return
    inner = [part for part in expression.ufl_operands if depends_on(part, u)]
    others = [part for part in expression.ufl_operands if not depends_on(part, u)]
    if len(inner) == 1:
        for undone in _undone(expression, others, value):
            yield from _solutions(inner[0], undone, u)


def _undone(expression: Expr, others: list[Expr], value: Expr) -> list[Expr]:
    """The values of the operand that holds u, for which `expression` equals `value`."""
    if isinstance(expression, classes.Abs):
        return [value, -value]
    if isinstance(expression, classes.Sqrt):
        return [value * value]
    if isinstance(expression, (classes.MinValue, classes.MaxValue, classes.Variable)):
        return [value]
    if isinstance(expression, classes.Sum):
        return [value - others[0]]
    if isinstance(expression, classes.Product):
        return [_quotient(value, others[0])]
    other_is_last = bool(others) and others[0] is expression.ufl_operands[-1]
    if isinstance(expression, classes.Division):
        return [value * others[0] if other_is_last else _quotient(others[0], value)]
    if isinstance(expression, classes.Power) and other_is_last and others[0] == ufl.as_ufl(2):
        if isinstance(value, classes.RealValue) and float(value) < 0:
            return []
        root = ufl.sqrt(abs(value))
        return [root, -root]
    return []


def _quotient(top: Expr, bottom: Expr) -> Expr:
    if isinstance(bottom, classes.RealValue):
        return top / bottom
    return top / ufl.conditional(ufl.eq(bottom, 0), 1, bottom)
