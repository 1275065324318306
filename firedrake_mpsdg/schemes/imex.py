"""Steps that take the sources implicitly and the transport explicitly, by the scheme ARS(4,4,3).

It is the third-order one of Ascher, Ruuth and Spiteri (doi:10.1016/S0168-9274(97)00056-1). Its
result is its last stage, so a fast reaction ends each step in equilibrium. A source acts within a
cell, so the solves need no global matrix.
"""

import math
from typing import Any

import numpy as np

from ..semidiscrete.failures import NotFinite, Refused
from ..species.balance import close_budget
from ..species.mixture import Mixture
from ..species.ready import JointReady
from ..species.values import Outcome, States
from ..stability.joint import JointLimit
from ..stability.tableaux import TABLEAUX
from .base import SchemeOptions, Step
from .implicit import Implicit

DIAGONAL = 1 / 2
TIMES = np.array([0, 1 / 2, 2 / 3, 1 / 2, 1])
#: Row i gives stage i + 1: from the transport at stages 0 to 3, and the sources at 1 to 4.
TRANSPORT = np.array(
    [
        [1 / 2, 0, 0, 0],
        [11 / 18, 1 / 18, 0, 0],
        [5 / 6, -5 / 6, 1 / 2, 0],
        [1 / 4, 7 / 4, 3 / 4, -7 / 4],
    ]
)
SOURCES = np.array(
    [
        [1 / 2, 0, 0, 0],
        [1 / 6, 1 / 2, 0, 0],
        [-1 / 2, 1 / 2, 1 / 2, 0],
        [3 / 2, -3 / 2, 1 / 2, 1 / 2],
    ]
)
#: The sources' weights less those of the midpoint rule at stage 1, which is off by dt³ u‴ / 12 in a
#: linear problem. The factor brings that to the dt³ u‴ / 40 of the implicit scheme.
_ERROR_WEIGHTS = (SOURCES[-1] - [1, 0, 0, 0]) * 12 / 40
#: The explicit part is stable to 0.85 of SSP(3,3)'s limit, which is measured to within a tenth.
OF_LIMIT = 0.85 * 0.9


class IMEX(Implicit):
    """The transport is at most at its stability limit, so only the sources' error is estimated."""

    fractions = sorted(set(TIMES))
    local = True

    def __init__(self, mixture: Mixture, options: SchemeOptions) -> None:
        super().__init__(mixture, options, cheap=True)
        self._limit = JointLimit(mixture, TABLEAUX["ssprk33"], reacting=False)

    def stable_step(self, ready: JointReady, wanted: float) -> float:
        if any(part.space.moving_features for part in ready.operator.parts):
            raise Refused("A narrow source that moves cannot be split from the transport.")
        self._limit.update(self._mixture.split(ready)[0])
        return self.longest_step()

    def longest_step(self) -> float:
        return OF_LIMIT * self._limit.step

    def attempt(self, ready: JointReady, state: States, step: Step) -> Outcome:
        transport, sources = self._mixture.split(ready)
        solver, base, dt = self.solver, self._base, step.dt
        u = state.values.owned
        # Each is dt times a slope.
        carried = np.zeros((len(TRANSPORT), *u.shape))
        made = np.zeros_like(carried)
        inflows = np.zeros_like(solver.inflows)
        defects = np.zeros(u.shape[:2])
        out = ready.spare()
        out.assign(u)
        for i, time in enumerate(step.start + dt * TIMES[:-1]):
            transport.operator.stage(base, out, time, dt, keep=0.0)
            self.stages += 1
            if ready.operator.cells.any(transport.operator.extents[:, 1] == math.inf):
                raise NotFinite("the residual is not finite")
            carried[i] = base.owned
            inflows += dt * TRANSPORT[-1, i] * transport.operator.inflows
            if not i:
                tolerance = self._newton_tolerance(ready, step.tolerance, u, carried[0])
            base.assign(
                u + np.tensordot(TRANSPORT[i], carried, 1) + np.tensordot(SOURCES[i], made, 1)
            )
            solver.solve(
                sources, out, base, step.start + dt * TIMES[i + 1], DIAGONAL * dt, tolerance
            )
            made[i] = (out.owned - base.owned) / DIAGONAL
            inflows += dt * SOURCES[-1, i] * solver.inflows
            defects += SOURCES[-1, i] / DIAGONAL * solver.defects
        drains = DIAGONAL * dt * solver.jacobian.drains
        close_budget(ready, state.values, out, inflows, defects, drains)
        error = self._mixture.rms(solver.damped(np.tensordot(_ERROR_WEIGHTS, made, 1)))
        return ready.bare_attempt(out, step.end, inflows, error)

    def memory(self) -> dict[str, Any]:
        return super().memory() | {"limit": self._limit.memory()}

    def restore(self, memory: dict[str, Any]) -> None:
        super().restore(memory)
        self._limit.restore(memory["limit"])
