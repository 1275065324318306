"""The sums of species that the reactions conserve, found in exact arithmetic.

The sources are polynomials, or ratios of them, in *atoms*: the unknowns, the user's fields and
whatever else is not arithmetic. With random whole numbers for the atoms, a sum of sources that
vanishes each time vanishes identically.
"""

import random
from collections.abc import Sequence
from fractions import Fraction

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from .._types import Expr
from ..problem.problem import ConvectionDiffusionProblem

#: Atoms are drawn below this, so that a chance zero is far less likely than a fault of the machine.
_LARGEST = 2**64
#: A higher power counts as an atom, since its value would be too long to work with.
_MOST_POWER = 16


def conserved_sums(problems: Sequence[ConvectionDiffusionProblem]) -> np.ndarray:
    """Rows c with Σ c s = 0 for the sources s, at the present values of their `Constant`s."""
    sources = [
        ufl.replace(one.source, {c.function: problems[c.species].u for c in one.companions})
        for one in problems
    ]
    draw = random.Random(0)
    samples = []
    for _ in problems:
        atoms: dict[Expr, Fraction] = {}
        samples.append([_value(source, problems[0].t, atoms, draw) for source in sources])
    return _null_space(samples)


def _value(e: Expr, t: Expr, atoms: dict[Expr, Fraction], draw: random.Random) -> Fraction:
    if isinstance(e, (classes.RealValue, classes.Zero)):
        return Fraction(float(e))
    if isinstance(e, fd.Constant) and e is not t:
        return Fraction(e.values().item())
    power = e.ufl_operands[1] if isinstance(e, classes.Power) else None
    whole = isinstance(power, classes.IntValue) and abs(int(power)) <= _MOST_POWER
    if whole or isinstance(e, (classes.Sum, classes.Product, classes.Division)):
        a, b = (_value(operand, t, atoms, draw) for operand in e.ufl_operands)
        if isinstance(e, classes.Sum):
            return a + b
        if isinstance(e, classes.Product):
            return a * b
        if a and b:
            return a ** int(b) if whole else a / b
    return atoms.setdefault(e, Fraction(draw.randrange(1, _LARGEST)))


def _null_space(rows: list[list[Fraction]]) -> np.ndarray:
    """A basis [vector, entry] of it, by Gauss–Jordan elimination."""
    size = len(rows[0])
    pivots: dict[int, list[Fraction]] = {}
    for row in rows:
        for column, pivot in pivots.items():
            row = [x - row[column] * y for x, y in zip(row, pivot, strict=True)]
        lead = next((column for column, x in enumerate(row) if x), None)
        if lead is not None:
            row = [x / row[lead] for x in row]
            for column, pivot in pivots.items():
                pivots[column] = [x - pivot[lead] * y for x, y in zip(pivot, row, strict=True)]
            pivots[lead] = row
    basis = [
        [-pivots[k][free] if k in pivots else k == free for k in range(size)]
        for free in range(size)
        if free not in pivots
    ]
    return np.array(basis, dtype=float).reshape(-1, size)
