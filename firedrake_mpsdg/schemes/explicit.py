"""Strong-stability-preserving Runge–Kutta steps, with the bounds enforced after every stage."""

import math
from typing import Any

import numpy as np

from ..errors import StepError
from ..mesh.cells import Field
from ..problem.limits import Limits
from ..semidiscrete.system import System
from ..stability.tableaux import TABLEAUX
from ..stepping.explicit_step import ExplicitStep
from ..stepping.integrator import Integrator, Step, landing

_ATTEMPTS = 60


class ExplicitIntegrator(Integrator):
    def __init__(self, system: System, name: str, dt: float | None, prove: bool) -> None:
        super().__init__(system)
        self._tableau = tableau = TABLEAUX[name]
        self._size, self._given = ExplicitStep(system, name, dt, prove), dt
        self._spare: list[Field] = []
        self._fractions = np.unique(tableau.fractions)
        self._inflows = np.zeros((len(tableau.stages), len(system.operator.inflows)))
        # The states that must be kept while each stage is made; the first is kept throughout.
        self._kept = [
            {0, k, *(j for _, others in tableau.stages[k:] for j in others if j < k)}
            for k in range(len(tableau.stages))
        ]
        self.dt = dt or math.inf

    def prepare(self, state: Field, t: float) -> None:
        self._resize(t, self.dt if math.isfinite(self.dt) and self.system.version > 1 else 0.0)

    def _resize(self, t: float, window: float) -> None:
        system = self.system
        system.fit((t, t + window / 2, t + window) if window else (t,))
        self._size.update()
        self.dt = self._size.dt
        self.why_not_proven = self._size.proof.why_not(self.dt)

    def step(self, state: Field, t: float, remaining: float, longest: float) -> Step:
        system, enforcer = self.system, self.system.enforcer
        longest = math.inf if self._given else longest
        if system.stiffness.changes_in_time:
            # The step is judged on the coefficients of a window, and may not outgrow it.
            longest = landing(t, self._given or min(1.25 * self.dt, longest), remaining)
        window = longest if system.stiffness.changes_in_time else 0.0
        totals = enforcer.totals.copy()
        for attempt in range(_ATTEMPTS):
            dt = landing(t, min(self.dt, longest), remaining)
            system.begin(t, dt, self._fractions)
            self._resize(t, window)
            if landing(t, min(self.dt, longest), remaining) < dt:
                dt = landing(t, self.dt, remaining)
            result, extent = self._stages(state, t, dt)
            if result is not None:
                system.extent = extent
                inflows = dt * (self._tableau.weights @ self._inflows)
                return Step(result, dt, inflows, self._size.proof.why_not(dt))
            # The state outgrew the range for which the step was chosen.
            enforcer.totals[:] = totals
            now = system.states
            reach = Limits(now.low - now.width, now.high + now.width)
            leap = not self._given and not reach.holds(system.bounds.clip(extent))
            if leap and (now.width > 1e-6 * now.size or attempt):
                longest, extent = dt / 2, reach.clip(extent)
            system.extent = system.extent | extent
        raise StepError(
            f"At t = {t:.6g}, u grows too fast for any step to follow it. The solution may blow up."
        )

    def _stages(self, start: Field, t: float, dt: float) -> tuple[Field | None, Limits]:
        """The new state and its hull; or None and the hull of a stage that outgrew `states`."""
        system, tableau, states = self.system, self._tableau, [start]
        operator, enforcer = system.operator, system.enforcer
        if start not in self._spare:
            self._spare.append(start)
        for k, (factor, others) in enumerate(tableau.stages):
            out = self._free([states[j] for j in self._kept[k]])
            time = t + dt * tableau.fractions[k]
            mixed = [(weight, states[j]) for j, weight in others.items()]
            if factor:
                if system.limit:
                    operator.screen = enforcer.screen(final=k + 1 == len(tableau.stages))
                operator.stage(out, states[k], time, factor * dt, mixed)
                self._inflows[k] = operator.inflows
                if system.limit:
                    extent = enforcer.after_stage(out, operator, tableau.reach[k])
                else:
                    extent = enforcer.extent(operator)
                if extent.high == math.inf:
                    raise system.not_finite(time)
                if not system.covers(extent):
                    return None, extent
            else:
                y = states[k].owned
                np.add(y, sum(weight * (x.owned - y) for weight, x in mixed), out=out.owned)
            states.append(out)
        return out, extent

    def _free(self, busy: list[Field]) -> Field:
        for field in self._spare:
            if field not in busy:
                return field
        self._spare.append(self.system.operator.new_state())
        return self._spare[-1]

    def memory(self) -> dict[str, Any]:
        return {"dt": self.dt} | self._size.limit.memory()

    def restore(self, memory: dict[str, Any]) -> None:
        self._size.limit.restore(memory)
        self.dt = self._given or memory["dt"]
