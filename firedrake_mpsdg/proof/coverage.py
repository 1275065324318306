"""Whether a theorem covers a run, and parameters with which one does."""

import dataclasses
import math
from collections.abc import Iterator

from ..errors import InputError, real
from ..pointwise.dependencies import Watch, is_zero
from ..problem.limits import Limits
from ..problem.problem import ConvectionDiffusionProblem
from ..semidiscrete.system import System
from ..space.ddg import DDG, DEFAULT_METHOD
from ..stability.tableaux import Tableau
from . import hypotheses
from .verdict import Judge, Verdict

#: Coefficients that depend on t are judged for about this many steps at once.
_STEPS_AHEAD = 32
#: A β0 that is chosen for the theorem has this much in hand, for a range of u that grows.
_MARGIN = 1.05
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
    required
        Whether it is an error if no theorem applies.

    Attributes
    ----------
    largest_step : float
        Zero if no theorem applies.
    """

    def __init__(self, system: System, tableau: Tableau, required: bool) -> None:
        self._system, self._tableau, self._required = system, tableau, required
        problem, fluxes = system.problem, system.space.fluxes
        reason = hypotheses.of_method(system) or hypotheses.of_problem(problem)
        self._verdict, self.largest_step = Verdict(why_not=reason), 0.0
        self._judge = None if reason else _judge(system)
        self._seen: tuple[object, ...] = ()
        self._ahead: tuple[tuple[object, ...], Verdict] = ((), Verdict())
        ours = [fluxes.penalty.function, fluxes.curvature.function, fluxes.least_speed]
        self._watch = Watch([] if reason else [*problem.inputs(), *ours], system.cells.comm)

    def update(self) -> bool:
        """Collective. Follow the system; say whether anything changed."""
        system, before = self._system, self.largest_step
        if self._judge and self._seen != (system.version, system.bounds):
            self._verdict = self._decide(self._judge)
            self._seen = system.version, system.bounds
            self.largest_step = self._tableau.ssp_coefficient * self._verdict.step
        if self._required and self._verdict.why_not:
            raise _refusal(self._verdict.why_not)
        return self.largest_step != before

    def _decide(self, judge: Judge) -> Verdict:
        system = self._system
        if system.space.kirchhoff.active:
            return Verdict(why_not=_NOT_DIRECT)
        now = ahead = (0.0, 0.0)
        if system.stiffness.changes_in_time:
            now = ahead = min(system.times), max(system.times)
            if 0 < now[1] - now[0] < math.inf:
                # A fixed grid of windows, so that a restarted run makes the same choices.
                span = 2.0 ** math.ceil(math.log2(_STEPS_AHEAD * (now[1] - now[0])))
                ahead = span * math.floor(now[0] / span), span * math.ceil(now[1] / span)
        key = system.bounds, system.stiffness.nonlinear and system.states, ahead
        if self._watch.changes() or key != self._ahead[0]:
            self._ahead = key, judge(ahead)
            self._watch.accept()
        verdict = self._ahead[1]
        enough = self._tableau.ssp_coefficient * verdict.step >= now[1] - now[0]
        return verdict if ahead == now or enough else judge(now)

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
    for beta1 in (method.beta1, 0.2, 0.25):
        for variant in ("conormal", "normal")[: 1 if is_zero(problem.diffusivity) else 2]:
            yield dataclasses.replace(method, beta1=beta1, variant=variant)


def provable_method(
    problem: ConvectionDiffusionProblem, method: DDG, bounds: Limits | None, bounds_at: str
) -> DDG:
    """Collective. `method`, with the parameters that it leaves open chosen for a theorem.

    The default method leaves all of them open; any other, β0 and γ if they are None.
    """
    if reason := hypotheses.of_problem(problem):
        raise _refusal(reason)
    problem.read_solution()
    problem.state_range()
    t, reasons = real("t", problem.t), []
    for candidate in _candidates(problem, method, bounds_at):
        system = System(problem, candidate, bounds, bounds_at, "ufl", True)
        if reason := hypotheses.of_method(system):
            raise _refusal(reason)
        state = system.operator.new_state()
        state.owned[:] = problem.nodal.read(problem.u)
        system.admit(state, t, problem.holds_projection())
        if system.space.kirchhoff.active:
            raise _refusal(_NOT_DIRECT)
        verdict = _judge(system)((t, t))
        if not verdict.why_not:
            return candidate
        if verdict.beta0 and candidate.beta0 is None:
            inner = system.cells.neighbour[: system.cells.count] >= 0
            stable = system.cells.max(system.space.penalty.beta0[inner])
            beta0 = math.ceil(16 * max(_MARGIN * verdict.beta0, stable) - 1e-6) / 16
            return dataclasses.replace(candidate, beta0=beta0)
        reasons.append(verdict.why_not)
    # The co-normal flux asks more of a tensor, so the other's reason goes deeper.
    raise _refusal(reasons[:2][-1])
