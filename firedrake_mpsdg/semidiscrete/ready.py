"""A system that is ready for one step: all that a scheme needs to make stages."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..bounds.cell_limiter import CellLimiter
from ..bounds.enforcer import Enforcer, Terms
from ..bounds.ledger import Ledger
from ..mesh.cells import Field
from ..operators.base import Operator
from ..problem.limits import Limits
from .failures import NotFinite, Outgrown, not_finite
from .state import Attempt, Pool


class Window(NamedTuple):
    """What a system must be made ready for.

    Attributes
    ----------
    extent
        A range that holds u.
    times
        The times for which penalties, wave speeds and stiffness must be valid.
    dt, fractions
        The bounds must follow the data at t + fractions dt. Without them, no step is meant yet.
    """

    t: float
    extent: Limits
    times: tuple[float, ...]
    dt: float = 0.0
    fractions: Sequence[float] = ()


class Ready(NamedTuple):
    """It holds until the system is next prepared.

    Attributes
    ----------
    limit
        Whether the bounds are enforced.
    nonlinear
        Whether the stiffness depends on u.
    valid_range, times
        The values of u and of t for which penalties, wave speeds and stiffness are valid.
    version
        Goes up whenever the stiffness or the Jacobian may have changed for another reason than u.
    margin
        How far u may stray beyond `valid_range` by rounding.
    """

    operator: Operator
    pool: Pool
    limiter: CellLimiter
    enforcer: Enforcer
    terms: Terms
    limit: bool
    nonlinear: bool
    bounds: Limits
    valid_range: Limits
    times: tuple[float, ...]
    version: int
    margin: float

    def covers(self, extent: Limits) -> bool:
        """Whether the step was prepared for a state with this hull."""
        if not self.nonlinear:
            return True
        return self.valid_range.holds(self.bounds.clip(extent), self.margin)

    def bounded_stage(
        self,
        out: Field,
        y: Field,
        time: float,
        factor: float,
        others: Sequence[tuple[float, Field]],
        ledger: Ledger,
        weight: float,
        final: bool,
    ) -> tuple[Limits, Ledger]:
        """Collective. `Operator.stage` with the bounds enforced. Returns a hull and the new ledger.

        `weight` is the part of the result's mass that reaches the end of the step, and `final` says
        whether the result is that end.
        """
        operator, enforcer = self.operator, self.enforcer
        if self.limit:
            operator.stage(out, y, time, factor, others, 1.0, enforcer.screen(final))
            extent, ledger = enforcer.after_stage(out, operator, weight, self.terms, ledger)
        else:
            operator.stage(out, y, time, factor, others)
            extent = enforcer.extent(operator)
        if extent.high == math.inf:
            raise self.not_finite(time)
        if self.nonlinear and not self.covers(extent):
            raise Outgrown(extent)
        return extent, ledger

    def bare_attempt(
        self, values: Field, t: float, inflows: np.ndarray | float = 0.0, error: float = 0.0
    ) -> Attempt:
        """Collective. Wrap up the result of a step that has yet to meet the bounds."""
        cells = self.operator.cells
        if cells.any(not np.isfinite(values.owned).all()):
            raise NotFinite("the result is not finite")
        return Attempt(self.pool.state(values, t), Ledger(inflows), error)

    def bounded(self, attempt: Attempt) -> Attempt:
        """Collective. The attempt with the bounds enforced on a copy of its result."""
        if attempt.final:
            return attempt
        values = self.pool.copy(attempt.state)
        ledger = attempt.ledger
        if self.limit:
            ledger = self.enforcer.everywhere(values, self.terms, ledger)
        state = self.pool.state(values, attempt.state.t)
        return Attempt(state, ledger, attempt.error, final=True)

    def not_finite(self, t: float) -> Exception:
        """Collective. The error for a stage at time `t` that gave NaN or infinity."""
        return not_finite([(self.operator.space.problem, self.bounds.clip(self.terms.extent))], t)
