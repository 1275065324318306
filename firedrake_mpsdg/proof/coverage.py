"""Whether a theorem covers a run, and parameters with which one does."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from ..errors import InputError, real
from ..pointwise.dependencies import Watch, is_zero
from ..problem.limits import Limits
from ..problem.problem import ConvectionDiffusionProblem
from ..semidiscrete.ready import Ready
from ..semidiscrete.system import System
from ..space.ddg import DDG, DEFAULT_METHOD
from . import hypotheses
from .verdict import Judge, Verdict

#: Coefficients that depend on t are judged for about this many steps at once.
_STEPS_AHEAD = 32
#: A β0 that is chosen for the theorem has this much in hand, for a range of u that grows.
_MARGIN = 1.05
#: It is rounded up to a multiple of one over this, so that the partition does not show in it.
_BETA0_GRID = 16
#: A β0 that is above such a multiple by this part of their spacing is on it but for rounding.
_ON_GRID = 1e-6
#: The values of β1 to try after the default, up to the theorems' 1/4. Larger ones allow larger |γ|.
_OTHER_BETA1 = (0.2, 0.25)
_NOT_DIRECT = (
    "the diffusivity jumps, vanishes over a range of u or is very steep, so the flux integrates it "
    "over u and is not the paper's"
)


def _refusal(reason: str | None) -> InputError:
    return InputError(
        f"prove=True, but no theorem covers this run: {reason}. Without `prove`, the bounds and "
        "the mass are still kept, by repairing any mean that leaves the bounds."
    )


def _judge(system: System) -> Judge:
    rule = hypotheses.lines(system.problem, system.method, system.limiter.bounds_at)
    assert rule is not None
    return Judge(system, rule)


class Proof:
    """The largest step with which a theorem keeps every mean within bounds.

    Parameters
    ----------
    ssp_coefficient
        The scheme's step over the longest of the forward Euler steps that it combines.
    required
        Whether it is an error if no theorem applies.

    Attributes
    ----------
    largest_step : float
        Zero if no theorem applies.
    """

    def __init__(self, system: System, ssp_coefficient: float, required: bool) -> None:
        problem = system.problem
        fluxes = system.space.fluxes
        reason = hypotheses.of_element(system.cells) or hypotheses.of_method(system)
        reason = reason or hypotheses.of_problem(problem)
        self.largest_step = 0.0
        self._system = system
        self._ssp_coefficient = ssp_coefficient
        self._required = required
        self._judge = None if reason else _judge(system)
        self._verdict = Verdict(why_not=reason)
        self._verdict_holds_for: tuple[object, ...] = ()
        self._ahead = Verdict()
        self._ahead_holds_for: tuple[object, ...] = ()
        ours = [fluxes.penalty.function, fluxes.curvature.function, fluxes.least_speed]
        self._watch = Watch([] if reason else [*problem.inputs(), *ours], system.cells.comm)
        self._assigned = Watch([] if reason else problem.inputs(), system.cells.comm)
        #: Why a step that has been taken was not covered.
        self._lost: str | None = None

    def update(self, ready: Ready) -> bool:
        """Collective. Follow the system; say whether `largest_step` has changed."""
        before = self.largest_step
        if self._judge and self._lost and self._assigned.changes():
            self._give_up()
        if self._judge and self._verdict_holds_for != (ready.version, ready.bounds):
            self._verdict = self._decide(self._judge, ready)
            self._verdict_holds_for = ready.version, ready.bounds
            self.largest_step = self._ssp_coefficient * self._verdict.step
        if self._required and self._verdict.why_not:
            raise _refusal(self._verdict.why_not)
        return self.largest_step != before

    def note_step(self, dt: float) -> str | None:
        """`why_not` for a step that has been taken.

        After one that no theorem covers, none covers the run. Judging takes as long as several
        steps, so it then ends when the user next assigns a coefficient.
        """
        reason = self.why_not(dt)
        if reason and self._judge and not (self._lost or self._required):
            self._lost = reason
            self._assigned.accept()
        return reason

    def _give_up(self) -> None:
        self._judge = None
        self._verdict = Verdict(why_not=self._lost)
        self.largest_step = 0.0

    def memory(self) -> dict[str, Any]:
        """What a restart needs."""
        return {"lost": self._lost, "judged": self._judge is not None}

    def restore(self, memory: dict[str, Any]) -> None:
        """Take back what `memory` gave."""
        self._lost = None if self._required else memory.get("lost")
        if self._lost and self._judge and not memory["judged"]:
            self._give_up()

    def _decide(self, judge: Judge, ready: Ready) -> Verdict:
        """Collective. The verdict for many steps ahead if it allows this one, else for this one."""
        if self._system.space.kirchhoff.active:
            return Verdict(why_not=_NOT_DIRECT)
        now = (0.0, 0.0)
        if self._system.stiffness.changes_in_time:
            now = min(ready.times), max(ready.times)
        start, end = now
        ahead = now
        if 0 < end - start < math.inf:
            # The windows lie on a fixed grid, so that a restarted run makes the same choices.
            span = 2.0 ** math.ceil(math.log2(_STEPS_AHEAD * (end - start)))
            ahead = span * math.floor(start / span), span * math.ceil(end / span)
        key = ready.bounds, ready.valid_range if ready.nonlinear else None, ahead
        if self._watch.changes() or key != self._ahead_holds_for:
            self._ahead = judge(ahead)
            self._ahead_holds_for = key
            self._watch.accept()
        enough = self._ssp_coefficient * self._ahead.step >= end - start
        return self._ahead if ahead == now or enough else judge(now)

    def why_not(self, dt: float) -> str | None:
        """None if a theorem covers a step of this size."""
        if self._verdict.why_not or dt <= self.largest_step:
            return self._verdict.why_not
        return f"the step {dt:.4g} is longer than the theorem's {self.largest_step:.4g}"


def _candidates(problem: ConvectionDiffusionProblem, method: DDG, bounds_at: str) -> Iterator[DDG]:
    """`method`; and if that is the default, its variations, the nearest first."""
    if method != DEFAULT_METHOD:
        yield method
        return
    if hypotheses.lines(problem, method, bounds_at) is None:
        # Four points integrate the same degree as three Gauss points.
        method = dataclasses.replace(method, quadrature="lobatto", lobatto_points=4)
    variants = ["conormal"] if is_zero(problem.diffusivity) else ["conormal", "normal"]
    for beta1 in (method.beta1, *_OTHER_BETA1):
        for variant in variants:
            yield dataclasses.replace(method, beta1=beta1, variant=variant)


def provable_method(
    problem: ConvectionDiffusionProblem, method: DDG, bounds: Limits | None, bounds_at: str
) -> DDG:
    """Collective. `method`, with the parameters that it leaves open chosen for a theorem.

    The default method leaves all of them open; any other, β0 and γ if they are None.
    """
    if reason := hypotheses.of_element(problem.cells) or hypotheses.of_problem(problem):
        raise _refusal(reason)
    t = real("t", problem.t)
    reasons = []
    for candidate in _candidates(problem, method, bounds_at):
        system = System(problem, candidate, bounds, bounds_at, "ufl", True)
        if reason := hypotheses.of_method(system):
            raise _refusal(reason)
        system.initial_state(t)
        if system.space.kirchhoff.active:
            raise _refusal(_NOT_DIRECT)
        verdict = _judge(system)((t, t))
        if not verdict.why_not:
            return candidate
        if verdict.beta0 and candidate.beta0 is None:
            inner = system.cells.neighbour[: system.cells.count] >= 0
            stable = system.cells.max(system.space.penalty.beta0[inner])
            wanted = max(_MARGIN * verdict.beta0, stable)
            beta0 = math.ceil(_BETA0_GRID * wanted - _ON_GRID) / _BETA0_GRID
            return dataclasses.replace(candidate, beta0=beta0)
        reasons.append(verdict.why_not)
    # The co-normal flux asks more of a tensor, so the other's reason goes deeper.
    raise _refusal(reasons[1] if len(reasons) > 1 else reasons[0])
