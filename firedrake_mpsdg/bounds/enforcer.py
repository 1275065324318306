"""Brings the result of a stage within bounds, and keeps count of what that took."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..events import logged
from ..mesh.cells import Field
from ..operators.base import Operator
from ..problem.limits import Limits
from . import repair
from .cell_limiter import ROUNDING, CellLimiter, Survey
from .cut_offs import Refund
from .passages import Passages

#: Mass that rounding has set aside is put back when it reaches this part of ∫ M |u|.
_DUST = 4e-14
#: The scales of rounding follow u to within this factor.
_RESCALE = 4.0


class Enforcer:
    """Repairs the means, then scales. In a stage with no repair it makes one global reduction.

    Attributes
    ----------
    totals : array
        This rank's sums since they were last reset: cells scaled, means repaired, mass set aside by
        rounding, and (the same on all ranks) mass for which there was no room; then the mass
        that enforcing has brought in by each entry of `Operator.inflows`.
    refunds : list
        For each bound at which a source or an inflow is cut off: the bound's sign, and the most
        mass [owned cell, account] by which they may have overshot it in this step.
    on_repair : callable or None
        Called on all ranks before a repair, with each owned cell's excess and the stage's weight.
    """

    passages: Passages

    def __init__(self, limiter: CellLimiter) -> None:
        self.limiter, self._comm = limiter, limiter.cells.comm
        self.totals = np.zeros(1 + len(limiter.tally))
        self.refunds: list[Refund] = []
        self._has_walls = limiter.kept is not limiter.mass.weights
        self._surveyed = 0.0
        self.on_repair: Callable[[np.ndarray, float], None] | None = None
        self._shared = np.zeros(4) if self._comm.size > 1 else None
        self._dust_limit = self._hair = 0.0

    @property
    def set_aside(self) -> float:
        """This rank's mass that rounding has taken out of u, and that is yet to be put back."""
        return self.totals.item(2)

    def survey(self, state: Field) -> Survey:
        """Collective. Measure `state`, and take its sizes as the scales of rounding."""
        survey = self.limiter.survey(state)
        self.limiter.set_scales(survey)
        self._dust_limit, self._surveyed = _DUST * survey.size, survey.extent.size
        mean = survey.size / self.limiter.cells.sum(self.limiter.mass.weights.owned.sum())
        self._hair = ROUNDING / 10 * mean
        return survey

    def follow(self, state: Field, extent: Limits) -> None:
        """Collective. Measure `state` anew if it has grown or decayed, as from zero it does."""
        size = max(-extent.low, extent.high)
        if not self._surveyed / _RESCALE <= size <= self._surveyed * _RESCALE:
            self.survey(state)
            self._surveyed = size

    def screen(self, final: bool) -> Limits:
        """The range outside which a stage's cells need the limiter.

        In the tails of a solution, most cells may stray from a bound by far less than rounding.
        Only the `final` stage of a step spends time on those.
        """
        bounds = self.limiter.bounds
        return bounds if final else Limits(bounds.low - self._hair, bounds.high + self._hair)

    @logged("MPSReduce")
    def _largest(self, operator: Operator, offenders: float, dust: float) -> list[float]:
        """Collective. The most on any rank of the operator's `extent` and of two more numbers."""
        found = [*operator.extent.tolist(), offenders, dust]
        if self._shared is None:
            return found
        self._shared[:] = found
        self._shared[3] *= self._comm.size
        self._comm.Allreduce(MPI.IN_PLACE, self._shared, MPI.MAX)
        return self._shared.tolist()

    def extent(self, operator: Operator) -> Limits:
        """Collective. The hull of the operator's last result; infinite if that is not finite."""
        low, high, _, _ = self._largest(operator, 0.0, 0.0)
        return Limits(-low, high)

    def after_stage(self, state: Field, operator: Operator, weight: float = 1.0) -> Limits:
        """Collective. Enforce the bounds on the operator's last result, and return its `extent`.

        `weight` is the part of this state's mass that reaches the end of the step. A state that is
        not finite is left as it is.
        """
        limiter, count = self.limiter, operator.suspect_count
        if count and operator.extent.item(1) < np.inf:
            limiter.on_suspects(state, operator)
        dust = abs(self.totals.item(2))
        low, high, offenders, dust = self._largest(operator, limiter.tally.item(1), dust)
        if high == np.inf:
            self.discard()
        elif count or offenders or dust > self._dust_limit:
            self._finish(state, weight, offenders > 0, dust > self._dust_limit)
        return Limits(-low, high)

    def everywhere(self, state: Field) -> None:
        """Collective. Enforce the bounds on a finite state that no operator has screened."""
        self.limiter(state)
        offenders, dust = self.limiter.cells.sum(np.array([self.limiter.tally[1], self.totals[2]]))
        self._finish(state, 1.0, offenders > 0, abs(dust) > self._dust_limit)

    def discard(self) -> None:
        """Forget a state whose enforcement was cut short."""
        self.limiter.excess.all[:] = 0
        self.limiter.tally[:] = 0

    def _finish(self, state: Field, weight: float, offenders: bool, dusty: bool) -> None:
        limiter, totals = self.limiter, self.totals
        scaled = limiter.tally.item(0)
        if offenders:
            self._repair(state, weight)
        if dusty and weight == 1:
            self._repay(state)
        totals[0] += scaled
        totals[2] += weight * limiter.tally.item(2)
        if self._has_walls:
            totals[4:] += weight * limiter.tally[3:]
        limiter.tally.fill(0)

    @logged("MPSRepair")
    def _repair(self, state: Field, weight: float) -> None:
        limiter, excess = self.limiter, self.limiter.excess.owned[:, 0]
        cells = limiter.cells
        offenders = np.flatnonzero(excess)
        for sign, most in self.refunds:
            most = most[offenders]
            whole = most.sum(axis=1)
            back = np.clip(sign * excess[offenders], 0, whole)
            excess[offenders] -= sign * back
            self.totals[4:] -= sign * weight * (back / np.where(whole > 0, whole, 1)) @ most
        moved = abs(excess[offenders]) / limiter.mass.weights.owned[offenders].sum(axis=1)
        self.totals[1] += np.count_nonzero(moved > limiter.rounding)
        if self.on_repair:
            self.on_repair(excess, weight)
        if cells.sum(abs(excess[offenders]).sum()) > self._dust_limit / 4:
            repair.hand_to_neighbours(limiter, state, self.passages)
            if cells.sum(abs(excess).sum()) > self._dust_limit:
                self.totals[3] += weight * repair.spread(limiter, state, self.passages)
        self._sweep_up()

    def _sweep_up(self) -> None:
        self.limiter.tally[2] += self.limiter.excess.owned.sum()
        self.limiter.excess.owned[:] = 0

    def _repay(self, state: Field) -> None:
        self.survey(state)
        dust = self.limiter.cells.sum(self.totals[2])
        if abs(dust) <= self._dust_limit / 2 or not repair.repay(self.limiter, state, dust):
            # Hold it in equal parts, and try again when it has grown.
            self.totals[2] = dust / self._comm.size
            self._dust_limit = max(self._dust_limit, 2 * abs(dust))
            return
        self.totals[2] = 0
        self._sweep_up()
