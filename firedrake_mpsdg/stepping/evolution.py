"""All species moving through time together, and their exchange with the user's `t`."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from ..bounds.underflow import TINY
from ..errors import real
from ..events import logged
from ..pointwise.dependencies import is_zero
from ..schemes.base import Scheme
from ..semidiscrete.failures import Unsuited
from ..species.mixture import Mixture
from ..species.values import Ledgers, States, joined, parted
from .auto import FIRST
from .choice import Occasion
from .controllers.base import TimeController
from .loop import advance
from .options import TimeOptions
from .overshoot import settled
from .species import Species
from .steady import SteadyState, find_steady_state
from .stretch import Stretch, common

#: With a source or with data that depend on t, stability alone says nothing of accuracy. So no
#: automatic step is longer than a run over this number.
_FEWEST_STEPS = 100


class Evolution:
    """If a step fails, every species keeps the last good one.

    Attributes
    ----------
    start : float
        The time at which the run began, or that the user last assigned.
    """

    def __init__(self, mixture: Mixture, options: TimeOptions) -> None:
        self.mixture = mixture
        self.options = options
        self.clock = mixture.problems[0].t
        self.start = real("t", self.clock)
        self.steps = 0
        self._first_unproven: str | None = None
        sourced = not all(is_zero(problem.source) for problem in mixture.problems)
        self._forced = mixture.depends_on_time or sourced
        # Whether the user has assigned to anything since the last step.
        self._assigned = False
        self.choice = options.make(mixture)
        self.species = [Species(system, self.start) for system in mixture.systems]
        self.choice.size_up(self.state, self.ledger)
        self.publish()

    @property
    def t(self) -> float:
        return self.species[0].state.t

    @property
    def state(self) -> States:
        return States([one.state for one in self.species])

    @property
    def ledger(self) -> Ledgers:
        return Ledgers([one.ledger for one in self.species])

    @property
    def scheme(self) -> Scheme:
        return self.choice.scheme

    @property
    def controller(self) -> TimeController:
        return self.choice.controller

    @property
    def dt(self) -> float:
        """The step in force."""
        return self.options.dt or self.choice.step_in_force(self.t)

    @property
    def why_not_proven(self) -> str | None:
        """Why no theorem covers the first step that none covers; before any step, the next one."""
        return self._first_unproven if self.steps else self.controller.why_not_proven

    @property
    def proven(self) -> bool:
        """Whether a theorem covers the steps so far, and the one in force."""
        return not (self._first_unproven or self.controller.why_not_proven)

    @logged("MPSPublish")
    def publish(self) -> None:
        """Collective. Make the user's `u` and `t` those of the last good step."""
        self.clock.assign(self.t)
        for one in self.species:
            one.publish()

    @logged("MPSAbsorb")
    def absorb(self) -> None:
        """Collective. Take in whatever the user has assigned since `publish`."""
        self.mixture.problems[0].check_mesh_unmoved()
        t = real("t", self.clock)
        assigned = False
        for one in self.species:
            before = one.state.t
            if one.absorb(t):
                self.start = self.start if t == before else t
                self._assigned = assigned = True
                self.mixture.note_assignment()
        if assigned:
            self.choice.size_up(self.state, self.ledger)

    @logged("MPSStep")
    def step(
        self, t_end: float = math.inf, horizon: float = math.inf, watched: bool = False
    ) -> None:
        """Collective. One step, to `t_end` at the latest, in a run that ends at `horizon`.

        `watched` says that the user looks at each step of that run.
        """
        if self.options.automatic and self.options.dt:
            # The user's step is then a stretch of automatic ones.
            given = Stretch(self.t, t_end - self.t, t_end)
            t_end = given.step(given.landing(self.options.dt)).end
            while self.t < t_end:
                self._step(Occasion(t_end, t_end if horizon == math.inf else horizon))
        else:
            self._step(Occasion(t_end, horizon, watched, watched and self._assigned))
        self.steps += 1
        self._assigned = False

    def _underflow(self) -> AbstractContextManager[object]:
        """It keeps subnormal numbers, if flushing them to zero would lose mass."""
        for one in self.species:
            low, high = one.state.extent
            if max(-low, high) < TINY:
                return one.system.limiter.underflow.gradual()
        return nullcontext()

    def _step(self, occasion: Occasion) -> None:
        mixture, choice, start, ledger = self.mixture, self.choice, self.state, self.ledger
        with self._underflow():
            choice.choose(start, ledger, occasion, self.proven)
            for one in self.species:
                one.system.enforcer.follow(one.state.values, one.state.extent)
            while True:
                stretch = self._stretch(occasion)
                choice.begin(start, stretch)
                try:
                    end, gained = advance(mixture, choice.scheme, choice.controller, start, ledger)
                    break
                except Unsuited as failure:
                    choice.give_way(failure, start, ledger)
            end, gained = settled(mixture, start, end, ledger, gained)
            for k, one in enumerate(self.species):
                one.check(end[k], gained[k])
            for k, one in enumerate(self.species):
                one.move_on(end[k], gained[k])
            self._first_unproven = self._first_unproven or choice.controller.why_not_proven
            choice.note(start, end, stretch)

    def _stretch(self, occasion: Occasion) -> Stretch:
        """Collective. The time that is open to the next step."""
        t, t_end, horizon = self.t, occasion.end, occasion.horizon
        options = self.options
        traced = occasion.watched and options.automatic and self.scheme.name != FIRST
        if (options.dt and not options.automatic) or not (self._forced or traced):
            return Stretch(t, t_end - t, t_end)
        longest = (horizon - min(self.start, t)) / _FEWEST_STEPS
        dt = min(self.controller.dt, longest)
        run = self.start, horizon
        stretch = common([one.pace.stretch(t, dt, t_end, run) for one in self.species])
        return stretch._replace(longest=min(stretch.longest, longest), traced=traced)

    def settle(self, rtol: float, atol: float, max_steps: int) -> list[SteadyState]:
        """Collective. Go to the steady state. t stays; the change in mass counts as assigned."""
        options = self.options.for_scheme
        with self._underflow():
            end, gained, outcomes = find_steady_state(
                self.mixture, options, self.state, self.ledger, rtol, atol, max_steps
            )
        for k, one in enumerate(self.species):
            one.jump_to(end[k], gained[k])
        self.steps += outcomes[0].steps
        self._first_unproven = self._first_unproven or "no theorem covers a steady solve"
        self.choice.size_up(end, self.ledger)
        return outcomes

    def memory(self) -> dict[str, Any]:
        """Collective. What a restart needs besides the problem, the same on every rank.

        The keys are those of the checkpoint's format, and must keep their meaning.
        """
        return joined([one.memory() for one in self.species]) | {
            "t": self.t,
            "start": self.start,
            "steps": self.steps,
            "why_not_proven": self._first_unproven,
            "integrator": self.choice.memory(),
            "schemes": self.choice.tally(),
        }

    def restore(self, memory: dict[str, Any]) -> None:
        """Collective. Go on from `memory`, whose states and time this evolution was made with.

        "integrator" is left out if it was made with other options.
        """
        self.start = memory["start"]
        self.steps = memory["steps"]
        self._first_unproven = memory["why_not_proven"]
        for one, own in zip(self.species, parted(memory), strict=True):
            one.restore(own)
        if "integrator" in memory:
            self.choice.restore(memory["integrator"], self.state, self.ledger)
        if "schemes" in memory:
            self.choice.restore_tally(memory["schemes"])
        self.choice.size_up(self.state, self.ledger)
        self.publish()
