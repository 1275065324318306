"""Checks on the values that the coefficients take at the quadrature points."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._types import Constant, Expr, Function
from ..mesh.cells import Cells, Sites
from ..pointwise.dependencies import Changes, inputs, is_linear, is_zero
from ..pointwise.sampler import Sampler
from ..pointwise.sizes import size_bound
from ..pointwise.symbols import Symbol, largest_size
from .conditions import Condition, Robin
from .mesh_checks import refuse_at

#: A matrix may miss being symmetric or definite by this part of its largest entry, as one that is
#: computed by rotating a singular diagonal matrix does.
_ROUNDING = 1e-12


class Test(NamedTuple):
    """Gives a `Symbol` that is 1 where a coefficient is bad, and says what is wrong."""

    fails: Callable[[Any], Symbol]
    message: str


class Requirement(NamedTuple):
    """The tests that a coefficient must pass besides being finite, on `walls` or else in cells."""

    name: str
    value: Expr
    tests: Sequence[Test] = ()
    walls: Sites | None = None


def _asymmetric(a: np.ndarray) -> Symbol:
    return largest_size(a - a.T) > _ROUNDING * largest_size(a)


def _indefinite(a: np.ndarray) -> Symbol:
    """Find the matrices with a negative eigenvalue, by a negative pivot in their elimination."""
    size = largest_size(a)
    a = a / (size > 0).where(size, 1) + _ROUNDING * np.eye(len(a))
    bad = a[0, 0] <= 0
    while len(a) > 1:
        a = a[1:, 1:] - a[1:, :1] * a[:1, 1:] / bad.where(1, a[0, 0])
        bad |= a[0, 0] <= 0
    return bad


_FINITE = Test(
    lambda a: (largest_size(a) < np.inf).where(0, 1),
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


def _failures(requirement: Requirement, value: Any) -> list[Symbol]:
    return [test.fails(value) for test in (_FINITE, *requirement.tests)]


class ValueChecks:
    """Refuses coefficients with which the problem is not well posed."""

    def __init__(
        self, cells: Cells, u: Function, t: Constant, requirements: Sequence[Requirement]
    ) -> None:
        self._cells = cells
        self._u = u
        self._t = t
        self._requirements = [each for each in requirements if not is_zero(each.value)]
        self._inputs = [inputs(each.value) for each in self._requirements]
        self._linear = [is_linear(each.value, u) for each in self._requirements]
        self._samplers = [
            Sampler(
                cells,
                [each.value],
                cells.element.nodes,
                on_face=each.walls is not None,
                unknown=u,
                time=t,
                then=functools.partial(_failures, each),
            )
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
        each = zip(self._requirements, self._samplers, self._inputs, self._linear, strict=True)
        for requirement, sampler, own, linear in each:
            if changes is not None and not changes.touch(own):
                continue
            if not requirement.tests and self._is_surely_finite(requirement, levels, time):
                continue
            if not Changes([self._u]).touch(own):
                self._check(requirement, sampler, [0.0], time, "")
            elif levels is not None:
                note = (
                    f" It was tried for u from {min(levels):.6g} to {max(levels):.6g}; `bounds` "
                    "can keep u where it is valid."
                )
                # Each test passes on a convex set, so for a + b u the ends decide.
                ends = [min(levels), max(levels)]
                self._check(requirement, sampler, ends if linear else levels, time, note)

    def _is_surely_finite(
        self, requirement: Requirement, levels: np.ndarray | None, time: float | None
    ) -> bool:
        """Collective. Whether that is plain from the sizes of a coefficient's inputs."""
        given = {id(self._u): 0.0 if levels is None else np.max(np.abs(levels))}
        given |= {} if time is None else {id(self._t): abs(time)}
        return size_bound(requirement.value, self._cells, given) < np.inf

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
        bad = [found.any(axis=0) for found in sampler.largest(sites, levels, time)]
        if cells.any(bad):
            for found, test in zip(bad, tests, strict=True):
                refuse_at(cells, sites, found, f"{requirement.name} {test.message}{note}")
