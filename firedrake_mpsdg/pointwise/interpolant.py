"""The polynomial through a function of the unknown at the nodes of a cell, as a UFL terminal."""

from collections.abc import Callable

import ufl

from .._types import Expr, FunctionSpace


class Interpolant(ufl.Coefficient):
    """Stands in a form for Σ g(x, u at node j) φ_j, with x held still under derivatives.

    Firedrake cannot assemble it as it is; each operator spells it out in its own way.

    Parameters
    ----------
    formula
        Gives g for an expression that stands for the nodal value.
    side
        The side of a facet whose nodes count; None in a cell or on a wall.
    """

    def __init__(
        self, space: FunctionSpace, formula: Callable[[Expr], Expr], side: str | None
    ) -> None:
        super().__init__(space)
        self.formula = formula
        self.side = side

    def derivative(self, order: int, of: Expr | None = None) -> Expr:
        """The value, the gradient or the Hessian on its side; or those `of` another function."""
        result = self if of is None else of
        for _ in range(order):
            result = ufl.grad(result)
        return result(self.side) if self.side else result
