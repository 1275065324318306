"""Explicit steps: as long as stability and the proof allow, or as long as the user says."""

import math
from collections.abc import Iterable
from typing import Any

from ...errors import InputError, StepError
from ...mesh.cells import Cells
from ...proof import Proof
from ...schemes.base import Step
from ...schemes.explicit import Explicit
from ...semidiscrete.failures import Outgrown, Rejected
from ...semidiscrete.stiffness import CONVECTION, PER_EIGENVALUE, REACTION
from ...species.mixture import Mixture
from ...species.ready import JointReady
from ...species.values import Fields, JointWindow, Ledgers, States, joined, parted
from ...stability.rounding import on_grid
from ..accuracy import OF_REACTION
from ..stretch import Stretch
from .base import MOST_ATTEMPTS, REVIEW, TimeController, step_times, was_constant, within_reach

#: An automatic step is about this part of the stability limit, which is measured to a percent.
_MARGIN = 0.9
#: It shrinks to the theorem's, unasked, if it then is still this part of the limit. That admits
#: the theorem's step on uniform meshes, and costs at most 15% more steps.
_CHEAP_PROOF = 0.78
#: It keeps this far within the theorem's step, which landing on an output time may stretch.
_WITHIN_PROOF = 0.99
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


def _first(reasons: Iterable[str | None]) -> str | None:
    """They are all asked for, since that may be collective."""
    return next(filter(None, list(reasons)), None)


class ByStability(TimeController):
    """No error is estimated: at the explicit limit, that in time is far below that in space.

    Parameters
    ----------
    given
        The user's step, or None.
    prove
        Whether every step must be covered by a theorem.
    """

    def __init__(
        self, mixture: Mixture, scheme: Explicit, given: float | None, prove: bool
    ) -> None:
        self._mixture = mixture
        self._scheme = scheme
        self._given = given
        self._prove = prove
        coefficient = scheme.tableau.ssp_coefficient
        self._proofs = [Proof(system, coefficient, prove) for system in mixture.systems]
        self.dt = given or math.inf
        self._for_order = _part_for_order(mixture.cells, scheme.tableau.order)
        # The version of the stability limit for which `dt` holds.
        self._sized_for: int | None = None
        self._steps = 0

    def size_up(self, state: States, ledger: Ledgers) -> None:
        # While the system is as it was made, its one instant will do.
        ahead = self.dt if self.dt < math.inf and self._mixture.version > len(state) else 0.0
        window = JointWindow(state.t, state.extents, step_times(state.t, ahead))
        self._follow(self._mixture.prepare(state, ledger, window))
        self.why_not_proven = _first(proof.why_not(self.dt) for proof in self._proofs)

    def begin(self, state: States, stretch: Stretch) -> None:
        self.done = False
        self._stretch = stretch
        self._extents = state.extents
        self._retreats = [0] * len(state)
        self._longest = math.inf if self._given else stretch.longest
        self._times: tuple[float, ...] = (stretch.start,)
        if self._mixture.changes_in_time:
            # The step is judged on the coefficients of a window, and may not outgrow it.
            self._longest = stretch.landing(self._given or min(_GROWTH * self.dt, self._longest))
            self._times = step_times(stretch.start, self._longest)

    def window(self) -> JointWindow:
        self._trial = dt = self._stretch.landing(min(self.dt, self._longest))
        return JointWindow(
            self._stretch.start, self._extents, self._times, dt, self._scheme.fractions
        )

    def propose(self, ready: JointReady, state: States) -> Step:
        self._follow(ready)
        if self.dt < self._trial:
            self._trial = min(self._trial, self._stretch.landing(self.dt))
        return self._stretch.step(self._trial)

    def retreat(self, ready: JointReady, failure: Rejected) -> None:
        """Prepare for the range of u that a stage has reached; after a leap, halve the step too."""
        assert isinstance(failure, Outgrown)
        k = failure.species
        one = ready.species[k]
        extent, reach = failure.extent, within_reach(one)
        stiff = self._mixture.systems[k].stiffness.nonlinear
        leapt = stiff and not reach.holds(one.bounds.clip(extent))
        if leapt and not self._given and (self._retreats[k] or not was_constant(one)):
            self._longest = self._trial / 2
            extent = reach.clip(extent)
        self._extents[k] |= extent
        self._retreats[k] += 1
        if self._retreats[k] == MOST_ATTEMPTS:
            raise StepError(
                f"At t = {self._stretch.start:.6g}, u grows too fast for any step to follow it. "
                "The solution may blow up."
            ) from None

    def accept(self, ready: JointReady, start: States, attempted: States, result: States) -> None:
        self.done = True
        self.why_not_proven = _first(proof.note_step(self._trial) for proof in self._proofs)
        self._steps += 1
        if self._steps % REVIEW == 0:
            self._mixture.review(result, lambda: self._euler_step(ready, result))

    def _euler_step(self, ready: JointReady, state: States) -> Fields:
        ready.operator.stage(out := ready.spare(), state.values, state.t, self._trial)
        return out

    def _follow(self, ready: JointReady) -> None:
        """Choose `dt` anew, or check it, if the stability limit or the theorem's has moved."""
        limit = self._scheme.limit
        limit.update(ready)
        changed = list(map(Proof.update, self._proofs, ready.species))
        if any(changed) or limit.version != self._sized_for:
            # If a given step is refused, it must be refused again at the next call.
            self._sized_for = None
            self.dt = self._checked(ready, self._given) if self._given else self._chosen(ready)
            self._sized_for = limit.version

    @property
    def _proven_step(self) -> float:
        return min(proof.largest_step for proof in self._proofs)

    @property
    def reaction_step(self) -> float:
        """The longest step that follows the source's own pace."""
        rate = self._scheme.limit.largest[:, REACTION].max()
        return OF_REACTION * PER_EIGENVALUE / rate if rate else math.inf

    def _chosen(self, ready: JointReady) -> float:
        stable = self._scheme.stable_step(ready, 0.0)
        rates = self._scheme.limit.largest
        accurate = self.reaction_step
        if self._for_order < 1 and (convection := rates[:, CONVECTION].max()):
            # This would be the limit if there were nothing but convection.
            alone = stable * rates.sum(axis=1).max() / convection
            accurate = min(accurate, _MARGIN * self._for_order * alone)
        dt = on_grid(min(_MARGIN * stable, accurate), _PER_OCTAVE)
        proven = self._proven_step
        if 0 < proven < dt and (self._prove or proven >= _CHEAP_PROOF * stable):
            return on_grid(_WITHIN_PROOF * proven, _PER_OCTAVE)
        return dt

    def _checked(self, ready: JointReady, dt: float) -> float:
        largest = self._scheme.stable_step(ready, dt)
        reason = "is stable"
        if self._prove and self._proven_step < largest:
            largest = self._proven_step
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
        return {"dt": self.dt, "proof": joined([proof.memory() for proof in self._proofs])}

    def restore(self, memory: dict[str, Any]) -> None:
        self.dt = self._given or memory["dt"]
        for proof, own in zip(self._proofs, parted(memory.get("proof", {})), strict=False):
            proof.restore(own)
