"""The systems of all species, each kept true to the values that the others can reach."""

import graphlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..bounds.ledger import BLANK
from ..errors import InputError, StepError
from ..pointwise.dependencies import Changes, is_linear
from ..problem.companions import Companion
from ..problem.limits import EMPTY, Limits
from ..semidiscrete import norms
from ..semidiscrete.ready import Window
from ..semidiscrete.system import System
from .invariants import conserved_sums
from .operator import JointOperator
from .ready import JointReady
from .values import Fields, JointWindow, Ledgers, States

#: Each round passes new bounds one species further, and a range may then have to follow them.
_ROUNDS_A_SPECIES = 8


def _is_nonlinear(system: System) -> bool:
    """Whether the right-hand side is other than a + b u. A switch on u has no slope, but counts."""
    problem = system.problem
    parts = [problem.flux, *problem.gains]
    return system.stiffness.nonlinear or not all(is_linear(part, problem.u) for part in parts)


class Mixture:
    """One species or more. Sizes of their values are arrays with an entry for each.

    Attributes
    ----------
    coupled, cyclic
        Whether any species depends on another, and whether any in the end depends on itself.
    nonlinear, changes_in_time
        Whether the Jacobian depends on the unknowns, and on t.
    depends_on_time
        Whether anything does.
    assignments
        How often the user has changed any data.
    """

    def __init__(self, systems: Sequence[System]) -> None:
        self.systems = list(systems)
        self.problems = [system.problem for system in systems]
        self.cells = systems[0].cells
        self.masses = [system.mass for system in systems]
        self.blank = Ledgers([BLANK] * len(systems))
        needs = {k: [c.species for c in one.companions] for k, one in enumerate(self.problems)}
        self.coupled = any(needs.values())
        try:
            graphlib.TopologicalSorter(needs).prepare()
            self.cyclic = False
        except graphlib.CycleError:
            self.cyclic = True
        self.nonlinear = any(map(_is_nonlinear, systems))
        self.changes_in_time = any(system.stiffness.changes_in_time for system in systems)
        self.depends_on_time = any(problem.depends_on_time for problem in self.problems)
        self.assignments = 0
        self._conserved: np.ndarray | None = None
        self._operator = JointOperator([system.operator for system in systems])
        # For each system: if its coefficients are invalid at some of the others' reach, the ranges
        # in which they are not.
        self._checked: dict[int, list[Limits]] = {}
        for k in {k for others in needs.values() for k in others}:
            systems[k].track()

    def __len__(self) -> int:
        return len(self.systems)

    @property
    def operator(self) -> JointOperator:
        parts = [system.operator for system in self.systems]
        if parts != self._operator.parts:
            self._operator = JointOperator(parts)
        return self._operator

    @property
    def version(self) -> int:
        return sum([system.version for system in self.systems])

    @property
    def times(self) -> tuple[float, ...]:
        return self.systems[0].times

    def rms(self, values: np.ndarray) -> np.ndarray:
        """Collective."""
        return np.array(list(map(norms.rms, self.masses, values)))

    def largest(self, *arrays: np.ndarray) -> np.ndarray:
        """Collective. The largest absolute value in the arrays."""
        return np.array(list(map(norms.largest, self.masses, *arrays)))

    def scales(self, values: np.ndarray) -> np.ndarray:
        """Collective. What relative errors in a state's values refer to."""
        return np.array([sizes.scale for sizes in map(norms.sizes, self.masses, values)])

    def note_assignment(self) -> None:
        self.assignments += 1
        self._conserved = None

    @property
    def conserved(self) -> np.ndarray:
        """The weights [sum, species] of the sums that the reactions conserve."""
        if self._conserved is None:
            self._conserved = conserved_sums(self.problems)
        return self._conserved

    def prepare(self, state: States, ledger: Ledgers, window: JointWindow) -> JointReady:
        """Collective. See `System.prepare`."""
        t, extents, times, dt, fractions = window
        if self.coupled:
            self._share_gradients(state)
        for _ in range(_ROUNDS_A_SPECIES * len(self)):
            species = [
                system.prepare(state[k], ledger[k], Window(t, extents[k], times, dt, fractions))
                for k, system in enumerate(self.systems)
            ]
            if not (self.coupled and self.share_ranges(t)):
                break
        else:
            raise StepError(
                f"At t = {t:.6g} the species keep widening one another's bounds. Give `bounds`."
            )
        for k in self._checked:
            self._check_taken(k, state)
        return JointReady(species, self.operator, self.version)

    def split(self, ready: JointReady) -> list[JointReady]:
        """Collective. `ready` with the transport alone, and with the sources alone."""
        halves = []
        for parts in zip(*(system.split() for system in self.systems), strict=True):
            species = [
                one._replace(operator=part) for one, part in zip(ready.species, parts, strict=True)
            ]
            halves.append(JointReady(species, JointOperator(parts), ready.version))
        return halves

    def _links(self) -> Iterator[tuple[int, Companion, System]]:
        """Each system's number with each of its companions, and the system of that."""
        for k, problem in enumerate(self.problems):
            for companion in problem.companions:
                yield k, companion, self.systems[companion.species]

    def _share_gradients(self, state: States) -> None:
        """Collective. Hand new values to the stand-ins whose gradients count."""
        for k, companion, other in self._links():
            if companion.varies:
                values = other.solution(state[companion.species]).owned
                if companion.copy(values):
                    self.systems[k].notice(Changes([companion.function]), state.t)

    def share_ranges(self, t: float) -> bool:
        """Collective. Tell each system the others' bounds and ranges; say whether any were new."""
        changed: dict[int, list[Companion]] = {}
        for k, companion, other in self._links():
            reach = other.valid_range
            if not self.problems[k].companions.nonlinear:
                # Only the bounds follow it then, and those never narrow.
                reach |= companion.reach
            if (other.bounds, reach) != (companion.bounds, companion.reach):
                companion.follow(other.bounds, reach)
                changed.setdefault(k, []).append(companion)
        for k, companions in changed.items():
            self.systems[k].notice(Changes(one.function for one in companions), t)
            try:
                self._check(k, [one.reach for one in self.problems[k].companions], t)
                self._checked.pop(k, None)
            except InputError:
                # The ranges have slack, which may never be used. Until they change, u is watched.
                self._checked[k] = [EMPTY for _ in self.problems[k].companions]
        return bool(changed)

    def _check(self, k: int, ranges: list[Limits], t: float, own: Limits | None = None) -> None:
        """Collective. Check one system's coefficients, with its companions in these ranges."""
        problem = self.problems[k]
        functions = problem.companions.functions
        levels = (own or self.systems[k].valid_range).samples()
        for _ in problem.companions.corners(functions, ranges):
            problem.check_values(levels, t, Changes(functions))

    def _check_taken(self, k: int, state: States) -> None:
        """Collective. The same at the values that the species really take."""

        def taken(j: int) -> Limits:
            system = self.systems[j]
            u = system.solution(state[j]).owned
            return system.bounds.clip((self.cells.min(u), self.cells.max(u)))

        ranges = [taken(one.species) for one in self.problems[k].companions]
        if not all(map(Limits.holds, self._checked[k], ranges)):
            self._check(k, ranges, state.t, taken(k))
            self._checked[k] = list(map(Limits.__or__, self._checked[k], ranges))

    def review(self, state: States, bare_step: Callable[[], Fields]) -> None:
        """Collective. See `BoundsPolicy.review`."""
        for k, system in enumerate(self.systems):
            system.review(state[k], lambda k=k: bare_step()[k].owned)  # type: ignore[misc]
