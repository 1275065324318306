"""Checks on the values that the coefficients take at the quadrature points."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..element import cube
from ..mesh.cells import Sites
from ..pointwise.dependencies import depends_on, inputs, is_zero
from .conditions import Robin
from .mesh_checks import refuse_at

if TYPE_CHECKING:
    from .problem import ConvectionDiffusionProblem

#: Given values [*entry, state, site, point], finds the bad ones; and what to say of them.
Test = tuple[Callable[[np.ndarray], np.ndarray], str]


def _asymmetric(a: np.ndarray) -> np.ndarray:
    return abs(a - a.swapaxes(0, 1)) > 1e-12 * abs(a).max(axis=(0, 1))


def _indefinite(a: np.ndarray) -> np.ndarray:
    """Eliminates on a matrix that is shifted by rounding, and looks for a negative pivot."""
    size = abs(a).max(axis=(0, 1))
    a = a / np.where(size > 0, size, 1)
    a[range(len(a)), range(len(a))] += 1e-12
    bad = np.zeros(size.shape, dtype=bool)
    while len(a):
        bad |= a[0, 0] <= 0
        a = a[1:, 1:] - a[1:, :1] * a[:1, 1:] / np.where(bad, 1, a[0, 0])
    return bad


_FINITE: Test = (
    lambda a: ~np.isfinite(a),
    "is NaN or infinite in {where}. Look for a division by zero, or a root or logarithm of a "
    "negative number, and guard it with conditional(...) or max_value(...).",
)
_POSITIVE: Test = (lambda a: a <= 0, "is not positive in {where}. M must be above zero everywhere.")
_NOT_NEGATIVE: Test = (lambda a: a < 0, "is negative in {where}. It must be zero or more.")
_SYMMETRIC: Test = (
    _asymmetric,
    "is not symmetric in {where}. Give sym(A), and write the skew part as a flux.",
)
_DEFINITE: Test = (
    _indefinite,
    "is indefinite in {where}: it has a negative eigenvalue, which would run diffusion backwards. "
    "Give a positive semi-definite matrix.",
)


class ValueChecks:
    """Refuses coefficients with which the problem is not well posed."""

    def __init__(self, problem: "ConvectionDiffusionProblem") -> None:
        self._cells, self._u = problem.cells, problem.u
        sign = [_SYMMETRIC, _DEFINITE] if problem.diffusivity.ufl_shape else [_NOT_NEGATIVE]
        items: list[tuple[str, Any, Sites | None, list[Test]]] = [
            ("The weight", problem.weight, None, [_POSITIVE]),
            ("The diffusivity", problem.diffusivity, None, sign),
            ("The flux", problem.flux, None, []),
            ("The source", problem.source, None, []),
        ]
        for condition, walls in zip(problem.bcs, problem.walls, strict=True):
            for name, value in condition.data.items():
                tests = [_NOT_NEGATIVE] * (isinstance(condition, Robin) and name == "coefficient")
                items.append((f"The {name} of {condition}", value, walls, tests))
        self._items = [
            (name, value, walls, tests, problem.sampler([value], cube.NODES, walls is not None))
            for name, value, walls, tests in items
            if not is_zero(value)
        ]

    def __call__(self, states: Any = None, time: Any = None, changes: Any = None) -> None:
        """Collective. Check those coefficients that `changes` touch, or all.

        Coefficients that depend on u are checked at the constant `states`, if there are any.
        """
        for name, value, walls, tests, sampler in self._items:
            nonlinear = depends_on(value, self._u)
            untouched = changes is not None and not changes.touch(inputs(value))
            if untouched or (nonlinear and states is None):
                continue
            sites = sampler.enough(self._cells.volumes() if walls is None else walls)
            tests = [_FINITE, *tests]
            bad = np.zeros((len(tests), len(sites)), dtype=bool)
            for rows, (values,) in sampler.chunks(sites, states if nonlinear else [0.0], time):
                for k, (test, _) in enumerate(tests):
                    with np.errstate(all="ignore"):
                        found = test(values)
                    if found.any():
                        bad[k, rows] = found.any(axis=(*range(found.ndim - 2), -1))
            if not self._cells.any(bad):
                continue
            note = ""
            if nonlinear:
                note = f" It was tried for u from {min(states):.6g} to {max(states):.6g}; `bounds`"
                note += " can keep u where it is valid."
            for found, (_, message) in zip(bad, tests, strict=True):
                refuse_at(self._cells, sites, found, f"{name} {message}{note}")
