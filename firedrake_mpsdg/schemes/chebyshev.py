"""Steps of a linear problem that does not depend on t, by a Chebyshev series of the exponential.

With the spectrum of L' in [−λ, 0], the stages y(j + 1) = 2 y(j) − y(j − 1) + 4 L(y(j)) / λ are
Chebyshev's polynomials applied to u. The solution after a time dt is Σ c(j) y(j), where
c(j) = 2 exp(−z) I(j, z) for z = λ dt / 2 (Tal-Ezer, doi:10.1137/0726001). So a step of any length
is exact to a tolerance ε after about √(λ dt ln(1/ε)) stages.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import daxpy
from scipy.special import ive

from ..semidiscrete.failures import NotFinite
from ..species.balance import close_budget
from ..species.mixture import Mixture
from ..species.ready import JointReady
from ..species.values import Outcome, States
from ..stability.joint import JointLimit
from .base import Scheme, SchemeOptions, Step
from .rkl import euler_step

#: Rounding grows a little faster than the number of stages, and with so many it nears 1e-10.
_MOST = 4096
#: ln(1/ε) for a usual tolerance, and for one at which the series has reached rounding.
_USUAL_DIGITS = 14.0
_ALL_DIGITS = 40.0
#: The series ends at this part of the tolerance, which costs a sixth more stages. The tolerance
#: follows the state, and a long step may leave that much smoother.
_OF_TOLERANCE = 0.01
#: Its error is looked at after so many stages, since that costs about two.
_BETWEEN_LOOKS = 8
#: Before it is nearly done, growth is looked for after so many.
_BETWEEN_CHECKS = 128
#: The terms that a series has besides the √ above, which is for large z.
_EXTRA_TERMS = 8
#: A stage that is further from the start than this many times what a stable one can be, has grown.
_UNSTABLE = 1e3


def stage_count(euler_steps: float, digits: float = _USUAL_DIGITS) -> int:
    """The stages for a step of so many forward Euler steps, each of which is 2/λ."""
    return math.ceil(math.sqrt(2 * euler_steps * digits)) + _EXTRA_TERMS


#: The longest step, in forward Euler steps.
LONGEST = _MOST**2 / (2 * _USUAL_DIGITS)


def _series(z: float) -> tuple[np.ndarray, np.ndarray]:
    """c(j) from j = 1, and the further weight with which stage j can stand for all later ones.

    A steady inflow adds j² times as much to stage j as to the first. The further weight allows for
    that, so the mass is exact wherever the series is cut off.
    """
    orders = np.arange(1, stage_count(z, _ALL_DIGITS) + _EXTRA_TERMS)
    weights = 2 * ive(orders, z)
    gains = weights * orders**2
    return weights, (np.cumsum(gains[::-1])[::-1] - gains) / orders**2


class Chebyshev(Scheme):
    """The spectrum must be real. Any other mode shows in the error, and shortens the steps."""

    fractions = (0.0, 1.0)
    stiff_response = 0.0
    exact = True

    def __init__(self, mixture: Mixture, options: SchemeOptions, limit: JointLimit) -> None:
        super().__init__(mixture, options)
        self._mixture = mixture
        self._limit = limit
        # In forward Euler steps. It falls if a mode grows, which only the limiter holds down.
        self._longest = LONGEST
        self._stages = [mixture.operator.new_state() for _ in range(3)]

    def stable_step(self, ready: JointReady, wanted: float) -> float:
        self._limit.update(ready)
        return self.longest_step()

    def longest_step(self) -> float:
        return self._longest * euler_step(self._limit)

    def attempt(self, ready: JointReady, state: States, step: Step) -> Outcome:
        assert step.tolerance
        mixture, operator, start = self._mixture, ready.operator, state.values
        u = start.owned
        # A wider range than the spectrum does no harm, and stays finite if nothing is stiff.
        euler = min(euler_step(self._limit), step.dt)
        z = step.dt / euler
        weights, tails = _series(z)
        out = ready.spare()
        # Σ c(j) (y(j) − u), so that a constant stays exactly constant.
        change = np.zeros(u.shape)
        moved = np.empty_like(change)
        gains = gained = gained_before = np.zeros_like(operator.inflows)
        before = y = start
        for j, weight in enumerate(weights):
            new = self._stages[j % len(self._stages)]
            factor = 2 * euler if j else euler
            operator.stage(new, y, step.start, factor, [(-1.0, before)] if j else [])
            self.stages += 1
            gained, gained_before = 2 * gained - gained_before + factor * operator.inflows, gained
            gains = gains + weight * gained
            before, y = y, new
            with np.errstate(all="ignore"):
                np.subtract(y.owned, u, out=moved)
            if moved.size:
                daxpy(moved.ravel(), change.ravel(), a=weight)
            if not j:
                first_move = mixture.rms(moved)
            due = tails[j] < np.min(step.tolerance.rtol) and j % _BETWEEN_LOOKS == 0
            if due or j % _BETWEEN_CHECKS == 0 or j + 1 == len(weights):
                size = mixture.rms(moved)
                # A stable stage has moved by at most (j + 1)² times the first.
                if not (size <= _UNSTABLE * (j + 1) ** 2 * first_move).all():
                    # The next series must end at half this length.
                    self._longest = min(self._longest, max(j**2 / 4 / (2 * _USUAL_DIGITS), 1.0))
                    raise NotFinite("a stage is not finite")
                out.assign(u + (change + tails[j] * moved))
                error = max(tails[j], np.finfo(float).eps) * size
                reached = step.tolerance.size(mixture, out.owned)
                if due and (error <= _OF_TOLERANCE * step.tolerance.allowed(reached)).all():
                    break
        gains += tails[j] * gained
        close_budget(ready, start, out, gains)
        return ready.bare_attempt(out, step.end, gains, error)

    def memory(self) -> dict[str, Any]:
        return {"longest": self._longest}

    def restore(self, memory: dict[str, Any]) -> None:
        self._longest = memory["longest"]
