"""Steps in a pseudo-time that grow until they are Newton's, and end in a steady state."""

import math

from ...errors import StepError
from ...pointwise.dependencies import depends_on
from ...problem.conditions import Neumann
from ...schemes.backward_euler import BackwardEuler
from ...schemes.base import Step, Tolerance
from ...schemes.jacobian import mostly_high
from ...semidiscrete.failures import Rejected
from ...semidiscrete.norms import hull, normalised, rms
from ...semidiscrete.ready import Ready, Window
from ...semidiscrete.state import Attempt, State
from ...semidiscrete.system import System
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
    residual, first_residual : float
        The size of u_t, now and at the start.
    steps : int
        The number that have stood.
    """

    def __init__(
        self,
        system: System,
        scheme: BackwardEuler,
        start: State,
        tolerance: Tolerance,
        max_steps: int,
    ) -> None:
        problem = system.problem
        inflows = [wall.inflow for wall in problem.bcs if isinstance(wall, Neumann)]
        self.steps = 0
        self._system = system
        self._solver = scheme.solver
        self._tolerance = tolerance
        self._attempts_left = max_steps
        self._t = start.t
        self._extent = hull(system.cells, system.solution(start))
        self._reacts = any(depends_on(part, problem.u) for part in (problem.source, *inflows))
        self._slope = system.operator.new_state()
        self._measured = False
        self._dt = math.inf
        self._longest = _LONGEST
        self._growth = _FASTEST
        self._cause = ""
        # The sizes of the last two changes.
        self._change = self._earlier_change = math.inf
        # Into a dry, degenerate medium, Newton's method moves a front by one cell an iteration. So
        # after the first failure, one long step is tried from a guess that is wet all over.
        self._may_flood = self._solver.newton and not self._reacts
        self._flooding = False

    def window(self) -> Window:
        return Window(self._t, self._extent, (self._t,), 0.0, (0.0,))

    def propose(self, ready: Ready, state: State) -> Step | None:
        if not self._measured:
            self._measure(ready, state)
        if self.done:
            return None
        if self._flooding:
            size = max(self._size, ready.valid_range.width * self._system.mass.per_unit)
            dt = _LONG * self._rough.mean
            guess = mostly_high(ready.valid_range)
            return Step(self._t, dt, self._t, Tolerance(atol=_NEWTON * size), guess, bare=True)
        if not self._attempts_left:
            raise self._failure(_IF_SLOW)
        self._attempts_left -= 1
        self._long = self._dt >= _LONG * self._rough.mean
        # Beyond the bounds a degenerate diffusivity is zero, and values would stay there. So short
        # steps of a nonlinear problem are limited.
        bare = self._long or not self._solver.newton
        return Step(self._t, self._dt, self._t, Tolerance(atol=_NEWTON * self._size), None, bare)

    def judge(self, ready: Ready, start: State, attempt: Attempt) -> None:
        if self._flooding:
            return
        mass = self._system.mass
        change = attempt.state.values.owned - start.values.owned
        size = rms(mass, change)
        # A step much longer than a mode's growth time turns it round, towards an unstable state.
        if self._reacts and size > _SETTLED * self._size:
            along = normalised(mass, change) * normalised(mass, self._slope.owned)
            if mass.total(along) < 0:
                raise Rejected("the solution keeps growing")
        self._earlier_change = self._change
        self._change = size

    def retreat(self, ready: Ready, failure: Rejected) -> None:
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

    def accept(self, ready: Ready, start: State, attempted: State, result: State) -> None:
        self.steps += 1
        self._extent = result.extent
        self._measured = False

    def _measure(self, ready: Ready, state: State) -> None:
        """Find the residual of a new state; then end the search, or choose the next step."""
        mass = self._system.mass
        ready.operator.stage(self._slope, state.values, self._t, 1.0, keep=0.0)
        self._net_inflow = ready.operator.inflows.sum()
        self.residual = rms(mass, self._slope.owned)
        if not math.isfinite(self.residual):
            raise ready.not_finite(self._t)
        self._measured = True
        self.done = self.residual == 0
        if not self.steps:
            self._set_out(ready, rms(mass, state.values.owned))
        elif self._flooding:
            self._flooding = False
            self._dt = _LONG * self._rough.mean
        else:
            self._go_on(rms(mass, state.values.owned))

    def _set_out(self, ready: Ready, size: float) -> None:
        self.first_residual = self.residual
        self._size = size
        self._rough = rough_steps(self._system)
        if self._rough.least == math.inf:
            # Nothing is stiff yet. The time in which u changes by its own size stands in.
            time = (size or ready.valid_range.size) / (self.residual or 1.0) or 1.0
            self._rough = RoughSteps(time, time)
        gentle = self._solver.newton or self._reacts
        self._dt = _FIRST * self._rough.least if gentle else _LONGEST * self._rough.mean

    def _go_on(self, size: float) -> None:
        self._size = max(self._size, size)
        if self._solver.newton and (rough := rough_steps(self._system)).least < math.inf:
            self._rough = rough
        target = self._tolerance.allowed(self.first_residual)
        target = max(target, _ROUNDING * size / self._rough.least)
        # Changes that shrink geometrically add up to this.
        change = self._change
        fall = max(self._earlier_change - change, _SLOWEST * change)
        to_come = change and change * max(1, change / fall)
        self.done |= self._long and self.residual <= target and to_come <= _SETTLED * self._size
        dt = self._growth * self._dt
        if dt > self._longest * self._rough.mean and change > self._earlier_change / 2:
            self._longest = min(_FASTEST * self._longest, _UTMOST)
        self._dt = min(dt, self._longest * self._rough.mean)
        self._growth = min(_RECOVERY * self._growth, _FASTEST)

    def _failure(self, advice: str) -> StepError:
        cells = self._system.cells
        net = cells.sum(self._net_inflow)
        gross = self._system.mass.size(self._slope.owned)
        drained = cells.sum(self._solver.jacobian.drains).any() or self._reacts
        reason = self._cause + advice
        if abs(net) > gross / 2 and not drained:
            reason = (
                f" Sources and walls bring in mass at a net rate of {net:.3g}, and nothing takes "
                "it out, so there is none. Balance them, or add a Dirichlet or Robin wall."
            )
        return StepError(
            f"No steady state was reached in {self.steps} steps: the residual went from "
            f"{self.first_residual:.3g} to {self.residual:.3g}.{reason} u is as it was."
        )
