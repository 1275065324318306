"""Strong-stability-preserving Runge–Kutta steps, with the bounds enforced after every stage.

Linear convection at a high degree is the exception: there only the result is limited.
"""

from typing import Any

import numpy as np

from ..bounds.ledger import BLANK, Ledger
from ..pointwise.dependencies import is_zero
from ..semidiscrete.ready import Ready
from ..semidiscrete.state import Attempt, State
from ..semidiscrete.system import System
from ..stability.limit import StabilityLimit
from ..stability.tableaux import TABLEAUX
from .base import Scheme, SchemeOptions, Step
from .jacobian import is_nonlinear

#: The usual measurement of the limit can vouch for a step of up to this part of it.
_SURELY_STABLE = 0.9
#: An inner stage carries a moving peak past its bound by O(dt²). Limiting that costs the order
#: beyond this degree.
_MOST_DEGREE_FOR_STAGES = 2


def _limits_stages(system: System) -> bool:
    """A nonlinear problem needs it at any degree, or its shocks go wrong."""
    low = system.cells.element.degree <= _MOST_DEGREE_FOR_STAGES
    return low or is_zero(system.problem.flux) or is_nonlinear(system)


class Explicit(Scheme):
    """Any of the `TABLEAUX`, which say how stage k is made from the earlier ones."""

    def __init__(self, system: System, options: SchemeOptions) -> None:
        super().__init__(system, options)
        self.tableau = tableau = TABLEAUX[options.name]
        self.limit = StabilityLimit(system, tableau)
        self._limits_stages = _limits_stages(system)
        self.fractions = np.unique(tableau.fractions).tolist()
        self._inflows = np.zeros((len(tableau.stages), len(system.operator.inflows)))
        # For each stage, the numbers of the states that it or a later one reads.
        self._needed = [
            {k, *(j for _, others in tableau.stages[k:] for j in others if j < k)}
            for k in range(len(tableau.stages))
        ]

    def attempt(self, ready: Ready, state: State, step: Step) -> Attempt:
        tableau, dt = self.tableau, step.dt
        stages = [state.values]
        ledger = BLANK
        inner = ready if self._limits_stages else ready._replace(limit=False)
        for k, (factor, others) in enumerate(tableau.stages):
            y = stages[k]
            out = ready.pool.spare([stages[j] for j in self._needed[k]])
            mixed = [(weight, stages[j]) for j, weight in others.items()]
            if factor:
                time = step.start + dt * tableau.fractions[k]
                final = k + 1 == len(tableau.stages)
                extent, ledger = (ready if final else inner).bounded_stage(
                    out, y, time, factor * dt, mixed, ledger, tableau.reach[k], final
                )
                self._inflows[k] = ready.operator.inflows
            else:
                # A convex combination of bounded states needs no limiter.
                change = sum(weight * (x.owned - y.owned) for weight, x in mixed)
                np.add(y.owned, change, out=out.owned)
            stages.append(out)
        ledger += Ledger(dt * (tableau.weights @ self._inflows))
        return Attempt(ready.pool.state(out, step.end, extent), ledger, 0.0, True)

    def stable_step(self, ready: Ready, wanted: float) -> float:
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
