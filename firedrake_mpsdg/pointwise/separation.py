"""An expression as a sum of products, with what varies in space kept apart from u or t."""

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices

from .._types import Expr, Function
from .dependencies import depends_on, is_zero, nodes

#: Maps each factor to the part that multiplies it.
Products = dict[Expr, Expr]

_ONE = ufl.as_ufl(1)
#: A product of sums with more terms than this stays one factor, since each term costs a kernel.
_MOST_TERMS = 8


def varies_in_space(node: Expr, u: Function) -> bool:
    """Whether a terminal other than u varies in space."""
    if isinstance(node, fd.Function):
        return node is not u and node.ufl_element().family() != "Real"
    return isinstance(node, classes.GeometricQuantity)


def is_placed(expression: Expr, u: Function) -> bool:
    """Whether an expression varies in space for one and the same u."""
    return any(varies_in_space(node, u) for node in nodes(expression))


def separated(expression: Expr, variable: Expr, u: Function) -> list[tuple[Expr, Expr]]:
    """Pairs (a, B) whose products add up to `expression`. Each B is free of `variable`.

    Each a is a scalar. It is the same all over the mesh, unless the formula does not allow that.
    """
    if not depends_on(expression, variable):
        return [(_ONE, expression)]
    shape = expression.ufl_shape
    expression = expand_derivatives(expression)
    entries = [expression[index] if shape else expression for index in np.ndindex(shape)]
    split = [_split(expand_indices(entry), variable, u) for entry in entries]
    pairs = []
    for factor in dict.fromkeys(factor for products in split for factor in products):
        parts = np.empty(len(split), dtype=object)
        for k, products in enumerate(split):
            parts[k] = products.get(factor, ufl.zero())
        pairs.append((factor, ufl.as_tensor(parts.reshape(shape).tolist()) if shape else parts[0]))
    return [(factor, part) for factor, part in pairs if not is_zero(part)]


def _split(e: Expr, variable: Expr, u: Function) -> Products:
    """Separate a scalar with no free indices. What does not come apart is one factor."""

    def split(part: Expr) -> Products:
        return _split(part, variable, u)

    if not depends_on(e, variable):
        return {} if is_zero(e) else {_ONE: e}
    products: Products = {e: _ONE}
    if isinstance(e, classes.Product):
        products = _product(*map(split, e.ufl_operands))
    elif isinstance(e, classes.Division):
        top, bottom = e.ufl_operands
        below = split(bottom)
        ((factor, part),) = (below if len(below) == 1 else {bottom: _ONE}).items()
        products = _product(split(top), {1 / factor if factor != _ONE else _ONE: 1 / part})
    elif isinstance(e, (classes.Sum, classes.Conditional)) and is_placed(e, u):
        terms = map(split, e.ufl_operands) if isinstance(e, classes.Sum) else _cases(e, variable, u)
        total = _sum(*terms)
        # Terms that do not come apart are best seen whole: they may cancel over a range of u.
        if len(total) == 1 or not any(is_placed(factor, u) for factor in total):
            products = total
    whole = len(products) > _MOST_TERMS or (len(products) > 1 and not is_placed(e, u))
    return {e: _ONE} if whole else products


def _cases(e: Expr, variable: Expr, u: Function) -> list[Products]:
    """The two branches of a conditional, each zero where the other holds."""
    test, yes, no = e.ufl_operands
    if isinstance(test, (classes.AndCondition, classes.OrCondition)) and is_placed(test, u):
        first, second = test.ufl_operands
        inner = ufl.conditional(second, yes, no)
        both = isinstance(test, classes.AndCondition)
        nested = ufl.conditional(first, *((inner, no) if both else (yes, inner)))
        return [_split(nested, variable, u)]

    def branch(expression: Expr, holds: bool) -> Products:
        def only(value: Expr) -> Expr:
            return ufl.conditional(test, value, 0) if holds else ufl.conditional(test, 0, value)

        products = _split(expression, variable, u).items()
        if depends_on(test, variable):
            return {only(factor): part for factor, part in products}
        return {factor: only(part) for factor, part in products}

    return [branch(yes, holds=True), branch(no, holds=False)]


def _sum(*terms: Products) -> Products:
    total: Products = {}
    for products in terms:
        for factor, part in products.items():
            total[factor] = total[factor] + part if factor in total else part
    return total


def _product(left: Products, right: Products) -> Products:
    return _sum(*({a * b: p * q} for a, p in left.items() for b, q in right.items()))
