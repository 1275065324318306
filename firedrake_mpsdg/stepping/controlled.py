"""What the schemes for long steps share: error control, retries, and bounds after each step."""

import abc
import math
from typing import Any, NamedTuple

import numpy as np

from ..errors import StepError
from ..mesh.cells import Field
from ..pointwise.dependencies import depends_on
from ..problem.limits import Limits
from ..semidiscrete.norms import rms
from ..semidiscrete.system import REVIEW, System
from .error_control import ErrorControl, quantised
from .integrator import Integrator, Step, landing

_ATTEMPTS, _MOST_PIECES = 60, 4096
#: In explicit steps: a failure below this is final.
SHORTEST = 1e-2
#: In mean explicit steps: it only keeps steps finite. Where the rounding of the stiff terms spoils
#: a shorter step, the error estimate shows it.
LONGEST = 1e30
#: In units in the last place of t: the shortest step whose stages still have times of their own.
_RESOLUTION = 16
#: A jump sets off changes that may be too fast for t to resolve, but they slow down at once. So
#: this many shortest steps in a row stand, whatever their estimated error.
_MOST_UNRESOLVED = 100
#: A step may move u by this part of its size, even if u is nearly the same everywhere.
_LEAP = 0.1


class Rejected(Exception):
    """An attempt failed in a way that a shorter one may not. It is raised on every rank."""

    def __init__(self, reason: str, finite: bool = True) -> None:
        super().__init__(reason)
        self.finite = finite


class Trial(NamedTuple):
    """An attempted step, before the bounds are enforced.

    Attributes
    ----------
    error
        The size of its local error, which goes as dt³; 0 if the user gave the step.
    extent
        A range of the states for which the scheme needed `System.states` to hold.
    """

    inflows: np.ndarray
    error: float
    extent: Limits


class ExplicitSteps(NamedTuple):
    """Roughly the largest stable steps of SSP(3,3).

    Attributes
    ----------
    least
        That of the stiffest cell, and so of the mesh.
    mean
        That of the cells' rates averaged by their mass. Rounding in a cell disturbs the slow modes
        in proportion to its mass, so tiny cells count for little.
    """

    least: float
    mean: float


def explicit_steps(system: System) -> ExplicitSteps:
    """Collective."""
    cells, capacity = system.cells, np.einsum("ci->c", system.mass.weights.owned)
    rates = system.stiffness.rates(system.states, system.times).cells.max(axis=0)
    mean = float(cells.sum(capacity @ rates) / cells.sum(capacity.sum()))
    if not mean > 0:
        return ExplicitSteps(math.inf, math.inf)
    return ExplicitSteps(1 / cells.max(rates), 1 / mean)


class ControlledIntegrator(Integrator):
    """Takes the user's step, in pieces if need be, or chooses steps by an error estimate.

    Attributes
    ----------
    rejections : int
        How many attempts were thrown away.
    """

    #: The times, as parts of a step, at which the bounds must follow the data.
    fractions: Any
    #: The step changes only if an attempt fails, or if it can grow by this factor.
    worthwhile_growth: float | None = None
    #: What to try if no step succeeds.
    remedy: str

    def __init__(
        self, system: System, name: str, dt: float | None, rtol: float | None, atol: float | None
    ) -> None:
        super().__init__(system)
        self.given, self.control = dt, ErrorControl(system, rtol, atol)
        self.why_not_proven = f"no theorem covers scheme={name!r}; repair keeps its bounds"
        self.dt, self._halvings, self.rejections = dt or math.inf, 0, 0
        self._results = [system.operator.new_state() for _ in range(2)]
        problem = system.problem
        self._timed = any(depends_on(part, problem.t) for part in problem.expressions)
        # The explicit steps, and the version of the system for which they were found.
        self._explicit = ExplicitSteps(math.inf, math.inf)
        self._explicit_version = -1
        self._unreviewed = 0.0
        self._unresolved = 0

    @abc.abstractmethod
    def attempt(self, out: Field, start: Field, t: float, dt: float) -> Trial:
        """Collective. Make `out` the bare result of a step, with its budget closed, or reject."""

    @abc.abstractmethod
    def stable_step(self, wanted: float) -> float:
        """Collective. The longest stable step; the search need not go beyond `wanted`."""

    def prepare(self, state: Field, t: float) -> None:
        system = self.system
        system.fit(system.times if system.times[0] == t else (t,))
        if self.dt == math.inf:
            self.dt = quantised(self._explicit_steps().least)
        self.stable_step(self.dt)

    def _explicit_steps(self) -> ExplicitSteps:
        if self._explicit_version != self.system.version:
            self._explicit = explicit_steps(self.system)
            self._explicit_version = self.system.version
        return self._explicit

    def longest_step(self) -> float:
        return LONGEST * self._explicit_steps().mean

    def step(self, state: Field, t: float, remaining: float, longest: float) -> Step:
        if self.given:
            dt = landing(t, self.given, remaining)
            result, inflows = self._in_pieces(state, t, dt)
        else:
            # An error estimate cannot see a pulse in the data that falls between its stages.
            longest = longest if self._timed else math.inf
            result, dt, inflows = self._controlled(state, t, remaining, longest)
        return Step(result, dt, inflows, self.why_not_proven)

    def _free(self, *busy: Field) -> Field:
        if all(field in busy for field in self._results):
            self._results.append(self.system.operator.new_state())
        return next(field for field in self._results if field not in busy)

    def _fit(self, t: float, dt: float) -> float:
        """Make the system valid for a step, and return the longest stable one."""
        self.system.begin(t, dt, self.fractions)
        self.system.fit((t, t + dt / 2, t + dt))
        return self.stable_step(dt)

    def _covered(self, trial: Trial) -> bool:
        """Whether the step stayed in the range of u that it was made for. If not, widen that."""
        system, now = self.system, self.system.states
        if system.covers(trial.extent):
            return True
        leap = max(now.width, _LEAP * now.size)
        reach = Limits(now.low - leap, now.high + leap)
        if now.width > 1e-6 * now.size and not reach.holds(system.bounds.clip(trial.extent)):
            system.extent = system.extent | reach.clip(trial.extent)
            raise Rejected("u grows too fast to follow, and may blow up")
        system.extent = system.extent | trial.extent
        return False

    def _accept(self, out: Field, start: Field, trial: Trial, dt: float) -> None:
        system = self.system
        if system.limit:
            bare = out.owned.copy()
            system.enforcer.everywhere(out)
            self.control.jolt = rms(system, bare - out.owned)
            self._unreviewed += dt
            # An old value of the explicit step will do here.
            explicit = self._explicit if self._explicit.least < math.inf else self._explicit_steps()
            if self._unreviewed >= REVIEW * explicit.least:
                self._unreviewed = 0.0
                system.review(start, lambda: bare)
        system.extent = system.hull(out)

    def _give_up_if_short(self, t: float, dt: float, first: float, failure: Rejected) -> None:
        self.rejections += 1
        if dt <= min(SHORTEST * self._explicit_steps().least, first / 64):
            raise self._failure(t, dt, failure) from None

    def _failure(self, t: float, dt: float, failure: Rejected) -> Exception:
        if not failure.finite:
            return self.system.not_finite(t + dt)
        return StepError(
            f"The step from t = {t:.6g} failed even when cut to {dt:.3g}: {failure}. {self.remedy}"
        )

    def _in_pieces(self, state: Field, t: float, dt: float) -> tuple[Field, np.ndarray]:
        """The user's step, halved as often as it takes. Pieces grow back as they succeed."""
        inflows, current, done = np.zeros_like(self.system.operator.inflows), state, 0.0
        halvings, failure = self._halvings, Rejected("it needs too many pieces")
        failures = streak = 0
        while done < 1:
            part, out = 2.0**-halvings, self._free(state, current)
            now, piece = t + done * dt, part * dt
            if failures > _MOST_PIECES or now + piece == now:
                raise self._failure(now, piece, failure)
            if piece > self._fit(now, piece):
                halvings += 1
                continue
            try:
                trial = self.attempt(out, current, now, piece)
                if not self._covered(trial):
                    failures += 1
                    continue
            except Rejected as error:
                self._give_up_if_short(now, piece, dt, error)
                halvings, failures, streak, failure = halvings + 2, failures + 1, 0, error
                continue
            self._accept(out, current, trial, piece)
            inflows += trial.inflows
            current, done, streak = out, done + part, streak + 1
            if halvings and done % (2 * part) == 0 and streak > 1:
                halvings -= 1
        self._halvings = halvings
        return current, inflows

    def _controlled(
        self, state: Field, t: float, remaining: float, longest: float
    ) -> tuple[Field, float, np.ndarray]:
        control, out = self.control, self._free(state)
        shortest = _RESOLUTION * math.ulp(t)
        wanted = max(min(self.dt, longest), shortest)
        first = landing(t, wanted, remaining)
        for _ in range(_ATTEMPTS):
            dt = landing(t, wanted, remaining)
            if dt < remaining < math.inf:
                # Equal steps to the end need no matrix for a short last one.
                dt = remaining / math.ceil(remaining / dt - 1e-6)
            if dt > (1 + 1e-5) * (stable := self._fit(t, dt)):
                wanted = quantised(0.95 * stable)
                continue
            try:
                trial = self.attempt(out, state, t, dt)
                if not self._covered(trial):
                    continue
            except Rejected as error:
                self._give_up_if_short(t, dt, first, error)
                control.be_wary()
                wanted = quantised(dt / 4)
                continue
            stands, factor = control.judge(trial.error, state.owned, out.owned)
            unresolved = not stands and min(wanted, dt) <= shortest
            if unresolved and self._unresolved >= _MOST_UNRESOLVED:
                break
            if stands or unresolved:
                self._unresolved = self._unresolved + 1 if unresolved else 0
                self._accept(out, state, trial, dt)
                self.dt = self._next(wanted, control.proposal(wanted, dt, factor))
                return out, dt, trial.inflows
            self.rejections += 1
            wanted = max(quantised(factor * dt), shortest)
        raise StepError(
            f"At t = {t:.6g} no step down to {dt:.3g} meets the tolerance. The solution may blow "
            "up; if not, give a larger rtol or atol, or start from a smaller t."
        )

    def _next(self, wanted: float, proposal: float) -> float:
        if proposal > 1e3 * self._explicit.mean or self._explicit_version < 0:
            proposal = min(proposal, LONGEST * self._explicit_steps().mean)
        if self.worthwhile_growth and proposal < self.worthwhile_growth * wanted < math.inf:
            return wanted
        return quantised(proposal)

    def memory(self) -> dict[str, Any]:
        control = self.control
        numbers = [self._halvings, control.jolt, control.growth, control.least]
        return {"dt": self.dt, "control": numbers, "unresolved": self._unresolved}

    def restore(self, memory: dict[str, Any]) -> None:
        control = self.control
        halvings, control.jolt, control.growth, control.least = memory["control"]
        self.dt, self._halvings = self.given or memory["dt"], int(halvings)
        self._unresolved = memory.get("unresolved", 0)
