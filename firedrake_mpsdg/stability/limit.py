"""The stability limit of an explicit scheme on a system, kept current at little cost."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..events import logged
from ..mesh.cells import Field
from ..semidiscrete.ready import Ready
from ..semidiscrete.stiffness import CONVECTION, DIFFUSION, Rates
from ..semidiscrete.system import System
from ..space.ddg import is_symmetric
from . import spectrum
from .linearised import Linearised
from .penalty_check import check_penalty
from .tableaux import Tableau

#: The accuracy of a measurement: within an automatic step's margin, or enough to judge a given one.
_USUAL = 5e-3
_PRECISE = 5e-4
#: The last measurement is scaled, not repeated, while no process's share of the rates changes by
#: more than the first, and no cell stiffens by more than the second times the stiffest.
_SAME_MIX = 0.05
_SAME_PATTERN = 1.1
#: A cell with less than this part of the largest rate does not set the limit.
_STIFF_CELL = 0.25
#: Nor does a process with less than this part.
_STIFF_PROCESS = 0.1
#: A growing or a nilpotent operator shows no limit, but its modes still need resolving. So no stage
#: spans more than this many of the local rates' rough steps.
_LONGEST_STAGE = 4
#: If convection allows less than this part of that rough step, the scheme is of no use.
_USELESS = 0.05
#: With less than this part of the rate of diffusion, convection leaves the outer spectrum real.
_SLIGHT_CONVECTION = 0.02
#: With fewer unknowns a measurement takes some milliseconds, and the general search is used.
_MANY_UNKNOWNS = 20_000


class StabilityLimit:
    """Measures the limit by a Krylov method, and scales it while the local rates keep in step.

    For a nonlinear problem it is the limit at the stiffest constant state in the valid range.

    Attributes
    ----------
    step : float
        The largest stable step.
    rates : Rates
        The local rates behind it.
    """

    def __init__(self, system: System, tableau: Tableau, reacting: bool = True) -> None:
        """Without `reacting`, it is for an operator that leaves the source out."""
        self._reacting = reacting
        self._system = system
        self._cells = system.cells
        self._tableau = tableau
        self._large = self._cells.sum(self._cells.count) * self._cells.nodes >= _MANY_UNKNOWNS
        self.step = np.inf
        self._version = -1
        self._penalty_checked = False
        # At the last measurement: the limit, each process's share of the rates, each cell's rate.
        self._measured_step = np.inf
        self._measured_mix = np.empty(0)
        self._measured_rates = np.zeros(system.cells.count)

    def update(self, ready: Ready, precise: bool = False) -> bool:
        """Collective. Follow the system; say whether anything was done."""
        if self._version == ready.version and not precise:
            return False
        rates = self._system.stiffness.rates(ready.valid_range, ready.times, self._reacting)
        worst = rates.cells.max(axis=0)
        largest = rates.largest.max(axis=0)
        chosen = _stiffest_cases(rates)
        in_chosen = rates.cells[chosen].max(axis=0, initial=0)
        # The rates of each cell in each case take as much memory as several states.
        rates = rates._replace(cells=np.empty(0))
        if not largest.any():
            self.step = np.inf
        else:
            mix = largest / largest.sum()
            if precise or not self._keeps_pattern(worst, mix):
                self._measure(ready, rates, chosen, _PRECISE if precise else _USUAL)
                self._measured_rates = in_chosen
                self._measured_mix = mix
            self.step = self._measured_step / self._growth(worst)
            if not (self._system.space.penalty.assured or self._penalty_checked):
                check_penalty(ready, rates)
                self._penalty_checked = True
        self.rates = rates
        self._version = ready.version
        return True

    def forget(self) -> None:
        """Measure anew at the next update: the operator has changed where the rates do not show."""
        self._measured_mix = np.empty(0)
        self._version = -1

    def convective_step(self, scheme: str) -> float:
        """Collective. The limit for a scheme that is stable on none of the imaginary axis."""
        step = self._system.stiffness.convective_step(self.rates.cases)
        if step < np.inf and step * self.rates.largest.max() < _USELESS:
            raise InputError(
                f"scheme={scheme!r} is unstable where convection dominates diffusion, as it does "
                "here. Use 'ssprk33' or 'implicit'."
            )
        return step

    def memory(self) -> dict[str, Any]:
        """What a restart needs."""
        mix = self._measured_mix.tolist()
        return {
            "measured": [self._measured_step, *mix] if mix else [],
            "reference": Field.of(self._cells, self._measured_rates),
        }

    def restore(self, memory: dict[str, Any]) -> None:
        """Take back what `memory` gave."""
        self._measured_step, *mix = memory["measured"] or [np.inf]
        self._measured_mix = np.array(mix)
        self._measured_rates = memory["reference"].owned[:, 0].copy()

    def _growth(self, worst: np.ndarray) -> float:
        """The largest factor by which a cell that matters is stiffer than it was."""
        floor = _STIFF_CELL * self._cells.max(self._measured_rates)
        return self._cells.max(worst / np.maximum(self._measured_rates, floor))

    def _keeps_pattern(self, worst: np.ndarray, mix: np.ndarray) -> bool:
        if not len(self._measured_mix) or abs(mix - self._measured_mix).max() > _SAME_MIX:
            return False
        overall = self._cells.max(worst) / self._cells.max(self._measured_rates)
        return self._growth(worst) < _SAME_PATTERN * overall

    @logged("MPSStability")
    def _measure(self, ready: Ready, rates: Rates, chosen: list[int], tolerance: float) -> None:
        system = self._system
        # With a tensor and β1, the modes that set the limit are often complex.
        real = is_symmetric(system.method) or not system.problem.diffusivity.ufl_shape
        steps = []
        for case in chosen:
            jacobian = Linearised(ready, rates, case)
            search = jacobian, jacobian.start, self._cells.sum, self._tableau, tolerance
            local = rates.largest[case]
            slight = local[CONVECTION] <= _SLIGHT_CONVECTION * local[DIFFUSION]
            quick = self._large and real and slight
            step = (quick and spectrum.step_if_real(*search)) or spectrum.stable_step(*search)
            if np.isnan(step):
                raise ready.not_finite(rates.cases[case][1])
            resolving = _LONGEST_STAGE * len(self._tableau.stages) / rates.largest[case].sum()
            steps.append(min(step, resolving))
            del jacobian, search
        self._measured_step = min(steps)


def _stiffest_cases(rates: Rates) -> list[int]:
    """For each process that matters, the first case in which it is fastest, to rounding."""
    largest = rates.largest.max(axis=0)
    fastest = np.argmax(rates.largest >= (1 - 1e-9) * largest, axis=0)
    return sorted(set(fastest[largest > _STIFF_PROCESS * largest.max()].tolist()))
