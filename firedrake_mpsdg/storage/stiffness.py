"""Local rates under a storage law: those of the plain problem over the capacity ∂b/∂u."""

import firedrake as fd
import numpy as np
import ufl

from ..pointwise.dependencies import derivative, is_linear, substitute
from ..problem.limits import Limits
from ..semidiscrete.stiffness import Stiffness
from ..space.discretisation import Discretisation

#: The capacity is at least half the secant over this part of the domain. So it is not zero where
#: the slope is, and a mode that the step then misses stays within that part of the range of u.
_SECANT = 1e-4
#: A slope above this counts as infinite.
_HUGE = 1e300


class StorageStiffness(Stiffness):
    """Call `use_on` whenever the law's domain has changed."""

    def __init__(self, space: Discretisation) -> None:
        problem = space.problem
        u = problem.u
        b = problem.storage
        self._low = fd.Constant(0.0)
        self._high = fd.Constant(0.0)
        self._softest = 0.0
        capacity = derivative(b, u)
        if not is_linear(b, u):
            reach = _SECANT * (self._high - self._low)
            start = ufl.max_value(ufl.min_value(u - reach / 2, self._high - reach), self._low)
            end = ufl.min_value(start + reach, self._high)
            secant = (substitute(b, u, end) - substitute(b, u, start)) / reach
            slope = substitute(capacity, u, ufl.max_value(ufl.min_value(u, end), start))
            usable = ufl.And(ufl.Not(slope < secant / 2), slope < _HUGE)
            capacity = ufl.conditional(usable, slope, secant)
        super().__init__(space, capacity)
        # The law is used on a domain that follows the valid range, so that range is always watched.
        self.nonlinear = True
        self._capacity = problem.sampler([capacity], problem.cells.element.nodes)

    def use_on(self, domain: Limits, softest: float) -> None:
        """`softest` is the u with the least capacity, which even samples can miss."""
        self._low.assign(domain.low)
        self._high.assign(domain.high)
        self._softest = softest

    def cases(self, valid_range: Limits, times: tuple[float, ...]) -> list[tuple[float, float]]:
        cases = super().cases(valid_range, times)
        level = min(max(self._softest, valid_range.low), valid_range.high)
        return list(dict.fromkeys([*cases, *((level, time) for _, time in cases)]))

    def capacities(self, level: float, time: float, fallback: float) -> np.ndarray:
        """Collective. At the nodes of the owned cells, for a constant u."""
        (values,) = self._capacity(self._cells.volumes(), level, time)
        return np.where(np.isfinite(values) & (values > 0), values, fallback)
