"""Everything that a time scheme works with, kept consistent with the user's data."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from ..bounds.cell_limiter import CellLimiter
from ..bounds.cut_offs import CutOffs
from ..bounds.enforcer import Enforcer
from ..bounds.passages import Passages
from ..bounds.policy import GivenBounds, ImpliedBounds
from ..bounds.wall_weights import WallWeights
from ..element import cube
from ..errors import InputError, StepError
from ..events import logged
from ..mesh.cells import Field
from ..operators.choose import make_operator
from ..pointwise.dependencies import Changes, depends_on, inputs
from ..problem.limits import EMPTY, Limits
from ..problem.problem import ConvectionDiffusionProblem
from ..space.ddg import DDG
from ..space.discretisation import Discretisation
from ..space.mass import Mass
from .stiffness import Stiffness

#: The explicit steps between looks at what the limiter is holding back.
REVIEW = 64


class System:
    """The problem in space, its operator and its bounds.

    Attributes
    ----------
    state : Field
        The last state that was admitted or accepted.
    extent : Limits
        A range that holds it.
    states : Limits
        The range of u for which penalties, wave speeds and stiffness are valid. It follows `extent`
        and the boundary data with some slack, so that it seldom changes.
    times : tuple
        The times for which they are valid, if they depend on t.
    version : int
        Goes up whenever the stiffness or the Jacobian may have changed for another reason than u.
    """

    state: Field

    def __init__(
        self,
        problem: ConvectionDiffusionProblem,
        method: DDG,
        bounds: Limits | None,
        bounds_at: str,
        backend: str,
        limit: bool,
    ) -> None:
        self.problem, self.method, self.cells, self.limit = problem, method, problem.cells, limit
        self.space = space = Discretisation(problem, method, clip=True)
        self.mass = Mass(self.cells, problem.weight, method.rule)
        self._backend = backend
        self.operator = make_operator(space, self.mass, backend)
        self._walls = WallWeights(space, self.mass) if limit and bounds_at != "test_set" else None
        self._reweighed = False
        accounts = len(self.operator.inflows)
        self.limiter = CellLimiter(self.mass, method, bounds_at, self._walls, accounts=accounts)
        self.enforcer = Enforcer(self.limiter)
        self._cut_offs = CutOffs(space)
        self.weight_inputs = inputs(problem.weight)
        self.stiffness = Stiffness(space)
        self.policy = ImpliedBounds(space) if bounds is None else GivenBounds(space, bounds, limit)
        if bounds is not None:
            # A bound method would make a cycle, and old states would wait for the collector.
            system = weakref.proxy(self)
            self.enforcer.on_repair = lambda excess, weight: system._audit(excess, weight)
        self.extent = self.states = EMPTY
        self.times: tuple[float, ...] = ()
        #: The part of their width by which `states` reach beyond what is needed.
        self.slack = 0.1
        self.version, self._step, self._unfit = 0, (0.0, 0.0), True
        self._clipped_to: Limits | None = None
        #: If coefficients are invalid somewhere in `states`, the part in which they are not.
        self._checked: Limits | None = None

    @property
    def bounds(self) -> Limits:
        return self.policy.bounds

    def notice(self, changes: Changes, t: float) -> None:
        """Collective. Take in what the user has assigned to coefficients."""
        self.problem.check_values(None, t, changes)
        if changes.touch(self.weight_inputs):
            self.mass.refresh()
            self.limiter.refresh()
            self._reweighed = True
        moved = self.space.follow(changes)
        self._refresh(changes | moved | self.space.follow_data(changes, t))
        self.policy.notice(changes)
        self._cut_offs.notice(changes)
        self._unfit |= bool(moved) or changes.touch(self.stiffness.inputs)
        self._unfit |= self.space.kirchhoff.becomes_needed(t)

    def _refresh(self, changes: Changes) -> None:
        """Collective. Pass changes on to the operator, or make a new one if the forms are new."""
        if self.operator.forms is self.space.forms:
            self.operator.refresh(changes)
        else:
            screen = self.operator.screen
            self.operator = make_operator(self.space, self.mass, self._backend)
            self.operator.screen = screen

    def admit(self, state: Field, t: float, projected: bool = False) -> None:
        """Collective. Widen the bounds for a state that the user gave, or check it; then limit it.

        `projected` says that the state is the problem's projection of its initial data.
        """
        cells, projection = self.cells, self.problem.projection
        if projected and projection:
            self.policy.take_in(projection.values)
        else:
            low, high = self.limiter.survey(state, self.limiter.bounds_at).extent
            # Values that the user interpolated from a density overshoot zero only between nodes.
            low = max(low, 0.0) if cells.min(state.owned) >= 0 else low
            self.policy.take_in(Limits(low, high))
        self.policy.look(t)
        self._apply_bounds()
        self.enforcer.survey(state)
        self.state, self.extent = state, self.hull(state)
        self.cover(self.extent)
        self.fit(self.times or (t,))
        if not self.limit:
            return
        remedy = "Widen the bounds, or leave them out to get those that the problem implies."
        slack = 10 * self.limiter.rounding
        if not (projected and projection and self.bounds.holds(projection.means, slack)):
            self.limiter.check_means(state, "The initial state" if projected else "u", remedy)
        kept, audit, self.enforcer.on_repair = (
            self.enforcer.totals.copy(),
            self.enforcer.on_repair,
            None,
        )
        self.limiter.heed_walls(False)
        self.enforcer.refunds = []
        self.enforcer.everywhere(state)
        self.limiter.heed_walls(True)
        self.enforcer.totals[:], self.enforcer.on_repair = kept, audit

    def hull(self, state: Field) -> Limits:
        """Collective. A range that holds a finite `state` everywhere."""
        low, high = cube.hull(state.owned, self.cells.dim)
        return Limits(self.cells.min(low), self.cells.max(high))

    def _apply_bounds(self) -> None:
        if self.bounds != self._clipped_to:
            self._clipped_to = self.bounds
            self.space.clip_to(self.bounds)
            self.limiter.set_bounds(self.bounds)
            self.operator.screen = self.bounds if self.limit else Limits()

    def begin(self, t: float, dt: float, fractions: Any) -> None:
        """Collective. Prepare bounds and `states` for stages at t + fractions dt. `fit` next."""
        self._step = t, dt
        if self.space.may_move:
            self._refresh(self.space.follow_data(Changes(), t + dt))
        if self.policy.changes_in_time or self.policy.stale:
            self.policy.look(t + dt * np.asarray(fractions))
            self._unfit |= self.space.kirchhoff.becomes_needed(t + dt)
        self._apply_bounds()
        if self._cut_offs and self.limit:
            self.enforcer.refunds = self._cut_offs.refunds(self.bounds, self._span, t, dt)
        if self.stiffness.nonlinear:
            self.cover(self.extent)
        if self._checked is not None and not self._checked.holds(self.bounds.clip(self.extent)):
            self._check_taken(t)

    def covers(self, extent: Limits) -> bool:
        """Whether `states` is wide enough for a state with this hull."""
        if not self.stiffness.nonlinear:
            return True
        return self.states.holds(self.bounds.clip(extent), self.limiter.rounding)

    def cover(self, extent: Limits) -> None:
        """Choose `states` anew if it does not hold `extent` and the data, or is much too wide."""
        wanted = self.bounds.clip(extent | self.policy.data)
        fits = self.states.holds(wanted, self.limiter.rounding)
        loose = self.states.width > (1 + 3 * self.slack) * wanted.width + 1e-3 * wanted.size
        if not fits or loose:
            room = self.slack * wanted.width
            self.states = self.bounds.clip((wanted.low - room, wanted.high + room))
            self._unfit = True

    @logged("MPSFit")
    def fit(self, times: tuple[float, ...]) -> None:
        """Collective. Make penalties and wave speeds valid for `states` and `times`."""
        moved = self.stiffness.changes_in_time and times != self.times
        if not (self._unfit or moved):
            return
        problem = self.problem
        changes = None if self._unfit else Changes([problem.t])
        try:
            problem.check_values(np.linspace(*self.states, 5), times[-1], changes)
            self._checked = None if self._unfit else self._checked
        except InputError:
            # `states` has slack, which u may never use. Until it changes, u itself is watched.
            self._checked = EMPTY
            self._check_taken(times[-1])
        self._refresh(self.space.fit(self.states, times[-1]))
        levels = np.append(
            self.space.kirchhoff.peaks, np.linspace(*self.states, 5)[[2, 4, 0, 1, 3]]
        )
        self.enforcer.passages = Passages(self.space, levels, times[-1])
        if self._walls:
            self._walls.fit(levels, times[-1], self._reweighed)
        self.times, self._unfit, self._reweighed = times, False, False
        self.version += 1

    def _check_taken(self, t: float) -> None:
        """Collective. Check the coefficients at the values that u and the data really take."""
        values, checked = self.state.owned, self._checked or EMPTY
        taken = self.policy.data | (self.cells.min(values), self.cells.max(values))
        taken = self.bounds.clip(taken)
        if not checked.holds(taken):
            self.problem.check_values(np.linspace(*taken, 5), t)
            self._checked = checked | taken

    def memory(self) -> dict[str, Any]:
        """What a restart needs, the same on every rank."""
        return {
            "extent": list(self.extent),
            "states": list(self.states),
            "times": list(self.times),
            "slack": self.slack,
            "space": self.space.memory(),
            "policy": self.policy.memory(),
        }

    def restore(self, memory: dict[str, Any], state: Field, t: float) -> None:
        """Collective. Take back what `memory` gave."""
        if "space" in memory:
            self.space.restore(memory["space"])
        self.policy.restore(memory["policy"])
        self.policy.look(t)
        self._apply_bounds()
        self.enforcer.survey(state)
        self.extent, self.states = Limits(*memory["extent"]), Limits(*memory["states"])
        self.state, self.slack, self._unfit = state, memory["slack"], True
        self.fit(tuple(memory["times"]))

    def _audit(self, excess: np.ndarray, weight: float) -> None:
        assert isinstance(self.policy, GivenBounds)
        self.policy.audit(excess, weight, *self._step, self.mass.weights.owned, self._span)

    def review(self, start: Field, bare_step: Callable[[], np.ndarray]) -> None:
        """Collective. Warn of a wrong bound that scaling hides.

        `bare_step` gives the values after a step from `start` with no limiter.
        """
        if self.limit and isinstance(self.policy, GivenBounds):
            self.policy.review(start, bare_step, self._span)

    def euler_step(self, t: float, dt: float) -> np.ndarray:
        """Collective. A `bare_step` for the explicit schemes."""
        self.operator.stage(out := self.operator.new_state(), self.state, t, dt)
        return out.owned

    @property
    def _span(self) -> float:
        return self.bounds.closed_by(self.extent).width or self.limiter.scale

    def not_finite(self, t: float) -> Exception:
        """Collective. The error for a stage at time `t` that gave NaN or infinity."""
        try:
            self.problem.check_values(np.linspace(*self.bounds.clip(self.extent), 5), t)
        except InputError as error:
            return StepError(f"At t = {t:.6g}: {error}")
        timed = any(depends_on(e, self.problem.t) for e in self.problem.expressions)
        return StepError(
            f"The solution became NaN or infinite at t = {t:.6g}. Check that each coefficient is "
            f"finite on the facets too, for all u {'and t ' * timed}that the run reaches, and give "
            "`bounds` that keep u where they are."
        )
