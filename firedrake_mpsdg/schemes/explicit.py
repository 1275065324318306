"""Strong-stability-preserving Runge–Kutta steps, with the bounds enforced after every stage.

Linear convection at a high degree is the exception: there only the result is limited.
"""

from typing import Any

import numpy as np

from ..pointwise.dependencies import is_zero
from ..species.mixture import Mixture
from ..species.ready import JointReady
from ..species.values import Outcome, States
from ..stability.joint import JointLimit
from ..stability.tableaux import TABLEAUX
from .base import Scheme, SchemeOptions, Step

#: The usual measurement of the limit can vouch for a step of up to this part of it.
_SURELY_STABLE = 0.9
#: An inner stage carries a moving peak past its bound by O(dt²). Limiting that costs the order
#: beyond this degree.
_MOST_DEGREE_FOR_STAGES = 2


def _limits_stages(mixture: Mixture) -> bool:
    """A nonlinear problem needs it at any degree, or its shocks go wrong."""
    low = mixture.cells.element.degree <= _MOST_DEGREE_FOR_STAGES
    return low or mixture.nonlinear or all(is_zero(one.flux) for one in mixture.problems)


class Explicit(Scheme):
    """Any of the `TABLEAUX`, which say how stage k is made from the earlier ones."""

    def __init__(self, mixture: Mixture, options: SchemeOptions) -> None:
        super().__init__(mixture, options)
        self.tableau = tableau = TABLEAUX[options.name]
        self.limit = JointLimit(mixture, tableau)
        self._blank = mixture.blank
        # Arithmetic on NumPy's scalars would take a good part of a small problem's step.
        self._times = tableau.fractions.tolist()
        self._reach = tableau.reach.tolist()
        self._limits_stages = _limits_stages(mixture)
        self.fractions = np.unique(tableau.fractions).tolist()
        self._inflows = np.zeros((len(tableau.stages), len(mixture.operator.inflows)))
        # For each stage, the numbers of the states that it or a later one reads.
        self._needed = [
            {k, *(j for _, others in tableau.stages[k:] for j in others if j < k)}
            for k in range(len(tableau.stages))
        ]

    def attempt(self, ready: JointReady, state: States, step: Step) -> Outcome:
        tableau, dt = self.tableau, step.dt
        stages = [state.values]
        ledger = self._blank
        inner = ready if self._limits_stages else ready.unlimited()
        for k, (factor, others) in enumerate(tableau.stages):
            y = stages[k]
            out = ready.spare([stages[j] for j in self._needed[k]])
            mixed = [(weight, stages[j]) for j, weight in others.items()]
            if factor:
                time = step.start + dt * self._times[k]
                final = k + 1 == len(tableau.stages)
                extents, ledger = (ready if final else inner).bounded_stage(
                    out, y, time, factor * dt, mixed, ledger, self._reach[k], final
                )
                self._inflows[k] = ready.operator.inflows
            else:
                # A convex combination of bounded states needs no limiter.
                change = sum(weight * (x.owned - y.owned) for weight, x in mixed)
                out.assign(y.owned + change)
            stages.append(out)
        ledger += ready.ledger(dt * (tableau.weights @ self._inflows))
        return Outcome(ready.state(out, step.end, extents), ledger, 0.0, True)

    def stable_step(self, ready: JointReady, wanted: float) -> float:
        self.limit.update(ready)
        if wanted <= _SURELY_STABLE * (step := self._measured_step()):
            return step
        self.limit.update(ready, precise=True)
        return self._measured_step()

    def _measured_step(self) -> float:
        if self.tableau.takes_convection:
            return self.limit.step
        return min(self.limit.step, self.limit.convective_step(self.name))

    def memory(self) -> dict[str, Any]:
        return self.limit.memory()

    def restore(self, memory: dict[str, Any]) -> None:
        self.limit.restore(memory)
