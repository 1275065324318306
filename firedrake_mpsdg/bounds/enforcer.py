"""Brings a state within bounds, and returns a ledger of what that took."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..events import logged
from ..mesh.cells import Field
from ..operators.base import Operator
from ..problem.limits import Limits
from . import repair
from .cell_limiter import ROUNDING, CellLimiter, Survey
from .cut_offs import Refund
from .ledger import BLANK, Ledger
from .passages import Passages
from .policy import BoundsPolicy

#: Mass that rounding has set aside is put back when it reaches this part of ∫ M |u|.
#: That is well below the 1e-12 to which the budget closes, and seldom reached.
_ROUNDING_MASS = 4e-14
#: The scales of rounding follow u to within this factor, so they are seldom measured.
_RESCALE = 4.0


class Terms(NamedTuple):
    """What the enforcer needs to know about the step that it works in.

    Attributes
    ----------
    refunds
        The mass by which sources and inflows that are cut off at a bound may overshoot it.
    extent
        A range that holds u at the start.
    earlier
        The ledger of the run before this step.
    """

    passages: Passages
    refunds: list[Refund]
    t: float
    dt: float
    extent: Limits
    earlier: Ledger


class Enforcer:
    """Limits the cells, and repairs the means. A stage with no repair takes one global reduction.

    Methods that change a state take the ledger of the step so far, and return a newer one.
    """

    def __init__(self, limiter: CellLimiter, policy: BoundsPolicy) -> None:
        self._limiter = limiter
        self._policy = policy
        self._cells = limiter.cells
        # The mass that each cell is yet to take in. It is zero between calls.
        self._excess = Field(self._cells, 1)
        self._shared = np.zeros(4) if self._cells.comm.size > 1 else None
        self._surveyed_size = 0.0
        self._rounding_mass = 0.0
        self._rounding_margin = 0.0
        self._restored: list[float] = []

    def survey(self, state: Field) -> Survey:
        """Collective. Measure `state`, and take its sizes as the scales of rounding."""
        limiter = self._limiter
        self._survey = survey = limiter.survey(state)
        limiter.set_scales(survey)
        self._surveyed_size = survey.extent.size
        self._rounding_mass = _ROUNDING_MASS * survey.size
        mean = survey.size / self._cells.sum(limiter.mass.weights.owned.sum())
        # A tenth, so that the stages of a step cannot add up to more than rounding.
        self._rounding_margin = ROUNDING / 10 * mean / limiter.mass.per_unit
        return survey

    def follow(self, state: Field, extent: Limits) -> None:
        """Collective. Measure `state` anew if it has grown or decayed, as from zero it does."""
        if self._restored:
            low, high, mass, size, *own = self._restored
            self._restored = []
            self._survey = Survey(Limits(low, high), mass, size)
            self._limiter.set_scales(self._survey)
            self._surveyed_size, self._rounding_mass, self._rounding_margin = own
        size = max(-extent.low, extent.high)
        if not self._surveyed_size / _RESCALE <= size <= self._surveyed_size * _RESCALE:
            self.survey(state)
            self._surveyed_size = size

    def memory(self) -> list[float]:
        """The scales of rounding. They decide where a repair ends, so a restart needs the same."""
        extent, mass, size = self._survey
        own = self._surveyed_size, self._rounding_mass, self._rounding_margin
        return self._restored or [*extent, mass, size, *own]

    def restore(self, memory: list[float]) -> None:
        """Have the next step start with what `memory` gave, if that is anything."""
        self._restored = memory

    def span(self, extent: Limits) -> float:
        """How far u may vary: between the bounds, or else within `extent`. It is never zero."""
        return self._limiter.bounds.closed_by(extent).width or self._limiter.scale

    def screen(self, final: bool) -> Limits:
        """The range outside which a stage's cells need the limiter.

        In the tails of a solution, most cells may stray from a bound by far less than rounding.
        Only the `final` stage of a step spends time on those.
        """
        low, high = bounds = self._limiter.bounds
        margin = self._rounding_margin
        return bounds if final else Limits(low - margin, high + margin)

    def extent(self, operator: Operator) -> Limits:
        """Collective. The hull of the operator's last result; infinite if that is not finite."""
        low, high, _, _ = self._largest(operator, 0.0, 0.0)
        return Limits(-low, high)

    def after_stage(
        self, state: Field, operator: Operator, weight: float, terms: Terms, ledger: Ledger
    ) -> tuple[Limits, Ledger]:
        """Collective. Enforce the bounds on the operator's last result, and return its `extent`.

        `weight` is the part of this state's mass that reaches the end of the step. A state that is
        not finite is left as it is.
        """
        limiter = self._limiter
        suspects = operator.suspect_count
        try:
            if suspects and operator.extent.item(1) < np.inf:
                limiter.on_suspects(state, self._excess, operator)
            owed = terms.earlier.mass_set_aside + ledger.mass_set_aside
            low, high, offenders, most_owed = self._largest(operator, limiter.offenders, abs(owed))
            due = most_owed > self._rounding_mass
            if high == np.inf:
                self._clear()
            elif suspects or offenders or due:
                ledger = self._finish(state, weight, terms, ledger, offenders > 0, due)
        except BaseException:
            self._clear()
            raise
        return Limits(-low, high), ledger

    def everywhere(self, state: Field, terms: Terms, ledger: Ledger = BLANK) -> Ledger:
        """Collective. Enforce the bounds on a finite state that no operator has screened."""
        try:
            self._limiter(state, self._excess)
            owed = terms.earlier.mass_set_aside + ledger.mass_set_aside
            offenders, owed = self._cells.sum(np.array([self._limiter.offenders, owed]))
            due = abs(owed) > self._rounding_mass
            return self._finish(state, 1.0, terms, ledger, offenders > 0, due)
        except BaseException:
            self._clear()
            raise

    def _clear(self) -> None:
        """Empty the buffers, when the work on a state is cut short."""
        self._excess.all[:] = 0
        self._limiter.take_tally()

    @logged("MPSReduce")
    def _largest(self, operator: Operator, offenders: float, owed: float) -> list[float]:
        """Collective. The most on any rank of the operator's `extent` and of two more numbers.

        `owed` is counted as if every rank owed as much.
        """
        found = operator.extent.tolist()
        if self._shared is None:
            return [*found, offenders, owed]
        comm = self._cells.comm
        self._shared[:] = *found, offenders, owed * comm.size
        comm.Allreduce(MPI.IN_PLACE, self._shared, MPI.MAX)
        return self._shared.tolist()

    def _finish(
        self, state: Field, weight: float, terms: Terms, ledger: Ledger, offends: bool, due: bool
    ) -> Ledger:
        """Collective if any mean `offends`, or the mass set aside is `due` to be put back."""
        owed = terms.earlier.mass_set_aside + ledger.mass_set_aside
        ledger += self._limiter.take_tally(weight)
        if offends:
            ledger += self._repair(state, weight, terms, ledger)
        if due and weight == 1:
            ledger += self._repay(state, owed)
        return ledger

    @logged("MPSRepair")
    def _repair(self, state: Field, weight: float, terms: Terms, ledger: Ledger) -> Ledger:
        """Collective. Move the excess of the means that are out of bounds to cells with room."""
        cells, limiter = self._cells, self._limiter
        excess = self._excess.owned[:, 0]
        offenders = np.flatnonzero(excess != 0)
        refunded: np.ndarray | float = 0.0
        to_source = np.zeros(cells.count)
        for sign, most in terms.refunds:
            most = most[offenders]
            whole = most.sum(axis=1)
            back = np.clip(sign * excess[offenders], 0, whole)
            excess[offenders] -= sign * back
            parts = -sign * weight * back / np.where(whole > 0, whole, 1)
            refunded += parts @ most
            to_source[offenders] += parts * most[:, 0]
        moved = abs(excess[offenders]) / limiter.mass.weights.owned[offenders].sum(axis=1)
        held_back = self._policy.audit(
            excess, weight, terms.t, terms.dt, self.span(terms.extent), terms.earlier + ledger
        )
        without_room = 0.0
        # Less than this is set aside, which costs nothing. Four such stages make it due.
        if cells.sum(abs(excess[offenders]).sum()) > self._rounding_mass / 4:
            repair.hand_to_neighbours(limiter, state, self._excess, terms.passages)
            if cells.sum(abs(excess).sum()) > self._rounding_mass:
                without_room = repair.spread(limiter, state, self._excess, terms.passages)
        return self._leftovers(weight) + Ledger(
            inflows=refunded,
            repaired_means=int(np.count_nonzero(moved > limiter.rounding * limiter.mass.per_unit)),
            mass_without_room=weight * without_room,
            held_back=held_back,
            refunded=to_source if terms.refunds else 0.0,
        )

    def _repay(self, state: Field, owed: float) -> Ledger:
        """Collective. Put back the mass that has been set aside, of which this rank has `owed`."""
        self.survey(state)
        total = self._cells.sum(owed)
        worthwhile = abs(total) > self._rounding_mass / 2
        if worthwhile and repair.repay(self._limiter, state, self._excess, total):
            return self._leftovers(1.0) + Ledger(mass_set_aside=-owed)
        # Hold it in equal parts, and try again when it has doubled.
        self._rounding_mass = max(self._rounding_mass, 2 * abs(total))
        return Ledger(mass_set_aside=total / self._cells.comm.size - owed)

    def _leftovers(self, weight: float) -> Ledger:
        """Set aside the excess that is left. Cells that merely took in mass count as not scaled."""
        tally = self._limiter.take_tally(weight)
        left = weight * float(self._excess.owned.sum())
        self._excess.owned[:] = 0
        return Ledger(tally.inflows, mass_set_aside=tally.mass_set_aside + left)
