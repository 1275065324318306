"""The problem in space, with its operator and its bounds, kept true to the user's data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..bounds.cell_limiter import ROUNDING, CellLimiter
from ..bounds.cut_offs import CutOffs
from ..bounds.enforcer import Enforcer, Terms
from ..bounds.ledger import BLANK, Ledger
from ..bounds.passages import Passages
from ..bounds.policy import BoundsPolicy, GivenBounds, ImpliedBounds
from ..bounds.wall_weights import WallWeights
from ..errors import InputError
from ..events import logged
from ..mesh.cells import Field
from ..operators.base import Operator
from ..operators.choose import make_operator
from ..pointwise.dependencies import Changes, inputs
from ..problem.initial import Projection
from ..problem.limits import EMPTY, Limits
from ..problem.problem import ConvectionDiffusionProblem
from ..space.ddg import DDG
from ..space.discretisation import Discretisation
from ..space.forms import Forms
from ..space.mass import Mass
from .norms import hull
from .ready import Ready, Window
from .state import Pool, State
from .stiffness import Stiffness

#: The valid range reaches this part of its width beyond what is needed, so that it seldom changes.
USUAL_SLACK = 0.1
#: A range on which other species rely is dearer to change, so it has this many times the slack.
#: Its width counts as at least the second part of the size of u, for a stirred species has none.
_TRACKED_SLACK = 2.5
_TRACKED_WIDTH = 0.5
#: If the stiffness does not depend on it, a wide range costs nothing.
_FREE_SLACK = 1.0
#: A range narrower than this part of the size of u is never chosen anew for being too wide.
_NARROW = 1e-3
#: Of `Limits.samples`, the middle comes first and then the top: most facets are open at those.
_LIKELIEST_FIRST = [2, 4, 0, 1, 3]
_REMEDY = "Widen the bounds, or leave them out to get those that the problem implies."


class System:
    """`admit` turns the user's values into a state, and `prepare` gets ready for a step from one.

    Parameters
    ----------
    bounds
        The user's, or None for those that the problem implies.
    limit
        Whether to enforce them.

    Attributes
    ----------
    valid_range, times, version
        As in the last `Ready`.
    """

    def __init__(
        self,
        problem: ConvectionDiffusionProblem,
        method: DDG,
        bounds: Limits | None,
        bounds_at: str,
        backend: str,
        limit: bool,
        slack: float = USUAL_SLACK,
    ) -> None:
        self.problem = problem
        self.method = method
        self.cells = problem.cells
        self.limit = limit
        self.space = space = Discretisation(problem, method, clip=True)
        self._backend = backend
        self._pool = self._new_pool()
        self.mass = mass = self._new_mass()
        self.weight_inputs = inputs(problem.weight)
        self.stiffness = self._new_stiffness()
        self.operator = self._new_operator(space.forms)
        self._split: list[Operator] = []
        self.policy: BoundsPolicy = (
            ImpliedBounds(space) if bounds is None else GivenBounds(space, mass, bounds, limit)
        )
        self._walls = WallWeights(space, mass) if limit and bounds_at != "test_set" else None
        self.limiter, self.enforcer = self._new_enforcer(bounds_at, len(self.operator.inflows))
        self.valid_range = EMPTY
        self.times: tuple[float, ...] = ()
        self.version = 0
        self._slack = slack
        self._tracked = False
        self._cut_offs = CutOffs(space)
        self._applied_bounds: Limits | None = None
        # Whether penalties and wave speeds are out of date, and whether the weight is new.
        self._unfit = True
        self._reweighed = False
        # If coefficients are invalid somewhere in the valid range, the part in which they are not.
        self._checked: Limits | None = None

    # A storage law replaces the parts that these five make.
    def _new_pool(self) -> Pool:
        return Pool(self.cells)

    def _new_mass(self) -> Mass:
        return Mass(self.cells, self.problem.weight, self.space.rule)

    def _new_stiffness(self) -> Stiffness:
        return Stiffness(self.space)

    def _new_operator(self, forms: Forms) -> Operator:
        return make_operator(self.space, self.mass, forms, self._backend)

    def _new_enforcer(self, bounds_at: str, accounts: int) -> tuple[CellLimiter, Enforcer]:
        limiter = CellLimiter(self.mass, self.method, bounds_at, self._walls, accounts=accounts)
        return limiter, Enforcer(limiter, self.policy)

    def solution(self, state: State) -> Field:
        """u at the nodes. Under a storage law, the state's own values are those of b."""
        return self._pool.solution(state.values)

    def check(self, state: State) -> None:
        """Collective. Refuse the result of a step, if the problem is not valid there."""

    @property
    def bounds(self) -> Limits:
        return self.policy.bounds

    def initial_state(self, t: float) -> State:
        """Collective. `admit` what the problem's `u` holds at the start."""
        problem = self.problem
        problem.read_solution()
        problem.state_range()
        projected = problem.holds_projection()
        if problem.projection:
            self.policy.take_in(problem.projection.values)
        with self.limiter.underflow.gradual():
            return self.admit(problem.nodal.read(problem.u), t, projected)

    def admit(self, given: np.ndarray, t: float, projected: bool = False) -> State:
        """Collective. Widen the bounds for values that the user gave, or check them; then limit.

        `projected` says that they are the problem's projection of its initial data. That may
        overshoot the data, whose own range then counts.
        """
        values = self._pool.spare()
        values.owned[:] = given
        projection = self.problem.projection if projected else None
        if not projection:
            low, high = self.limiter.survey(values, self.limiter.bounds_at).extent
            # Values that the user interpolated from a density overshoot zero only between nodes.
            low = max(low, 0.0) if self.cells.min(given) >= 0 else low
            self.policy.take_in(Limits(low, high))
        self._look(t)
        self.enforcer.restore([])
        self.enforcer.survey(values)
        extent = hull(self.cells, values)
        self._cover(extent)
        if self._unfit:
            self._fit(values, self.times or (t,))
        return self._admitted(values, t, extent, projection)

    def _admitted(
        self, values: Field, t: float, extent: Limits, projection: Projection | None
    ) -> State:
        """Collective. The state for values of u that the system has been made ready for."""
        if self.limit:
            if not (projection and self.bounds.holds(projection.means, self.limiter.mean_rounding)):
                name = "The initial state" if projection else "u"
                self.limiter.check_means(values, name, _REMEDY)
            with self.limiter.walls_closed():
                self.enforcer.everywhere(values, Terms(self._passages, [], t, 0.0, extent, BLANK))
        return self._pool.state(values, t, extent)

    def moved_to(self, state: State, t: float) -> State:
        """Collective. The same values at a time that the user has assigned, or with new data."""
        self._look(t)
        if t == state.t:
            return state
        return self._pool.state(self._pool.copy(state), t, state.extent)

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

    def split(self) -> list[Operator]:
        """Collective. The operator as a sum of two: the transport, and the source."""
        self._split = self._split or list(map(self._new_operator, self.space.split_forms()))
        return self._split

    def track(self) -> None:
        """From now on keep u within the valid range, as other species rely on that."""
        self._tracked = True
        self._slack = self._slack * _TRACKED_SLACK if self.stiffness.nonlinear else _FREE_SLACK

    @property
    def _margin(self) -> float:
        """How far u may stray beyond the valid range. To other species, any u > 0 may matter."""
        rounding = self.limiter.rounding
        return min(rounding, ROUNDING * self.valid_range.size) if self._tracked else rounding

    def use(self, method: DDG) -> None:
        """Collective. Go on with this method, which is the present one or that without β1."""
        if method != self.method:
            self.method = method
            self._refresh(self.space.penalty.drop_beta1())
            self._unfit = True

    def prepare(self, state: State, ledger: Ledger, window: Window) -> Ready:
        """Collective. Make bounds, penalties and wave speeds hold for a step from `state`.

        `ledger` is that of the run so far. What still holds from the last call costs nothing.
        """
        t, extent, times, dt, fractions = window
        nonlinear = self.stiffness.nonlinear or self._tracked
        refunds = []
        if fractions:
            if self.space.may_move:
                self._refresh(self.space.follow_data(Changes(), t + dt))
            if self.policy.out_of_date:
                self._look(t + dt * np.asarray(fractions))
                self._unfit |= self.space.kirchhoff.becomes_needed(t + dt)
            if self._cut_offs and self.limit:
                refunds = self._cut_offs.refunds(self.bounds, self.enforcer.span(extent), t, dt)
            if nonlinear:
                self._cover(extent)
            if self._checked is not None and not self._checked.holds(self.bounds.clip(extent)):
                self._check_taken(state.values, t)
        if self._unfit or (self.stiffness.changes_in_time and times != self.times):
            self._fit(state.values, times)
        return Ready(
            self.operator,
            self._pool,
            self.limiter,
            self.enforcer,
            Terms(self._passages, refunds, t, dt, extent, ledger),
            self.limit,
            nonlinear,
            self.bounds,
            self.valid_range,
            self.times,
            self.version,
            self._margin,
        )

    def review(self, state: State, bare_step: Callable[[], np.ndarray]) -> None:
        """Collective. See `BoundsPolicy.review`."""
        self.policy.review(self.solution(state), bare_step, self.enforcer.span(state.extent))

    def _refresh(self, changes: Changes) -> None:
        """Collective. Pass changes on to the operator, or make a new one if the forms are new."""
        if self.operator.forms is self.space.forms:
            for operator in (self.operator, *self._split):
                operator.refresh(changes)
        else:
            self.operator = self._new_operator(self.space.forms)
            self._split = []

    def _look(self, times: np.ndarray | float) -> None:
        """Collective. Bring the bounds up to date, in the forms and in the limiter too."""
        self.policy.look(times)
        self._apply_bounds()

    def _apply_bounds(self) -> None:
        if self.bounds != self._applied_bounds:
            self._applied_bounds = self.bounds
            self.space.clip_to(self.bounds)
            self.limiter.set_bounds(self.bounds)

    def _cover(self, extent: Limits) -> None:
        """Choose the valid range anew if it misses `extent` or the data, or is much too wide."""
        wanted = self.bounds.clip(extent | self.policy.data)
        fits = self.valid_range.holds(wanted, self._margin)
        width = max(wanted.width, self._tracked * _TRACKED_WIDTH * wanted.size)
        # A new range has the slack twice, once at each end.
        widest = (1 + 3 * self._slack) * width + _NARROW * wanted.size
        if not fits or self.valid_range.width > widest:
            room = self._slack * width
            self.valid_range = self.bounds.clip((wanted.low - room, wanted.high + room))
            self._unfit |= self.stiffness.nonlinear or not self._tracked

    @logged("MPSFit")
    def _fit(self, values: Field, times: tuple[float, ...]) -> None:
        """Collective. Make penalties and wave speeds hold for the valid range and `times`."""
        problem = self.problem
        samples = self.valid_range.samples()
        last = times[-1]
        try:
            # `notice` has checked the coefficients that are free of u and t.
            doubtful = [problem.t, problem.u] if self._unfit else [problem.t]
            problem.check_values(samples, last, Changes(doubtful) if self.version else None)
            self._checked = None if self._unfit else self._checked
        except InputError:
            # The range has slack, which u may never use. Until it changes, u itself is watched.
            self._checked = EMPTY
            self._check_taken(values, last)
        self._refresh(self.space.fit(self.valid_range, last))
        levels = np.append(self.space.kirchhoff.peaks, samples[_LIKELIEST_FIRST])
        self._passages = Passages(self.space, levels, last)
        if self._walls:
            self._walls.fit(levels, last, self._reweighed)
        self.times = times
        self.version += 1
        self._unfit = self._reweighed = False

    def _check_taken(self, values: Field, t: float) -> None:
        """Collective. Check the coefficients at the values that u and the data really take."""
        checked = self._checked or EMPTY
        u = self._pool.solution(values).owned
        at_nodes = self.cells.min(u), self.cells.max(u)
        taken = self.bounds.clip(self.policy.data | at_nodes)
        if not checked.holds(taken):
            self.problem.check_values(taken.samples(), t)
            self._checked = checked | taken

    def memory(self, state: State, ledger: Ledger) -> dict[str, Any]:
        """What a restart with the same options needs, the same on every rank."""
        return {
            "extent": list(state.extent),
            "states": list(self.valid_range),
            "times": list(self.times),
            "slack": self._slack,
            "scales": self.enforcer.memory(),
            "space": self.space.memory(),
            "policy": self.policy.memory(ledger.held_back),
        }

    def restore(self, memory: dict[str, Any], saved: Field, t: float) -> tuple[State, Ledger]:
        """Collective. Take back what `memory` gave. Returns the state, and its part of a ledger."""
        if "space" in memory:
            self.space.restore(memory["space"])
        held_back = self.policy.restore(memory["policy"])
        self._look(t)
        values = self._pool.spare()
        values.owned[:] = saved.owned
        self.enforcer.survey(values)
        self.enforcer.restore(memory.get("scales", []))
        self.valid_range = Limits(*memory["states"])
        self._slack = memory["slack"]
        self._unfit = True
        self._fit(values, tuple(memory["times"]))
        return self._pool.state(values, t, Limits(*memory["extent"])), Ledger(held_back=held_back)
