"""The system of a problem with a storage law."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..bounds.ledger import Ledger
from ..bounds.policy import GivenBounds
from ..errors import InputError, MPSError, StepError
from ..mesh.cells import Field
from ..operators.base import Operator
from ..pointwise.dependencies import Changes, inputs
from ..problem.initial import Projection
from ..problem.limits import Limits
from ..problem.problem import ConvectionDiffusionProblem
from ..semidiscrete.norms import hull
from ..semidiscrete.ready import Ready, Window
from ..semidiscrete.state import State
from ..semidiscrete.system import System
from ..space.forms import Forms
from .domain import Domain
from .enforcer import StorageEnforcer
from .initial import missed_mass
from .law import Law
from .limiter import StorageLimiter
from .margins import Margins
from .mass import StorageMass
from .operator import StorageOperator
from .pool import StoragePool
from .stiffness import StorageStiffness

#: The law's domain is at least this part of the size of u wide, so that secants have digits.
_NARROWEST = 1e-3
#: A u that is this part of the domain beyond it, or off the saved one, is there by rounding.
_ROUNDING = 1e-9
#: Over this part of u, which is its rounding, a steep b changes by more than that.
_LAST_PLACES = 1e-14
#: Each try at least doubles the domain, so this many reach 1e30 times as far.
_MOST_WIDENINGS = 100


class StorageSystem(System):
    """Its states hold b. Extents, bounds and valid ranges are still those of u."""

    mass: StorageMass
    stiffness: StorageStiffness
    limiter: StorageLimiter
    enforcer: StorageEnforcer
    _pool: StoragePool

    def __init__(self, problem: ConvectionDiffusionProblem, *arguments: Any, **more: Any) -> None:
        self._law = Law(problem)
        self._domain = Domain(problem)
        self._law_inputs = inputs(problem.storage, besides=(problem.u, problem.t))
        # Whether the user has changed the law since the last state was made.
        self._new_law = False
        # What the law's domain was chosen for, and the part of that which it should have held.
        self._fitted_for: tuple[object, ...] = ()
        self._wanted = Limits(0.0, 0.0)
        # The b that `admit` is to keep, in place of that of the u which it is given.
        self._kept: np.ndarray | None = None
        super().__init__(problem, *arguments, **more)
        self._margins = Margins(self.space)

    @property
    def bounds(self) -> Limits:
        """Those of the policy, and where it has none, any margin."""
        return self.policy.bounds.closed_by(self._margins.limits)

    def _new_pool(self) -> StoragePool:
        return StoragePool(self._law)

    def _new_mass(self) -> StorageMass:
        return StorageMass(self.space, self._law)

    def _new_stiffness(self) -> StorageStiffness:
        return StorageStiffness(self.space)

    def _new_operator(self, forms: Forms) -> Operator:
        return StorageOperator(super()._new_operator(forms), self._law, self._pool, self.stiffness)

    def _new_enforcer(
        self, bounds_at: str, accounts: int
    ) -> tuple[StorageLimiter, StorageEnforcer]:
        limiter = StorageLimiter(
            self.space, self.mass, bounds_at, self._walls, accounts, self._law, self._pool
        )
        return limiter, StorageEnforcer(limiter, self.policy, self.problem)

    def admit(self, given: np.ndarray, t: float, projected: bool = False) -> State:
        projection = self.problem.projection if projected else None
        self._margins.take_in(projection.values if projection else self._range(given))
        return super().admit(given, t, projected)

    def _follow_margins(self, u: np.ndarray, t: float) -> None:
        """Collective."""
        if self.limit and self._margins.follow(u, self.policy.bounds, self.policy.data, t):
            self._apply_bounds()

    def _admitted(
        self, values: Field, t: float, extent: Limits, projection: Projection | None
    ) -> State:
        """`values` hold u, and are turned into b."""
        law = self._law
        law.slopes.owned[:] = 0
        self._pool.attach(values, t).owned[:] = values.owned
        values.owned[:] = law.evaluate(values.owned, t)[0] if self._kept is None else self._kept
        self.enforcer.survey(values)
        if projection and self.limit and self.bounds.holds(projection.values):
            u = self._pool.solution(values).owned
            self.enforcer.take_in(missed_mass(self.problem, law, self.mass, values.owned, u, t))
        law.at_time(t)
        state = super()._admitted(values, t, extent, projection)
        self.check(state, InputError)
        self._new_law = False
        return self._pool.state(values, t, extent | hull(self.cells, self.solution(state)))

    def notice(self, changes: Changes, t: float) -> None:
        if changes.touch(self._law_inputs):
            self._take_in_law()
            self._new_law = True
        self._margins.notice(changes)
        super().notice(changes, t)

    def _take_in_law(self) -> None:
        self._law.refresh()
        self._fitted_for = ()
        self._unfit = True

    def moved_to(self, state: State, t: float) -> State:
        """Under a new law the mass stays, and u follows."""
        if not (self._new_law or (self._law.timed and t != state.t)):
            return super().moved_to(state, t)
        self._unfit = True
        self.times = (t,)
        self._kept = state.values.owned
        try:
            return self.admit(self._followed(state, t), t)
        finally:
            self._kept = None

    def _followed(self, state: State, t: float) -> np.ndarray:
        """Collective. The u that stores a state's b under the present law, wherever that is."""
        law = self._law
        limits = self.policy.bounds if isinstance(self.policy, GivenBounds) else Limits()
        guess = self.solution(state).owned
        u = np.empty_like(guess)
        taken = law.domain.clip(self._range(guess))
        wanted = law.domain
        self._fitted_for = ()
        for _ in range(_MOST_WIDENINGS):
            domain = self._domain.largest(taken, wanted, guess, t)
            law.use_on(domain, t, self.mass.lumped)
            law.solve(state.values.owned, t, guess, u)
            reached = limits.clip(self._range(u))
            if domain.holds(reached, _ROUNDING * domain.width):
                inside = u.clip(*domain)
                return np.where(abs(u - inside) <= _ROUNDING * domain.width, inside, u)
            if not domain.holds(wanted.clip(reached)):
                self._domain.refuse_beyond(domain, reached, u, t, InputError)
            wider = domain | reached
            wanted = limits.clip((wider.low - wider.width, wider.high + wider.width))
        raise InputError(
            "No u stores the present mass under the new storage law. Assign to u as well, or "
            "change the law less."
        )

    def _range(self, values: np.ndarray) -> Limits:
        """Collective."""
        return Limits(self.cells.min(values), self.cells.max(values))

    def prepare(self, state: State, ledger: Ledger, window: Window) -> Ready:
        if self._new_law:
            # The new law was refused, and the user has gone back to the old one.
            self._take_in_law()
            self._new_law = False
        self._follow_margins(self.solution(state).owned, state.t)
        ready = super().prepare(state, ledger, window)
        self._pool.start_from(state)
        return ready

    def check(self, state: State, kind: type[MPSError] = StepError) -> None:
        """Refuse a state whose u has gone where b does not increase."""
        domain = self._law.domain
        if domain.holds(self._wanted):
            return
        u = self.solution(state).owned
        reached = self.bounds.clip(self._range(u))
        if not domain.holds(reached, _ROUNDING * domain.width):
            self._domain.refuse_beyond(domain, reached, u, state.t, kind)

    def review(self, state: State, bare_step: Callable[[], np.ndarray]) -> None:
        super().review(state, lambda: self._law.inverse(bare_step(), self._law.time))

    def _fit(self, values: Field, times: tuple[float, ...]) -> None:
        law = self._law
        time = times[-1]
        key = self.valid_range, self.bounds, law.timed and time
        if key != self._fitted_for:
            self._fitted_for = ()
            u = self._pool.solution(values)
            taken = self._range(u.owned)
            if u is not values:
                taken = law.domain.clip(taken)
            elif self.problem.projection and self.problem.holds_projection():
                taken = self.problem.projection.values.clip(taken)
            taken = self.bounds.clip(taken | self.policy.data)
            self._wanted = self._widened(self.valid_range)
            domain = self._domain.largest(taken, self._wanted, u.owned, time)
            law.use_on(domain, time, self.mass.lumped)
            self.stiffness.use_on(law.domain, self._domain.softest)
            self.mass.fit(sum(law.domain.clip(self.valid_range)) / 2, time)
            self._fitted_for = key
        super()._fit(values, times)

    def _widened(self, valid: Limits) -> Limits:
        """The valid range, or more if that is too narrow to tell how b goes on."""
        lack = (_NARROWEST * valid.size or 1.0) - valid.width
        return self.bounds.clip((valid.low - lack, valid.high + lack)) if lack > 0 else valid

    def memory(self, state: State, ledger: Ledger) -> dict[str, Any]:
        return super().memory(state, ledger) | {
            "stored": state.values,
            "slopes": self._law.slopes,
            "margins": self._margins.memory(),
        }

    def restore(self, memory: dict[str, Any], saved: Field, t: float) -> tuple[State, Ledger]:
        """The saved b counts if it belongs to the saved u. Under another law, u stays."""
        law = self._law
        self._fitted_for = ()
        if "margins" in memory:
            self._margins.restore(memory["margins"])
        state, ledger = super().restore(memory, saved, t)
        values = state.values
        self._pool.attach(values, t).owned[:] = saved.owned
        values.owned[:], slopes = law.evaluate(saved.owned, t)
        same_law = "stored" in memory
        if same_law:
            b = memory["stored"].owned
            rounding = _ROUNDING * (abs(b) + self.mass.per_unit * law.domain.size)
            with np.errstate(invalid="ignore"):
                other_law = abs(b - values.owned) > rounding + _LAST_PLACES * abs(
                    slopes * saved.owned
                )
            if same_law := not self.cells.any(other_law):
                values.owned[:] = b
                law.slopes.owned[:] = memory["slopes"].owned
        self.enforcer.survey(values)
        if not same_law:
            self.enforcer.restore([])
        return state, ledger
