"""Explicit steps: as long as stability and the proof allow, or as long as the user says."""

import math
from typing import Any

import numpy as np

from ...bounds.ledger import Ledger
from ...errors import InputError, StepError
from ...mesh.cells import Cells
from ...proof import Proof
from ...schemes.base import Step
from ...schemes.explicit import Explicit
from ...semidiscrete.failures import Outgrown, Rejected
from ...semidiscrete.ready import Ready, Window
from ...semidiscrete.state import State
from ...semidiscrete.stiffness import CONVECTION, PER_EIGENVALUE, REACTION
from ...semidiscrete.system import System
from ...stability.rounding import on_grid
from ..stretch import Stretch
from .base import MOST_ATTEMPTS, REVIEW, TimeController, step_times, was_constant, within_reach

#: An automatic step is about this part of the stability limit, which is measured to a percent.
_MARGIN = 0.9
#: It shrinks to the theorem's, unasked, if it then is still this part of the limit. That admits
#: the theorem's step on uniform meshes, and costs at most 15% more steps.
_CHEAP_PROOF = 0.78
#: It keeps this far within the theorem's step, which landing on an output time may stretch.
_WITHIN_PROOF = 0.99
#: For accuracy it is at most a tenth of the time in which the source alone changes u by a factor
#: of e.
_OF_REACTION = 0.1 * PER_EIGENVALUE
#: Where the stiffness depends on t, a step is at most this many times the last.
_GROWTH = 1.25
#: Rounding down to this grid costs a percent on average.
_PER_OCTAVE = 32
#: With so few cells across the mesh, even the longest wave has an error in space as large as that
#: in time.
_COARSEST = 4


def _part_for_order(cells: Cells, order: int) -> float:
    """Collective. The part of convection's stable step that keeps the mesh's order of accuracy.

    That step goes as h, so its error goes as h to the scheme's `order`. On a mesh of a higher order
    it must shrink faster. The limit from diffusion goes as h², which is fast enough.
    """
    wanted = cells.element.degree + 1
    # Who picks forward Euler does not ask for accuracy.
    if order == 1 or order >= wanted:
        return 1.0
    across = cells.sum(cells.count) ** (1 / cells.dim)
    return min(_COARSEST / across, 1.0) ** (wanted / order - 1)


class ByStability(TimeController):
    """No error is estimated: at the explicit limit, that in time is far below that in space.

    Parameters
    ----------
    given
        The user's step, or None.
    prove
        Whether every step must be covered by a theorem.
    """

    def __init__(self, system: System, scheme: Explicit, given: float | None, prove: bool) -> None:
        self._system = system
        self._scheme = scheme
        self._given = given
        self._prove = prove
        self._proof = Proof(system, scheme.tableau.ssp_coefficient, prove)
        self.dt = given or math.inf
        self._for_order = _part_for_order(system.cells, scheme.tableau.order)
        self._sized = False
        self._steps = 0

    def size_up(self, state: State, ledger: Ledger) -> None:
        # While the system is as it was made, its one instant will do.
        ahead = self.dt if self.dt < math.inf and self._system.version > 1 else 0.0
        window = Window(state.t, state.extent, step_times(state.t, ahead))
        self._follow(self._system.prepare(state, ledger, window))
        self.why_not_proven = self._proof.why_not(self.dt)

    def begin(self, state: State, stretch: Stretch) -> None:
        self.done = False
        self._stretch = stretch
        self._extent = state.extent
        self._retreats = 0
        self._longest = math.inf if self._given else stretch.longest
        self._times: tuple[float, ...] = (stretch.start,)
        if self._system.stiffness.changes_in_time:
            # The step is judged on the coefficients of a window, and may not outgrow it.
            self._longest = stretch.landing(self._given or min(_GROWTH * self.dt, self._longest))
            self._times = step_times(stretch.start, self._longest)

    def window(self) -> Window:
        self._trial = dt = self._stretch.landing(min(self.dt, self._longest))
        return Window(self._stretch.start, self._extent, self._times, dt, self._scheme.fractions)

    def propose(self, ready: Ready, state: State) -> Step:
        self._follow(ready)
        if self.dt < self._trial:
            self._trial = min(self._trial, self._stretch.landing(self.dt))
        return self._stretch.step(self._trial)

    def retreat(self, ready: Ready, failure: Rejected) -> None:
        """Prepare for the range of u that a stage has reached; after a leap, halve the step too."""
        assert isinstance(failure, Outgrown)
        extent, reach = failure.extent, within_reach(ready)
        leapt = not reach.holds(ready.bounds.clip(extent))
        if leapt and not self._given and (self._retreats or not was_constant(ready)):
            self._longest = self._trial / 2
            extent = reach.clip(extent)
        self._extent |= extent
        self._retreats += 1
        if self._retreats == MOST_ATTEMPTS:
            raise StepError(
                f"At t = {self._stretch.start:.6g}, u grows too fast for any step to follow it. "
                "The solution may blow up."
            ) from None

    def accept(self, ready: Ready, start: State, attempted: State, result: State) -> None:
        self.done = True
        self.why_not_proven = self._proof.note_step(self._trial)
        self._steps += 1
        if self._steps % REVIEW == 0:
            self._system.review(result, lambda: self._euler_step(ready, result))

    def _euler_step(self, ready: Ready, state: State) -> np.ndarray:
        ready.operator.stage(out := ready.pool.spare(), state.values, state.t, self._trial)
        return out.owned

    def _follow(self, ready: Ready) -> None:
        """Choose `dt` anew, or check it, if the stability limit or the theorem's has moved."""
        moved = self._scheme.limit.update(ready)
        if self._proof.update(ready) or moved or not self._sized:
            # If a given step is refused, it must be refused again at the next call.
            self._sized = False
            self.dt = self._checked(ready, self._given) if self._given else self._chosen(ready)
            self._sized = True

    def _chosen(self, ready: Ready) -> float:
        stable = self._scheme.stable_step(ready, 0.0)
        rates = self._scheme.limit.rates.largest
        reaction = rates[:, REACTION].max()
        accurate = _OF_REACTION / reaction if reaction else math.inf
        if self._for_order < 1 and (convection := rates[:, CONVECTION].max()):
            # This would be the limit if there were nothing but convection.
            alone = stable * rates.sum(axis=1).max() / convection
            accurate = min(accurate, _MARGIN * self._for_order * alone)
        dt = on_grid(min(_MARGIN * stable, accurate), _PER_OCTAVE)
        proven = self._proof.largest_step
        if 0 < proven < dt and (self._prove or proven >= _CHEAP_PROOF * stable):
            return on_grid(_WITHIN_PROOF * proven, _PER_OCTAVE)
        return dt

    def _checked(self, ready: Ready, dt: float) -> float:
        largest = self._scheme.stable_step(ready, dt)
        reason = "is stable"
        if self._prove and self._proof.largest_step < largest:
            largest = self._proof.largest_step
            reason = "a theorem covers"
        if dt <= largest:
            return dt
        # Rounded down to three digits, so that the user can copy it.
        digit = 10 ** (math.floor(math.log10(largest)) - 2)
        allowed = math.floor(largest / digit) * digit
        other = "scheme='implicit' without prove" if self._prove else "scheme='implicit'"
        raise InputError(
            f"dt is too large: the largest step allowed is {allowed:.3g}, the most that {reason} "
            f"for {self._scheme.name} here, and dt is {dt:g}. With the limiter on, an unstable "
            f"step gives a bounded, wrong answer. Leave dt out, or use {other}."
        )

    def memory(self) -> dict[str, Any]:
        return {"dt": self.dt, "proof": self._proof.memory()}

    def restore(self, memory: dict[str, Any]) -> None:
        self.dt = self._given or memory["dt"]
        self._proof.restore(memory.get("proof", {}))
