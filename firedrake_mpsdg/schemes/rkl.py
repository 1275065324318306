"""Runge–Kutta–Legendre steps of second order (RKL2), after Meyer, Balsara and Aslam.

With s stages a step is (s² + s − 2) / 4 forward Euler steps long. The stages are not convex
combinations, so the bounds are enforced at the end of the step alone.

The stability region is a thin strip along the real axis. With β1 = 0.16 the DDG operator has
eigenvalues 25° to 45° off that axis, which no number of stages can reach; with β1 = 0 it is
symmetric.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ..errors import warn
from ..mesh.cells import Field
from ..problem.limits import Limits
from ..semidiscrete.balance import close_budget
from ..semidiscrete.norms import rms
from ..semidiscrete.system import System
from ..space.ddg import DDG
from ..stability.limit import Linearised, StabilityLimit
from ..stability.tableaux import TABLEAUX
from ..stepping.controlled import ControlledIntegrator, Rejected, Trial

#: The error estimate needs four stages; rounding grows as the square of their number.
_FEWEST, _MOST = 4, 512
#: The part of the stability interval that is used.
_MARGIN = 0.9
#: The most that the error estimate shows of a unit change in the stiff modes.
_RESPONSE = 4.0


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


def is_symmetric(method: DDG) -> bool:
    """Whether the method's diffusion has a real spectrum."""
    return method.beta1 == 0 and method.correction


def reach(stages: int) -> float:
    """The longest stable step, in forward Euler steps."""
    return (stages**2 + stages - 2) / 4


@functools.lru_cache(maxsize=64)
def recurrence(stages: int) -> Recurrence:
    w = 1 / reach(stages)
    b = [1 / 3, 1 / 3, *((j * j + j - 2) / (2 * j * (j + 1)) for j in range(2, stages + 1))]
    rows = [(0.0, 0.0, 0.0, w / 3)]
    for j in range(2, stages + 1):
        mu, nu = (2 * j - 1) / j * b[j] / b[j - 1], -(j - 1) / j * b[j] / b[j - 2]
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
    middle = max(3, min(stages - 1, round(0.82 * stages)))
    chosen = np.array([max(2, min(middle - 1, round(0.58 * stages))), middle, stages])
    cubic = np.array(b) * w**3 * (k - 2) * (k - 1) * k * (k + 1) * (k + 2) * (k + 3) / 288
    conditions = [times[chosen], times[chosen] ** 2, cubic[chosen]]
    error = np.linalg.solve(conditions, [0, 0, cubic[-1] - 1 / 6])
    return Recurrence(rows, times, weights, dict(zip(chosen.tolist(), error.tolist(), strict=True)))


class RKLIntegrator(ControlledIntegrator):
    fractions = np.linspace(0, 1, 5)
    remedy = "Try scheme='implicit'."

    def __init__(
        self, system: System, dt: float | None, rtol: float | None, atol: float | None
    ) -> None:
        super().__init__(system, "rkl2", dt, rtol, atol)
        self._limit = StabilityLimit(system, TABLEAUX["euler"])
        self._convective: float | None = None
        self._stages = [system.operator.new_state() for _ in range(3)]
        # In forward Euler steps: the longest step known to be stable, and the longest that may be.
        self._most = reach(_MOST)
        self._tried = self._most if is_symmetric(system.method) else 1.0
        self.evaluations = 0

    def _count(self, dt: float) -> int:
        steps = dt / (_MARGIN * self._limit.step)
        return max(_FEWEST, math.ceil((math.sqrt(9 + 16 * steps) - 1) / 2))

    def stable_step(self, wanted: float) -> float:
        limit = self._limit
        if limit.update() or self._convective is None:
            self._convective = None  # so that a refusal is repeated
            self._convective = limit.convective_step("rkl2")
        euler, wanted = _MARGIN * limit.step, min(wanted, self._convective)
        while euler < math.inf and self._tried < min(wanted / euler, self._most):
            if self._grows(4 * self._tried * euler):
                self._most = self._tried
                warn(
                    f"scheme='rkl2' is held to {self._most:g} forward Euler steps at a time, since "
                    "this method's spectrum is not real. Leave `method` out, or give it beta1=0 "
                    "and keep its correction."
                )
            else:
                self._tried *= 2
        return min(euler * self._most, self._convective)

    def longest_step(self) -> float:
        euler, stiffness = _MARGIN * self._limit.step, self.system.stiffness
        if stiffness.nonlinear or stiffness.changes_in_time:
            # The limit from convection grows with the diffusivity, so it is no sure one.
            return euler * self._most
        return min(euler * self._most, self._convective or math.inf)

    def _grows(self, dt: float) -> bool:
        """Whether some mode grows in steps of this size. Trying twice the step brings it out."""
        rates, total = self._limit.rates, self.system.cells.sum
        apply = Linearised(self.system, rates, int(np.argmax(rates.largest.sum(axis=1))))
        rows, y, norm = recurrence(self._count(dt)).rows, apply.start(), 1.0
        for _ in range(20):
            start = before = first = y = y / math.sqrt(total(y @ y) or 1)
            for j, (a, b, c, d) in enumerate(rows):
                change = a * (before - y) + b * (start - y) + c * (first - y) + d * dt * apply(y)
                before, y = y, y + change
                first = first if j else y
            if not (norm := total(y @ y)) < 1e6:
                break
        return not norm <= 1.05

    def attempt(self, out: Field, start: Field, t: float, dt: float) -> Trial:
        system, operator = self.system, self.system.operator
        scheme = recurrence(self._count(dt))
        count = len(scheme.rows)
        found, extents = np.empty((count, len(operator.inflows))), np.empty((count, 2))
        first, *spare = self._stages
        # The last stage lands in `out`.
        turns, estimate = [out, *spare], np.zeros_like(start.owned)
        before = y = start
        watched = not self.given or (system.stiffness.nonlinear and count > _FEWEST)
        for j, (a, b, c, d) in enumerate(scheme.rows):
            new = turns[(count - 1 - j) % 3] if j else first
            others = [(a, before), (b, start), (c, first)] if j else []
            operator.stage(new, y, t + scheme.times[j] * dt, d * dt, others)
            found[j], extents[j], before, y = operator.inflows, operator.extent, y, new
            if j + 1 in scheme.error and watched:
                with np.errstate(all="ignore"):
                    estimate += scheme.error[j + 1] * (y.owned - start.owned)
        self.evaluations += count
        low, high = (system.cells.max(column) for column in extents.T)
        if not max(low, high) < 1e150:
            raise Rejected("a stage is not finite", finite=False)
        inflows = dt * (scheme.weights @ found)
        close_budget(system, start, out, inflows)
        error = self.control.own_error(estimate, _RESPONSE, start.owned) if watched else 0.0
        # A steep front makes a nonlinear spectrum complex, and the limiter would hide the growth.
        if self.given and error:
            change = rms(system, out.owned - start.owned)
            if error > max(0.3 * change, 10 * self.control.tolerance(start.owned)):
                raise Rejected("its error is as large as its change")
        return Trial(inflows, error, Limits(-low, high))

    def memory(self) -> dict[str, Any]:
        return super().memory() | self._limit.memory() | {"reach": [self._tried, self._most]}

    def restore(self, memory: dict[str, Any]) -> None:
        super().restore(memory)
        self._limit.restore(memory)
        self._tried, self._most = map(float, memory["reach"])
