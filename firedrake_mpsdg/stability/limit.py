"""The stability limit of an explicit scheme on a system, kept current at little cost."""

from typing import Any

import firedrake as fd
import numpy as np

from ..element import cube
from ..errors import InputError, warn
from ..events import logged
from ..mesh.cells import Field
from ..pointwise.sampler import Sampler
from ..schemes.jacobian import HUGE_PROBE
from ..semidiscrete import norms
from ..semidiscrete.stiffness import CONVECTION, REACTION, Rates
from ..semidiscrete.system import System
from . import spectrum
from .tableaux import TABLEAUX, Tableau

#: The probe of a nonlinear problem, against the range of u: well above rounding, yet linear.
_PROBE = 1e-6
#: The probe where u and the data are zero, and give no size. Floats lose digits just below it.
_LEAST_PROBE = 1e-306


class Linearised:
    """The bare operator's Jacobian at one of `rates.cases`, on vectors scaled by √mass."""

    def __init__(self, system: System, rates: Rates, case: int) -> None:
        state, time = rates.cases[case]
        self._operator, self._time, self._cells = system.operator, time, system.cells
        self._root = np.sqrt(abs(system.mass.weights.owned)).ravel()
        self._in, self._out = system.operator.new_state(), system.operator.new_state()
        self._state, self._size = 0.0, HUGE_PROBE
        self._offset: Any = 0.0
        if system.stiffness.nonlinear:
            # Just inside the bounds, where clipping hides no derivative.
            states = system.states
            self._state = state + 1e-5 * (sum(states) / 2 - state) * 2
            on_peak = state in system.space.kirchhoff.peaks
            # The probe must stay on a peak, which lies inside the bounds already.
            self._state = state if on_peak else self._state
            self._root = np.maximum(self._root, 1e-3 * self._cells.max(self._root))
            self._in.owned[:] = self._state
            self._offset = self._evaluate().copy()
            # The response must also stand out from the rounding of the sources and the walls,
            # which move u by about this much in a step.
            driven = norms.largest(system, self._offset) / (rates.largest[case].sum() or np.inf)
            width = max(states.width, 1e-4 * states.size, 1e-4 * driven)
            self._size = max(_PROBE * width, _LEAST_PROBE)
            if on_peak:
                self._size = min(self._size, system.space.kirchhoff.peak_width / 4)

    def _evaluate(self) -> np.ndarray:
        self._operator.stage(self._out, self._in, self._time, 1.0, keep=0.0)
        return self._out.owned.ravel()

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        values = np.divide(vector, self._root, out=self._in.owned.ravel())
        top = self._cells.max([values.max(initial=0), -values.min(initial=0)]) or 1
        values /= top
        values *= self._size
        values += self._state
        result = self._evaluate() - self._offset
        result /= self._size
        result *= top * self._root
        return result

    def start(self) -> np.ndarray:
        """Noise that depends on the position of each node alone, and so not on the partition."""
        cells = self._cells
        sampler = Sampler(cells, [fd.SpatialCoordinate(cells.mesh)], cube.NODES)
        centres = cells.shapes.centres(np.arange(cells.count))
        low, high = (np.array([end(x) for x in centres.T]) for end in (cells.min, cells.max))
        scale = np.sqrt([2e9, 3e9, 5e9])[: cells.dim] / np.where(high > low, high - low, 1)
        phases = [
            np.tensordot(scale, x - low[:, None, None], 1)
            for _, (x,) in sampler.chunks(cells.volumes())
        ]
        phase = np.concatenate(phases).ravel()
        return np.sin(phase + 3e2 * np.sin(phase / 7))


class StabilityLimit:
    """Measures the limit by a Krylov method, and scales it while the local rates keep in step.

    For a nonlinear problem it is the limit at the stiffest constant state in `system.states`.

    Attributes
    ----------
    step : float
        The largest stable step.
    rates : Rates
        The local rates behind it.
    reference : array [owned cell]
        The local rates when the limit was last measured.
    measured : array
        That limit, and each process's part of the rates then. Empty before the first measurement.
    """

    def __init__(self, system: System, tableau: Tableau) -> None:
        self._system, self._tableau, self._cells = system, tableau, system.cells
        self.step, self._version = np.inf, -1
        self.reference, self.measured = np.zeros(system.cells.count), np.empty(0)
        self._penalty_checked = False

    def update(self, precise: bool = False) -> bool:
        """Collective. Follow the system; say whether anything was done."""
        system = self._system
        if self._version == system.version and not precise:
            return False
        self.rates = rates = system.stiffness.rates(system.states, system.times)
        worst, largest = rates.cells.max(axis=0), rates.largest.max(axis=0)
        if not largest.any():
            self.step = np.inf
        else:
            mix = largest / largest.sum()
            if precise or not self._keeps_pattern(worst, mix):
                self._measure(rates, mix, precise)
            self.step = self.measured[0] / self._growth(worst)
            if not (system.space.penalty.assured or self._penalty_checked):
                self._check_penalty(rates)
        self.rates = rates._replace(cells=np.empty(0))
        self._version = system.version
        return True

    def convective_step(self, scheme: str) -> float:
        """Collective. The limit for a scheme that is stable on none of the imaginary axis."""
        step = self._system.stiffness.convective_step(self.rates.cases)
        if step < 0.05 / self.rates.largest.max(initial=1e-300):
            raise InputError(
                f"scheme={scheme!r} is unstable where convection dominates diffusion, as it does "
                "here. Use 'ssprk33' or 'implicit'."
            )
        return step

    def memory(self) -> dict[str, Any]:
        """What a restart needs."""
        reference = Field(self._cells, 1)
        reference.owned[:, 0] = self.reference
        return {"measured": self.measured.tolist(), "reference": reference}

    def restore(self, memory: dict[str, Any]) -> None:
        """Take back what `memory` gave."""
        self.reference = memory["reference"].owned[:, 0].copy()
        self.measured = np.array(memory["measured"])

    def _growth(self, worst: np.ndarray) -> float:
        """The largest factor by which a cell that matters is stiffer than it was."""
        floor = self._cells.max(self.reference) / 4
        return self._cells.max(worst / np.maximum(self.reference, floor))

    def _keeps_pattern(self, worst: np.ndarray, mix: np.ndarray) -> bool:
        if not len(self.measured) or abs(mix - self.measured[1:]).max() > 0.05:
            return False
        overall = self._cells.max(worst) / self._cells.max(self.reference)
        return self._growth(worst) < 1.1 * overall

    def _stiffest(self, rates: Rates) -> list[int]:
        """For each process that matters, the case in which it is fastest."""
        largest = rates.largest.max(axis=0)
        fastest = np.argmax(rates.largest >= (1 - 1e-9) * largest, axis=0)
        return sorted(set(fastest[largest > 0.1 * largest.max()].tolist()))

    @logged("MPSStability")
    def _measure(self, rates: Rates, mix: np.ndarray, precise: bool) -> None:
        chosen, steps = self._stiffest(rates), []
        for case in chosen:
            jacobian = Linearised(self._system, rates, case)
            tolerance = 5e-4 if precise else 5e-3
            step = spectrum.stable_step(
                jacobian, jacobian.start(), self._cells.sum, self._tableau, tolerance
            )
            if np.isnan(step):
                raise self._system.not_finite(rates.cases[case][1])
            # A growing or a nilpotent operator shows no limit, but its modes still need resolving.
            steps.append(min(step, 4 * len(self._tableau.stages) / rates.largest[case].sum()))
        self.reference = rates.cells[chosen].max(axis=0)
        self.measured = np.array([min(steps), *mix])

    def _check_penalty(self, rates: Rates) -> None:
        """With a β0 that no trace inequality backs, look for a growing mode."""
        system, tableau = self._system, TABLEAUX["ssprk33"]
        case = int(np.argmax(rates.largest[:, 0]))
        jacobian = Linearised(system, rates, case)
        start, total = jacobian.start(), self._cells.sum
        dt = 0.8 * min(
            spectrum.stable_step(jacobian, start, total, tableau), 4 / rates.largest[case].sum()
        )
        physical = rates.largest[case, CONVECTION] / 4 + 3 * rates.largest[case, REACTION]
        grows = spectrum.growth_rate(jacobian, start, total, dt, tableau) > physical + 1e-4 / dt
        beta0, enough = system.method.beta0, system.space.penalty.enough
        cause = f"beta0 = {beta0:g} is" if beta0 else "The automatic penalty is"
        remedy = (
            # Half a percent more, so that rounding to three digits leaves enough.
            f"Leave beta0 out, or give at least {1.005 * enough:.3g}."
            if beta0
            else "Use better shaped cells, or a little isotropic diffusion."
        )
        if not beta0 and system.method.variant != "conormal":
            remedy = "Use variant='conormal', better shaped cells, or a little isotropic diffusion."
        # Against a Dirichlet value, a constant state of a nonlinear problem may truly grow.
        if grows and not (system.stiffness.nonlinear and system.problem.bcs):
            raise InputError(
                f"{cause} too small for this mesh and tensor: the scheme has a growing mode, which "
                f"the limiter would turn into a bounded, wrong answer. {remedy}"
            )
        self._penalty_checked = True
        if system.space.penalty.short:
            warn(
                f"{cause} less than what assures stability on this mesh and tensor. A short search "
                f"{'suggests a' if grows else 'found no fast'} growing mode. {remedy}"
            )
