"""Checks on the values that the coefficients take at the quadrature points."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._types import Constant, Expr, Function
from ..mesh.cells import Cells, Sites
from ..pointwise.dependencies import Changes, depends_on, inputs, is_zero
from ..pointwise.sampler import Sampler
from .conditions import Condition, Robin
from .mesh_checks import refuse_at

#: A matrix may miss being symmetric or definite by this part of its largest entry, as one that is
#: computed by rotating a singular diagonal matrix does.
_ROUNDING = 1e-12


class Test(NamedTuple):
    """Finds the bad ones among values [*entry, value of u, site, point], and says what is wrong."""

    fails: Callable[[np.ndarray], np.ndarray]
    message: str


class Requirement(NamedTuple):
    """The tests that a coefficient must pass besides being finite, on `walls` or else in cells."""

    name: str
    value: Expr
    tests: Sequence[Test] = ()
    walls: Sites | None = None


def _asymmetric(a: np.ndarray) -> np.ndarray:
    return abs(a - a.swapaxes(0, 1)) > _ROUNDING * abs(a).max(axis=(0, 1))


def _indefinite(a: np.ndarray) -> np.ndarray:
    """Find the matrices with a negative eigenvalue, by a negative pivot in their elimination."""
    size = abs(a).max(axis=(0, 1))
    a = a / np.where(size > 0, size, 1)
    a[range(len(a)), range(len(a))] += _ROUNDING
    bad = np.zeros(size.shape, dtype=bool)
    while len(a):
        bad |= a[0, 0] <= 0
        a = a[1:, 1:] - a[1:, :1] * a[:1, 1:] / np.where(bad, 1, a[0, 0])
    return bad


_FINITE = Test(
    lambda a: ~np.isfinite(a),
    "is NaN or infinite in {where}. Look for a division by zero, or a root or logarithm of a "
    "negative number, and guard it with conditional(...) or max_value(...).",
)
_POSITIVE = Test(lambda a: a <= 0, "is not positive in {where}. M must be above zero everywhere.")
_NOT_NEGATIVE = Test(lambda a: a < 0, "is negative in {where}. It must be zero or more.")
_SYMMETRIC = Test(
    _asymmetric,
    "is not symmetric in {where}. Give sym(A), and write the skew part as a flux.",
)
_DEFINITE = Test(
    _indefinite,
    "is indefinite in {where}: it has a negative eigenvalue, which would run diffusion backwards. "
    "Give a positive semi-definite matrix.",
)


def requirements_in_cells(
    weight: Expr, diffusivity: Expr, flux: Expr, source: Expr
) -> list[Requirement]:
    sign = [_SYMMETRIC, _DEFINITE] if diffusivity.ufl_shape else [_NOT_NEGATIVE]
    return [
        Requirement("The weight", weight, [_POSITIVE]),
        Requirement("The diffusivity", diffusivity, sign),
        Requirement("The flux", flux),
        Requirement("The source", source),
    ]


def requirements_on_walls(condition: Condition, walls: Sites) -> list[Requirement]:
    tests = {"coefficient": [_NOT_NEGATIVE]} if isinstance(condition, Robin) else {}
    return [
        Requirement(f"The {name} of {condition}", value, tests.get(name, ()), walls)
        for name, value in condition.data.items()
    ]


class ValueChecks:
    """Refuses coefficients with which the problem is not well posed."""

    def __init__(
        self, cells: Cells, u: Function, t: Constant, requirements: Sequence[Requirement]
    ) -> None:
        self._cells = cells
        self._u = u
        self._requirements = [each for each in requirements if not is_zero(each.value)]
        nodes = cells.element.nodes
        self._samplers = [
            Sampler(cells, [each.value], nodes, on_face=each.walls is not None, unknown=u, time=t)
            for each in self._requirements
        ]

    def __call__(
        self,
        levels: np.ndarray | None = None,
        time: float | None = None,
        changes: Changes | None = None,
    ) -> None:
        """Collective. Check those coefficients that `changes` touch, or all.

        Coefficients that depend on u are checked with u at each of `levels`, if there are any.
        """
        for requirement, sampler in zip(self._requirements, self._samplers, strict=True):
            if changes is not None and not changes.touch(inputs(requirement.value)):
                continue
            if not depends_on(requirement.value, self._u):
                self._check(requirement, sampler, [0.0], time, "")
            elif levels is not None:
                note = (
                    f" It was tried for u from {min(levels):.6g} to {max(levels):.6g}; `bounds` "
                    "can keep u where it is valid."
                )
                self._check(requirement, sampler, levels, time, note)

    def _check(
        self,
        requirement: Requirement,
        sampler: Sampler,
        levels: ArrayLike,
        time: float | None,
        note: str,
    ) -> None:
        cells = self._cells
        sites = sampler.enough(cells.volumes() if requirement.walls is None else requirement.walls)
        tests = [_FINITE, *requirement.tests]
        bad = np.zeros((len(tests), len(sites)), dtype=bool)
        for rows, (values,) in sampler.chunks(sites, levels, time):
            for k, test in enumerate(tests):
                with np.errstate(all="ignore"):
                    found = test.fails(values)
                if found.any():
                    all_but_sites = (*range(found.ndim - 2), -1)
                    bad[k, rows] = found.any(axis=all_but_sites)
        if cells.any(bad):
            for found, test in zip(bad, tests, strict=True):
                refuse_at(cells, sites, found, f"{requirement.name} {test.message}{note}")
