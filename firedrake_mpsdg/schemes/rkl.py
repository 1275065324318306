"""Runge–Kutta–Legendre steps of second order (RKL2), after Meyer, Balsara and Aslam.

With s stages a step is (s² + s − 2) / 4 forward Euler steps long. The stages are not convex
combinations, so the bounds are enforced at the end of the step alone.

The stability region is a thin strip along the real axis. With β1 = 0.16 the DDG operator has
eigenvalues 25° to 45° off that axis, which no number of stages can reach; with β1 = 0 it is
symmetric.
"""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, warn
from ..problem.limits import Limits
from ..semidiscrete.failures import NotFinite, Refused
from ..semidiscrete.ready import Ready
from ..semidiscrete.stiffness import Rates
from ..space.ddg import DDG, DEFAULT_METHOD, is_symmetric
from ..species.balance import close_budget
from ..species.mixture import Mixture
from ..species.ready import JointReady
from ..species.values import Outcome, States
from ..stability.joint import JointLimit
from ..stability.linearised import Linearised
from ..stability.tableaux import TABLEAUX, Tableau
from .base import Scheme, SchemeOptions, Step

#: The estimated error of a step is dt³ u‴ over this.
ERROR_DIVISOR = 15.0
#: The error estimate needs so many stages.
_FEWEST = 4
#: Rounding grows as the square of their number, and with so many it nears 1e-10.
_MOST = 512
#: The part of the stability interval that is used. The limit is measured to about a percent.
_MARGIN = 0.9
#: The error estimate reads the stages at these parts of their number, near thirds of the time.
_EARLY = 0.58
_LATE = 0.82
#: A stage beyond this has blown up, and its square would overflow.
_BLOWN_UP = 1e150
#: A search for growth takes so many steps, unless the squared norm at once grows by the second.
#: It has found some if the last step raises that by the third, which a transient no longer does.
_TRIAL_STEPS = 20
_SURE_GROWTH = 1e6
_GROWTH = 1.05


class Recurrence(NamedTuple):
    """Stage j + 1 is y + a (stage j − 1 − y) + b (stage 0 − y) + c (stage 1 − y) + d dt L(y).

    Attributes
    ----------
    rows
        (a, b, c, d) for each y = stage j.
    times, weights : array
        The time of each stage as a part of the step, and the part of its dt L that reaches the end.
    error
        {j: w} such that Σ w (stage j − stage 0) estimates the local error.
    """

    rows: list[tuple[float, float, float, float]]
    times: np.ndarray
    weights: np.ndarray
    error: dict[int, float]


def euler_step(limit: JointLimit) -> float:
    """The part of forward Euler's stable step that is used, from the limit of any tableau."""
    return _MARGIN * _of_limit(limit.tableau) * limit.step


@functools.cache
def _of_limit(tableau: Tableau) -> float:
    """Forward Euler is stable to −2 on the real axis."""
    return 2 / float(tableau.stable_radius(np.array([-1.0]))[0])


def stage_count(euler_steps: float) -> int:
    """The fewest stages that `reach` so far."""
    return max(_FEWEST, math.ceil((math.sqrt(9 + 16 * euler_steps) - 1) / 2))


def reach(stages: int) -> float:
    """The longest stable step, in forward Euler steps."""
    return (stages**2 + stages - 2) / 4


#: The longest step, in forward Euler steps.
LONGEST = reach(_MOST)


@functools.lru_cache(maxsize=64)
def recurrence(stages: int) -> Recurrence:
    """The coefficients of doi:10.1016/j.jcp.2013.08.021, rewritten as increments."""
    w = 1 / reach(stages)
    b = [1 / 3, 1 / 3, *((j * j + j - 2) / (2 * j * (j + 1)) for j in range(2, stages + 1))]
    rows = [(0.0, 0.0, 0.0, w / 3)]
    for j in range(2, stages + 1):
        mu = (2 * j - 1) / j * b[j] / b[j - 1]
        nu = -(j - 1) / j * b[j] / b[j - 2]
        # The term in L(stage 0) is written with stage 1, which saves keeping that slope.
        first = -3 * (1 - b[j - 1]) * mu
        rows.append((nu, 1 - mu - nu - first, first, mu * w))
    reaches = np.zeros(stages + 1)
    reaches[-1] = 1
    for j in range(stages - 1, 0, -1):
        earlier, start, first, _ = rows[j]
        reaches[[j, j - 1]] += np.array([1 - earlier - start - first, earlier]) * reaches[j + 1]
        reaches[1] += first * reaches[j + 1]
    weights = reaches[1:] * [row[3] for row in rows]
    k = np.arange(stages + 1.0)
    times = np.append([0, w / 3], w * (k * k + k - 2)[2:] / 4)
    # Stages from the second on are of second order, so their third divided difference goes as dt³.
    # It is scaled to the true error of a linear problem, and stays bounded on stiff modes.
    middle = max(3, min(stages - 1, round(_LATE * stages)))
    chosen = np.array([max(2, min(middle - 1, round(_EARLY * stages))), middle, stages])
    cubic = np.array(b) * w**3 * (k - 2) * (k - 1) * k * (k + 1) * (k + 2) * (k + 3) / 288
    conditions = [times[chosen], times[chosen] ** 2, cubic[chosen]]
    error = np.linalg.solve(conditions, [0, 0, cubic[-1] - 1 / 6])
    return Recurrence(rows, times, weights, dict(zip(chosen.tolist(), error.tolist(), strict=True)))


class RKL2(Scheme):
    fractions = (0.0, 0.25, 0.5, 0.75, 1.0)
    stiff_response = 4.0
    errors_add_up = True

    def __init__(
        self, mixture: Mixture, options: SchemeOptions, limit: JointLimit | None = None
    ) -> None:
        """`limit` is one that is measured anyway, for another scheme."""
        super().__init__(mixture, options)
        self._mixture = mixture
        self._nonlinear = any(system.stiffness.nonlinear for system in mixture.systems)
        self._limit = limit or JointLimit(mixture, TABLEAUX["euler"])
        self._stages = [mixture.operator.new_state() for _ in range(3)]
        # The limit from convection, and the version of the system for which it was found.
        self._convective_step = math.inf
        self._version = -1
        # In forward Euler steps: the longest step that may be stable, and the longest known to be.
        self._most = LONGEST
        self._tried = self._most if is_symmetric(mixture.systems[0].method) else 1.0

    @staticmethod
    def suited(method: DDG) -> DDG:
        """β1 makes the spectrum complex, so it is dropped unless the user has chosen the flux."""
        chosen = method.beta0 is not None or method.beta1 != DEFAULT_METHOD.beta1
        return method if chosen else replace(method, beta1=0.0)

    def _recurrence(self, dt: float) -> Recurrence:
        return recurrence(stage_count(dt / euler_step(self._limit)))

    def stable_step(self, ready: JointReady, wanted: float) -> float:
        self._limit.update(ready)
        if self._version != ready.version:
            try:
                self._convective_step = self._limit.convective_step(self.name)
            except InputError as error:
                raise Refused(*error.args) from None
            self._version = ready.version
        euler = euler_step(self._limit)
        wanted = min(wanted, self._convective_step)
        while euler < math.inf and self._tried < min(wanted / euler, self._most):
            # Slow growth at the doubled step shows clearly at twice that.
            each = zip(ready.species, self._limit.parts, strict=True)
            if any(self._grows(one, part.rates, 4 * self._tried * euler) for one, part in each):
                self._most = self._tried
                warn(
                    f"scheme='rkl2' is held to {self._most:g} forward Euler steps at a time, since "
                    "this method's spectrum is not real. Leave `method` out, or give it beta1=0 "
                    "and keep its correction."
                )
            else:
                self._tried *= 2
        return min(euler * self._most, self._convective_step)

    def longest_step(self) -> float:
        longest = euler_step(self._limit) * self._most
        if self._nonlinear or self._mixture.changes_in_time:
            # The limit from convection grows with the diffusivity, so it is no sure one.
            return longest
        return min(longest, self._convective_step)

    def _grows(self, ready: Ready, rates: Rates, dt: float) -> bool:
        """Collective. Whether some mode grows in steps of this size."""
        total = ready.operator.cells.sum
        apply = Linearised(ready, rates, int(np.argmax(rates.largest.sum(axis=1))))
        y = apply.start()
        for _ in range(_TRIAL_STEPS):
            start = before = first = y = y / math.sqrt(total(y @ y) or 1)
            for j, (a, b, c, d) in enumerate(self._recurrence(dt).rows):
                change = a * (before - y) + b * (start - y) + c * (first - y) + d * dt * apply(y)
                before, y = y, y + change
                first = first if j else y
            if not (square := total(y @ y)) < _SURE_GROWTH:
                break
        return not square <= _GROWTH

    def attempt(self, ready: JointReady, state: States, step: Step) -> Outcome:
        operator, start, dt = ready.operator, state.values, step.dt
        rows, times, weights, error_weights = self._recurrence(dt)
        count = len(rows)
        self.stages += count
        # A steep front makes a nonlinear spectrum complex, and the limiter would hide the growth.
        # So there even a given step comes with an estimate.
        estimated = bool(step.tolerance) or (self._nonlinear and count > _FEWEST)
        estimate = np.zeros(start.owned.shape)
        inflows = np.empty((count, len(operator.inflows)))
        extents = np.empty((count, len(start), 2))
        out = ready.spare()
        # The first stage is kept. The others take turns, in such a way that the last is `out`.
        first, *spare = self._stages
        turns = [out, *spare]
        before = y = start
        for j, (a, b, c, d) in enumerate(rows):
            new = turns[(count - 1 - j) % len(turns)] if j else first
            others = [(a, before), (b, start), (c, first)] if j else []
            operator.stage(new, y, step.start + times[j] * dt, d * dt, others)
            inflows[j] = operator.inflows
            extents[j] = operator.extents
            before, y = y, new
            if estimated and j + 1 in error_weights:
                with np.errstate(all="ignore"):
                    estimate += error_weights[j + 1] * (y.owned - start.owned)
        most = operator.cells.max
        reached = [
            Limits(-most(depths), most(heights)) for depths, heights in extents.transpose(1, 2, 0)
        ]
        if not all(max(-low, high) < _BLOWN_UP for low, high in reached):
            raise NotFinite("a stage is not finite")
        gains = dt * (weights @ inflows)
        close_budget(ready, start, out, gains)
        # The step is stable only if every stage stayed in the valid range.
        result = ready.state(out, step.end, reached)
        error = self._mixture.rms(estimate) if estimated else 0.0
        return Outcome(result, ready.ledger(gains), error)

    def memory(self) -> dict[str, Any]:
        return self._limit.memory() | {"reach": [self._tried, self._most]}

    def restore(self, memory: dict[str, Any]) -> None:
        self._limit.restore(memory)
        self._tried, self._most = map(float, memory["reach"])
