"""Steps in a pseudo-time that grow until they are Newton's, and end in a steady state."""

import math

import numpy as np

from ...errors import StepError
from ...pointwise.dependencies import depends_on
from ...schemes.backward_euler import BackwardEuler
from ...schemes.base import Step, Tolerance
from ...schemes.jacobian import mostly_high
from ...semidiscrete.failures import Rejected
from ...semidiscrete.norms import hull, normalised
from ...space.mass import Mass
from ...species.mixture import Mixture
from ...species.ready import JointReady
from ...species.values import JointWindow, Outcome, States
from ...stability.rough_steps import SHORTEST, RoughSteps, rough_steps
from .base import Controller

#: Against the size of u: a change in the last step that shows no slow mode to be left.
_SETTLED = 1e-6
#: Newton's error, likewise. It must not be mistaken for such a change.
_NEWTON = 1e-2 * _SETTLED
#: In mean explicit steps: a step that is as good as Newton's.
_LONG = 1e6
#: Likewise: the longest step, whose M stands well above the rounding of the stiff terms. While a
#: slow mode is left it may grow to the second, where M is all but lost in that.
_LONGEST = 1e10
_UTMOST = 1e14
#: In least explicit steps: a first step that Newton's method takes from nearly any state.
_FIRST = 10
#: Steps grow by at most this factor. After a failure they shrink by the second and then grow by
#: the third, which itself recovers by the fourth at each step.
_FASTEST = 10.0
_AFTER_FAILURE = 1 / 8
_WARY = 2.0
_RECOVERY = 1.5
#: Rounding leaves a residual of this part of u in each explicit step.
_ROUNDING = 2e-15
#: Changes count as shrinking by at least this part, so that what is to come stays finite.
_SLOWEST = 1e-2
#: What to do if the steps run out, and if even the shortest one fails.
_IF_SLOW = " There may be none, or only an unstable one; if there is, raise max_steps."
_IF_STUCK = " There may be none; if there is, approach it with run(t_end)."


class PseudoTime(Controller):
    """Follows the bare scheme from `start` until u_t is below `tolerance` of its first size.

    Attributes
    ----------
    residual, first_residual : array
        The size of each species' u_t, now and at the start.
    steps : int
        The number that have stood.
    """

    def __init__(
        self,
        mixture: Mixture,
        scheme: BackwardEuler,
        start: States,
        tolerance: Tolerance,
        max_steps: int,
    ) -> None:
        self.steps = 0
        self._mixture = mixture
        self._solver = scheme.solver
        self._tolerance = tolerance
        self._attempts_left = max_steps
        self._t = start.t
        each = zip(mixture.systems, start, strict=True)
        self._extents = [hull(mixture.cells, system.solution(own)) for system, own in each]
        self._reacts = any(
            depends_on(gain, one.u) for one in mixture.problems for gain in one.gains
        )
        self._slope = mixture.operator.new_state()
        self._measured = False
        self._dt = math.inf
        self._longest = _LONGEST
        self._growth = _FASTEST
        self._cause = ""
        # The sizes of the last two changes.
        self._change = self._earlier_change = np.full(len(mixture), math.inf)
        # Into a dry, degenerate medium, Newton's method moves a front by one cell an iteration. So
        # after the first failure, one long step is tried from a guess that is wet all over.
        self._may_flood = self._solver.newton and not self._reacts
        self._flooding = False

    def window(self) -> JointWindow:
        return JointWindow(self._t, self._extents, (self._t,), 0.0, (0.0,))

    def propose(self, ready: JointReady, state: States) -> Step | None:
        if not self._measured:
            self._measure(ready, state)
        if self.done:
            return None
        if self._flooding:
            widths = [one.valid_range.width * one.operator.mass.per_unit for one in ready.species]
            tolerance = Tolerance(atol=_NEWTON * np.maximum(self._size, widths))
            guess = [mostly_high(one.valid_range) for one in ready.species]
            return Step(self._t, _LONG * self._rough.mean, self._t, tolerance, guess, bare=True)
        if not self._attempts_left:
            raise self._failure(_IF_SLOW)
        self._attempts_left -= 1
        self._long = self._dt >= _LONG * self._rough.mean
        # Beyond the bounds a degenerate diffusivity is zero, and values would stay there. So short
        # steps of a nonlinear problem are limited.
        bare = self._long or not self._solver.newton
        return Step(self._t, self._dt, self._t, Tolerance(atol=_NEWTON * self._size), None, bare)

    def judge(self, ready: JointReady, start: States, attempt: Outcome) -> None:
        if self._flooding:
            return
        change = attempt.state.values.owned - start.values.owned
        size = self._mixture.rms(change)
        # A step much longer than a mode's growth time turns it round, towards an unstable state.
        if self._reacts and (size > _SETTLED * self._size).any():
            each = zip(self._mixture.masses, change, self._slope.owned, strict=True)
            along = [mass.total(normalised(mass, a) * normalised(mass, b)) for mass, a, b in each]
            # One of several species may well turn, as the others move.
            if min(along) < 0 and max(along) <= 0:
                raise Rejected("the solution keeps growing")
        self._earlier_change = self._change
        self._change = size

    def retreat(self, ready: JointReady, failure: Rejected) -> None:
        if not self._flooding:
            self._cause = f" The last failure: {failure}."
        self._flooding = self._may_flood
        self._may_flood = False
        if self._flooding:
            return
        self._dt *= _AFTER_FAILURE
        self._growth = _WARY
        if self._dt < SHORTEST * self._rough.least:
            raise self._failure(_IF_STUCK) from None

    def accept(self, ready: JointReady, start: States, attempted: States, result: States) -> None:
        self.steps += 1
        self._extents = result.extents
        self._measured = False

    def _measure(self, ready: JointReady, state: States) -> None:
        """Find the residual of a new state; then end the search, or choose the next step."""
        mixture, operator = self._mixture, ready.operator
        operator.stage(self._slope, state.values, self._t, 1.0, keep=0.0)
        self._net_inflow = operator.inflows.sum()
        self.residual = mixture.rms(self._slope.owned)
        for one, residual in zip(ready.species, self.residual, strict=True):
            if not math.isfinite(residual):
                raise one.not_finite(self._t)
        self._measured = True
        self.done = not self.residual.any()
        if not self.steps:
            self._set_out(ready, mixture.rms(state.values.owned))
        elif self._flooding:
            self._flooding = False
            self._dt = _LONG * self._rough.mean
        else:
            self._go_on(mixture.rms(state.values.owned))

    def _set_out(self, ready: JointReady, size: np.ndarray) -> None:
        self.first_residual = self._largest_residual = self.residual
        self._size = size
        self._rough = rough_steps(self._mixture)
        if self._rough.least == math.inf:
            # Nothing is stiff yet. The time in which u changes by its own size stands in.
            k = int(self.residual.argmax())
            time = (size[k] or ready.species[k].valid_range.size) / (self.residual[k] or 1.0) or 1.0
            self._rough = RoughSteps(time, time)
        gentle = self._solver.newton or self._reacts
        self._dt = _FIRST * self._rough.least if gentle else _LONGEST * self._rough.mean

    @np.errstate(invalid="ignore", divide="ignore")
    def _go_on(self, size: np.ndarray) -> None:
        self._size = np.maximum(self._size, size)
        if self._solver.newton and (rough := rough_steps(self._mixture)).least < math.inf:
            self._rough = rough
        if self._mixture.coupled:
            # A species may be at rest until the others have moved.
            self._largest_residual = np.maximum(self._largest_residual, self.residual)
        target = self._tolerance.allowed(self._largest_residual)
        target = np.maximum(target, _ROUNDING * size / self._rough.least)
        # Changes that shrink geometrically add up to this.
        change = self._change
        fall = np.maximum(self._earlier_change - change, _SLOWEST * change)
        to_come = change * np.fmax(1, change / fall)
        settled = (self.residual <= target) & (to_come <= _SETTLED * self._size)
        self.done |= self._long and bool(settled.all())
        dt = self._growth * self._dt
        if dt > self._longest * self._rough.mean and (change > self._earlier_change / 2).any():
            self._longest = min(_FASTEST * self._longest, _UTMOST)
        self._dt = min(dt, self._longest * self._rough.mean)
        self._growth = min(_RECOVERY * self._growth, _FASTEST)

    def _failure(self, advice: str) -> StepError:
        cells = self._mixture.cells
        net = cells.sum(self._net_inflow)
        gross = sum(map(Mass.size, self._mixture.masses, self._slope.owned))
        drained = cells.sum(self._solver.jacobian.drains).any() or self._reacts
        reason = self._cause + advice
        if abs(net) > gross / 2 and not drained:
            reason = (
                f" Sources and walls bring in mass at a net rate of {net:.3g}, and nothing takes "
                "it out, so there is none. Balance them, or add a Dirichlet or Robin wall."
            )
        return StepError(
            f"No steady state was reached in {self.steps} steps: the residual went from "
            f"{self.first_residual.max():.3g} to {self.residual.max():.3g}.{reason} u is as it was."
        )
