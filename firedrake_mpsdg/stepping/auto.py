"""Chooses among explicit, stabilised and implicit steps, by what each costs for a unit of time.

The cost of explicit steps is known. That of the others rests on a guess at their length, from how
fast u has just changed. The guess is hopeful, so a scheme is tried only once the run has cost about
as much as the trial will. It is dropped again if its real steps cost more than another's.
"""

import functools
import math
from typing import Any

import numpy as np

from ..pointwise.dependencies import is_zero
from ..schemes import rkl
from ..schemes.base import SchemeOptions, Tolerance
from ..schemes.explicit import Explicit
from ..semidiscrete.failures import Unsuited
from ..semidiscrete.norms import relative_change
from ..space.ddg import is_symmetric
from ..species.mixture import Mixture
from ..species.values import Ledgers, States
from ..stability.rounding import on_grid
from .accuracy import MeshAccuracy, explicit_step
from .candidates import CANDIDATES, TRIAL_STEPS, Candidate, Outlook, Stabilised
from .choice import Choice, Occasion
from .controllers.base import REVIEW
from .controllers.by_error import ByError
from .controllers.by_stability import ByStability
from .prices import prices_for
from .stretch import Stretch

#: The scheme that every run starts with.
FIRST = "ssprk33"
#: A run is short if it has at most so many explicit steps, or if they cost at most a third of a
#: second. Either is about twice the set-up, so another scheme would gain little.
_SHORT_STEPS = 200
_SHORT_COST = 3e8
#: Another scheme takes over only if it is likely to be this many times cheaper.
_WORTHWHILE = 1.5
#: The cost of exact steps is sure, and the others are mostly three times dearer than hoped.
_AGAINST_EXACT = 4.0
#: While they grow by this factor, stabilised steps are not judged, for up to so many of them.
_GROWING = 1.2
_MOST_TRIAL_STEPS = 16
#: A guessed step is at most this many times the last, since a u at rest allows any.
_MOST_LEAP = 1e4
#: Without β1, which long steps drop, the stability limit is about this part of what it was.
_WITHOUT_BETA1 = 0.45
#: A u that has decayed to this part of its largest size no longer counts as changing fast.
_FADED = 1e-3
#: The time scale is rounded to this grid, so that the partition does not show in a choice.
_PER_OCTAVE = 4
#: The attributes of `Auto` that a restart needs.
_COURSE = (
    *("cost", "streak", "due", "time_scale", "rtol", "peaks"),
    *("last_step", "end", "interval", "pace", "fading", "free"),
)


class Auto(Choice):
    """The choice for `scheme="auto"`, and with `sparing` for the default.

    Parameters
    ----------
    tolerance
        The user's, or None for one that follows the mesh.
    sparing
        Whether to keep to `FIRST` under `advance`, in a short run and while a theorem covers it.
    """

    def __init__(
        self, mixture: Mixture, options: SchemeOptions, tolerance: Tolerance | None, sparing: bool
    ) -> None:
        self._explicit = explicit = Explicit(mixture, SchemeOptions(FIRST))
        self._by_stability = ByStability(mixture, explicit, None, False)
        super().__init__(explicit, self._by_stability)
        self._mixture = mixture
        self._sparing = sparing
        self._tolerance = given = tolerance or Tolerance()
        self._accuracy = accuracy = None if tolerance else MeshAccuracy(mixture)
        prices = prices_for(mixture)
        self._explicit_cost = prices.stage * len(explicit.tableau.stages) + prices.short_step
        control = functools.partial(ByError, mixture, tolerance=given, accuracy=accuracy)
        every = (kind(mixture, prices, options, explicit.limit, control) for kind in CANDIDATES)
        self._candidates = {one.name: one for one in every if one.applies()}
        self._occasion = Occasion()
        # The cost of the run so far, the steps since the scheme last changed, and the number of
        # those at which the choice is next looked at.
        self._cost = 0.0
        self._streak = 0
        self._due = 0
        # Two as in `Outlook`, with a time scale of 0 before any step; the largest size that each
        # species has had; and the length of the last step.
        self._time_scale = [0.0] * len(mixture)
        self._rtol = [math.inf] * len(mixture)
        self._peaks = [0.0] * len(mixture)
        self._last_step = 0.0
        # The end of the present stretch, its whole length, and the longest step that follows data.
        self._end = -math.inf
        self._interval = math.inf
        self._pace = math.inf
        # Whether a species is dying away so fast that the way there will not be seen.
        self._fading = False
        # The end of the last run in which the scheme was free to change.
        self._free = -math.inf

    @property
    def _present(self) -> Candidate | None:
        """None while the steps are explicit."""
        return self._candidates.get(self.scheme.name)

    def step_in_force(self, t: float) -> float:
        """Long steps vary, so of those it is the last. After a default run, it is `advance`'s."""
        ended = self._sparing and t >= self._free
        return self._last_step if self._present and not ended else self._by_stability.dt

    def may_change(self, state: States, occasion: Occasion, proven: bool) -> bool:
        if not (self._sparing and self._candidates):
            return bool(self._candidates)
        if occasion.horizon == math.inf or occasion.steered or proven:
            return False
        steps = (occasion.horizon - state.t) / self._by_stability.dt
        long = steps > _SHORT_STEPS and steps * self._explicit_cost > _SHORT_COST
        return long or occasion.horizon == self._free

    def longest_step(self, state: States, occasion: Occasion, proven: bool) -> float:
        # What nothing damps goes round for ever, at the pace of explicit steps.
        damped = all(
            one.bcs or not (is_zero(one.diffusivity) and is_zero(one.source))
            for one in self._mixture.problems
        )
        if not (damped and self.may_change(state, occasion, proven)):
            return self._by_stability.dt
        return math.inf if "implicit" in self._candidates else rkl.LONGEST * self._by_stability.dt

    def choose(self, state: States, ledger: Ledgers, occasion: Occasion, proven: bool) -> None:
        self._occasion = occasion
        if occasion.end != self._end:
            self._end = occasion.end
            self._interval = occasion.end - state.t
        if not self.may_change(state, occasion, proven):
            self._rtol = [math.inf] * len(state)
            self._turn_explicit(state, ledger)
            return
        self._free = occasion.horizon
        if self._present and not self._allowed(self._present):
            self._turn_explicit(state, ledger)
        cheap = self.scheme.name == Stabilised.name
        growing = cheap and self.controller.dt > _GROWING * self._last_step
        if self._streak >= self._due and not (growing and self._streak < _MOST_TRIAL_STEPS):
            self._compare(state, ledger)

    def begin(self, state: States, stretch: Stretch) -> None:
        if not self._present and stretch.longest < math.inf:
            longest = min(stretch.longest, self._accurate_step(stretch.longest))
            stretch = stretch._replace(longest=longest)
        super().begin(state, stretch)

    def _accurate_step(self, pace: float) -> float:
        """The longest explicit step that meets the tolerance. `pace` is that which follows data."""
        reaction = math.inf if self._fading else self._by_stability.reaction_step
        pace = pace if self._mixture.depends_on_time else math.inf
        each = zip(self._rtol, self._time_scale, strict=True)
        return min(explicit_step(rtol, time_scale, reaction, pace) for rtol, time_scale in each)

    def _compare(self, state: States, ledger: Ledgers) -> None:
        """Turn to the scheme with the least cost for a unit of time, if that gains enough."""
        present, outlook = self._present, self._outlook(state)
        self._rtol = np.broadcast_to(outlook.rtol, len(state)).tolist()
        dt = min(self._by_stability.dt, self._accurate_step(self._pace))
        if present:
            # While others step, the explicit controller does not follow the stiffness.
            dt = min(dt, 2 * outlook.euler)
        rates: dict[Candidate | None, float] = {None: self._explicit_cost / self._capped(dt)}
        rate = rates[None]
        for one in self._candidates.values():
            if one is not present and self._allowed(one):
                entry = one.entry_cost() / (self._occasion.horizon - state.t)
                rates[one] = entry + one.hoped_rate(outlook, self._guess(one, outlook), self._cost)
        if present:
            dt = self._capped(min(self.controller.dt, self.scheme.longest_step()))
            rate = present.real_rate(outlook, dt)
        best = min(rates, key=rates.__getitem__)
        margin = _AGAINST_EXACT if self.scheme.exact else _WORTHWHILE
        if not margin * rates[best] < rate:
            # An explicit step costs no more than a look, so those are made ever more rarely.
            self._due = self._streak + (0 if present else min(self._streak, REVIEW))
            return
        if present:
            present.hold_back(outlook, dt, self._guess(present, outlook), self._cost)
        if best:
            self._turn_to(best, self._guess(best, outlook))
        else:
            self._turn_explicit(state, ledger)

    def _allowed(self, candidate: Candidate) -> bool:
        occasion = self._occasion
        return candidate.follows_solution or not (occasion.watched or occasion.end == math.inf)

    def _outlook(self, state: States | None = None) -> Outlook:
        """Without a state it has no tolerance, which the cost of a step does not need."""
        euler = on_grid(rkl.euler_step(self._explicit.limit), _PER_OCTAVE)
        if not is_symmetric(self._mixture.systems[0].method):
            euler *= _WITHOUT_BETA1
        rtol = self._tolerance.rtol
        if state and self._accuracy:
            rtol = self._accuracy.rtol(state)
        elif state:
            size = self._tolerance.size(self._mixture, state.values.owned)
            rtol = rtol + self._tolerance.atol / np.where(size, size, 1.0)
        return Outlook(np.array(self._time_scale), np.asarray(rtol), euler)

    def _capped(self, dt: float) -> float:
        return min(dt, self._interval, self._pace)

    def _guess(self, candidate: Candidate, outlook: Outlook) -> float:
        dt = self._capped(candidate.likely_step(outlook))
        return min(dt, _MOST_LEAP * self._last_step) if candidate.follows_solution else dt

    def _turn_to(self, candidate: Candidate, dt: float) -> None:
        self._drop_beta1()
        candidate.take_over(dt, np.array(self._peaks), self.controller)
        self.scheme, self.controller = candidate.made()
        self._streak = 0
        self._due = TRIAL_STEPS if candidate.follows_solution else 1

    def _drop_beta1(self) -> None:
        """Without it the spectrum is real, and the error on one mesh is less."""
        for system in self._mixture.systems:
            if (method := rkl.RKL2.suited(system.method)) != system.method:
                system.use(method)
                self._explicit.limit.forget()

    def _turn_explicit(self, state: States, ledger: Ledgers) -> None:
        if self._present:
            self.scheme = self._explicit
            self.controller = self._by_stability
            self._streak = 0
            self._due = 1
            self.controller.size_up(state, ledger)

    def note(self, start: States, end: States, stretch: Stretch) -> None:
        super().note(start, end, stretch)
        present = self._present
        self._streak += 1
        self._last_step = dt = end.t - start.t
        paced = self._mixture.depends_on_time or stretch.traced
        self._pace = stretch.longest if paced else math.inf
        self._cost += present.book(self._outlook(), dt) if present else self._explicit_cost
        if self._streak >= self._due and self._free == self._occasion.horizon:
            self._measure_pace(start.values.owned, end.values.owned, dt)
            if self._accuracy and self._by_stability.reaction_step < math.inf:
                gone = self._accuracy.fading(start, end, self._end, np.array(self._peaks))
                self._fading = bool(gone.any())

    def _measure_pace(self, before: np.ndarray, after: np.ndarray, dt: float) -> None:
        mixture = self._mixture
        sizes = mixture.scales(after)
        self._peaks = np.maximum(self._peaks, sizes).tolist()
        for k, change in enumerate(map(relative_change, mixture.masses, before, after)):
            if sizes[k] < _FADED * self._peaks[k]:
                change *= sizes[k] / (_FADED * self._peaks[k])
            self._time_scale[k] = on_grid(dt / change, _PER_OCTAVE) if change else math.inf

    def give_way(self, failure: Unsuited, state: States, ledger: Ledgers) -> None:
        if not self._present:
            raise failure
        self._present.bar(self._cost)
        self._turn_explicit(state, ledger)

    def memory(self) -> dict[str, Any]:
        course = {"course": {name: getattr(self, f"_{name}") for name in _COURSE}}
        explicit = self._explicit.memory() | self._by_stability.memory()
        made = {name: one.memory() for name, one in self._candidates.items() if one.pair}
        if not made:
            return course | explicit
        return course | {"left": {"explicit": explicit, "made": made, "now": self.scheme.name}}

    def restore(self, memory: dict[str, Any], state: States, ledger: Ledgers) -> None:
        left = memory.get("left", {"explicit": memory, "made": {}, "now": FIRST})
        if left["made"]:
            self._drop_beta1()
        for name in left["made"].keys() & self._candidates.keys():
            self._candidates[name].restore(left["made"][name])
        super().restore(left["explicit"], state, ledger)
        if left["now"] in self._candidates:
            self.controller.size_up(state, ledger)
            self.scheme, self.controller = self._candidates[left["now"]].made()
        for name, value in memory.get("course", {}).items():
            setattr(self, f"_{name}", value)
