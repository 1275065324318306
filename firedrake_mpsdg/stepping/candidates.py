"""The schemes with long steps that `Auto` may choose, and what each is likely to cost."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl

from ..pointwise.dependencies import depends_on, derivative, is_linear, is_zero, nodes
from ..problem.problem import ConvectionDiffusionProblem
from ..schemes import chebyshev, imex, rkl
from ..schemes.base import Scheme, SchemeOptions
from ..schemes.implicit import Implicit
from ..semidiscrete.stiffness import CONVECTION, DIFFUSION
from ..space.ddg import is_symmetric
from ..species.mixture import Mixture
from ..stability.joint import JointLimit
from .controllers.base import TimeController
from .controllers.by_error import ByError
from .prices import SOLVES_A_MATRIX, Prices, prices_for

#: The estimated error of an implicit step is dt³ u‴ over this.
_IMPLICIT_ERROR = 40.0
#: The solves in an implicit stage: if it is linear, and by Newton's method.
_SOLVES = {False: 1.0, True: 2.5}
#: A scheme is judged after so many steps, in which its controller has found its pace.
TRIAL_STEPS = 4
#: One that did worse than guessed is held to that, until the run has cost this many trials more.
#: The number doubles each time.
_GRUDGE = 16.0
#: The weight of the last step in the average of real costs. A new matrix makes single steps dear.
_LAST_STEP = 0.25


class Outlook(NamedTuple):
    """What the run looks like from here.

    Attributes
    ----------
    time_scale, rtol : array
        For each species: the time in which it changes by its own size, at its last speed; and its
        relative tolerance.
    euler
        Forward Euler's stable step.
    """

    time_scale: np.ndarray
    rtol: np.ndarray
    euler: float


def suits_newton(problem: ConvectionDiffusionProblem) -> bool:
    """Not if a condition on u switches a source or an inflow: a stage may then have no solution."""
    return not any(
        isinstance(node, ufl.classes.Condition) and depends_on(node, problem.u)
        for node in nodes(*problem.gains)
    )


def _flows(problem: ConvectionDiffusionProblem) -> bool:
    return not is_zero(derivative(problem.flux, problem.u))


class Candidate(abc.ABC):
    """One scheme, and how it has fared. All methods are collective.

    Parameters
    ----------
    control
        Makes the controller for its scheme.

    Attributes
    ----------
    pair
        Its scheme and controller. They are made on first use, since a solver takes much memory.
    """

    name: str
    #: Whether its steps are short against the time in which u changes.
    follows_solution = True

    def __init__(
        self,
        mixture: Mixture,
        prices: Prices,
        options: SchemeOptions,
        limit: JointLimit,
        control: Callable[[Scheme], ByError],
    ) -> None:
        self._mixture = mixture
        self._prices = prices
        self._options = options._replace(name=self.name)
        self._limit = limit
        self._control = control
        self._newton = mixture.nonlinear or mixture.changes_in_time
        self.pair: tuple[Scheme, ByError] | None = None
        # Its real cost of a step over the likely one, of late.
        self._overhead = 1.0
        # How much dearer than guessed it was when it was dropped. That counts until the run has
        # cost `_held_until`.
        self._shortfall = 1.0
        self._held_until = 0.0
        self._grudge = _GRUDGE
        self._booked = 0.0

    @abc.abstractmethod
    def applies(self) -> bool: ...

    @abc.abstractmethod
    def likely_step(self, outlook: Outlook) -> float: ...

    @abc.abstractmethod
    def likely_cost(self, outlook: Outlook, dt: float) -> float:
        """Of one step."""

    def entry_cost(self) -> float:
        """What the first step costs besides."""
        return 0.0

    @abc.abstractmethod
    def _make(self) -> Scheme: ...

    def _work(self, scheme: Any) -> float:
        """The cost of all that its scheme has done so far, besides `Prices.long_step`."""
        return float(self._prices.stage * scheme.stages)

    def made(self) -> tuple[Scheme, ByError]:
        if self.pair is None:
            scheme = self._make()
            self.pair = scheme, self._control(scheme)
        return self.pair

    def _spent(self) -> float:
        scheme, controller = self.made()
        return self._work(scheme) + controller.rejections * self._prices.long_step

    def take_over(self, dt: float, peaks: np.ndarray, earlier: TimeController) -> None:
        """See `ByError.take_over`."""
        # A rejected step is lost, so a guess is not taken whole. A stretch that is sure must be.
        self.made()[1].take_over(dt / 2 if self.follows_solution else 2 * dt, peaks, earlier)
        self._overhead = 1.0
        self._booked = self._spent() + self.entry_cost()

    def book(self, outlook: Outlook, dt: float) -> float:
        """Note what the last step really cost, and return that."""
        spent = self._spent()
        cost = max(spent - self._booked, 0.0) + self._prices.long_step
        self._booked = spent
        if self.follows_solution:
            self._overhead += _LAST_STEP * (cost / self.likely_cost(outlook, dt) - self._overhead)
        return cost

    def hoped_rate(self, outlook: Outlook, dt: float, run_cost: float) -> float:
        """The cost of a unit of time in steps of `dt`, if it took over now."""
        if not 0 < dt < math.inf:
            return math.inf
        if self.entry_cost() and run_cost < self._trial_cost(outlook, dt):
            return math.inf
        held = self._shortfall if run_cost < self._held_until else 1.0
        return held * self.likely_cost(outlook, dt) / dt

    def _trial_cost(self, outlook: Outlook, dt: float) -> float:
        return self.entry_cost() + TRIAL_STEPS * self._overhead * self.likely_cost(outlook, dt)

    def real_rate(self, outlook: Outlook, dt: float) -> float:
        """The same while it steps."""
        return self._overhead * self.likely_cost(outlook, dt) / dt

    def hold_back(self, outlook: Outlook, dt: float, guess: float, run_cost: float) -> None:
        """Remember that its steps were of `dt`, where `guess` was hoped for."""
        hoped = self.likely_cost(outlook, guess) / guess if 0 < guess < math.inf else math.inf
        self._shortfall = max(self.real_rate(outlook, dt) / hoped, 1.0)
        self._held_until = run_cost + self._grudge * self._trial_cost(outlook, dt)
        self._grudge *= 2

    def bar(self, run_cost: float) -> None:
        """Remember that it could take no step at all."""
        lost = max(self._spent() - self._booked, self._prices.jacobian)
        self._shortfall = math.inf
        self._held_until = 2 * run_cost + _GRUDGE * lost

    def memory(self) -> dict[str, Any]:
        scheme, controller = self.made()
        record = [self._overhead, self._shortfall, self._held_until, self._grudge]
        return scheme.memory() | controller.memory() | {"record": record}

    def restore(self, memory: dict[str, Any]) -> None:
        for part in self.made():
            part.restore(memory)
        self._overhead, self._shortfall, self._held_until, self._grudge = memory["record"]
        self._booked = self._spent() + self.entry_cost()


class Stabilised(Candidate):
    name = "rkl2"

    def applies(self) -> bool:
        mixture = self._mixture
        undamped = any(_flows(one) and is_zero(one.diffusivity) for one in mixture.problems)
        return is_symmetric(rkl.RKL2.suited(mixture.systems[0].method)) and not undamped

    def _make(self) -> Scheme:
        return rkl.RKL2(self._mixture, self._options, self._limit)

    def likely_step(self, outlook: Outlook) -> float:
        accurate = float((np.sqrt(rkl.ERROR_DIVISOR * outlook.rtol) * outlook.time_scale).min())
        return min(accurate, rkl.LONGEST * outlook.euler)

    def likely_cost(self, outlook: Outlook, dt: float) -> float:
        return self._prices.stage * rkl.stage_count(dt / outlook.euler) + self._prices.long_step


class Exponential(Stabilised):
    name = "chebyshev"
    follows_solution = False

    def applies(self) -> bool:
        mixture = self._mixture
        simple = not (mixture.nonlinear or mixture.depends_on_time or mixture.coupled)
        return simple and not any(map(_flows, mixture.problems)) and super().applies()

    def _make(self) -> Scheme:
        return chebyshev.Chebyshev(self._mixture, self._options, self._limit)

    def likely_step(self, outlook: Outlook) -> float:
        return self.pair[0].longest_step() if self.pair else chebyshev.LONGEST * outlook.euler

    def likely_cost(self, outlook: Outlook, dt: float) -> float:
        stages = chebyshev.stage_count(dt / outlook.euler)
        return self._prices.stage * stages + self._prices.long_step


class Solved(Candidate):
    name = "implicit"
    _stages = 3

    def applies(self) -> bool:
        return all(map(suits_newton, self._mixture.problems))

    def _make(self) -> Scheme:
        options = self._options
        parameters = options.solver_parameters or {"pc_type": self._prices.solver}
        cheap = self._prices.matrix < self._stages * self._prices.solve
        return Implicit(self._mixture, options._replace(solver_parameters=parameters), cheap)

    def likely_step(self, outlook: Outlook) -> float:
        return float((np.cbrt(_IMPLICIT_ERROR * outlook.rtol) * outlook.time_scale).min())

    def likely_cost(self, outlook: Outlook, dt: float) -> float:
        prices = self._prices
        matrix = prices.matrix + self._newton * prices.jacobian
        solve = prices.solve + matrix / SOLVES_A_MATRIX[self._newton]
        # One more solve damps the error estimate.
        return (self._stages * _SOLVES[self._newton] + 1) * solve + prices.long_step

    def entry_cost(self) -> float:
        return self._prices.jacobian + self._prices.matrix

    def _work(self, scheme: Any) -> float:
        prices, solver = self._prices, scheme.solver
        made = prices.jacobian * solver.jacobians + prices.matrix * solver.matrices
        return float(made + prices.solve * solver.solves + prices.stage * scheme.stages)


class Split(Solved):
    name = "imex"
    _stages = 4

    def __init__(self, mixture: Mixture, _: Prices, *others: Any) -> None:
        super().__init__(mixture, prices_for(mixture, local=True), *others)

    def applies(self) -> bool:
        """A shock needs the limiter after each stage."""
        problems = self._mixture.problems
        reacts = any(depends_on(one.source, one.u) for one in problems)
        return reacts and all(is_linear(one.flux, one.u) for one in problems) and super().applies()

    def _make(self) -> Scheme:
        return imex.IMEX(self._mixture, self._options)

    def likely_step(self, outlook: Outlook) -> float:
        rate = self._limit.largest[:, [DIFFUSION, CONVECTION]].sum(axis=1).max()
        return min(super().likely_step(outlook), imex.OF_LIMIT / rate if rate else math.inf)


CANDIDATES = (Stabilised, Exponential, Solved, Split)
