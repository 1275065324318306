"""The time schemes by name."""

from dataclasses import dataclass, replace
from typing import Any

from ..errors import InputError, one_of, real
from ..schemes.explicit import ExplicitIntegrator
from ..schemes.implicit import ImplicitIntegrator
from ..schemes.rkl import RKLIntegrator
from ..schemes.solver_options import check_solver_choices
from ..semidiscrete.system import System
from ..space.ddg import DDG, DEFAULT_METHOD
from ..stability.tableaux import TABLEAUX
from .integrator import Integrator

#: The schemes whose step is not bound to the explicit limit.
_LONG = ("implicit", "rkl2")


def checked_tolerance(name: str, value: Any) -> float:
    if (number := real(name, value)) < 0:
        raise InputError(f"{name} is {number:g}; give a tolerance of zero or more.")
    return number


@dataclass
class Scheme:
    """The user's choices about time stepping, checked before any work is done."""

    name: str
    dt: float | None = None
    prove: bool = False
    rtol: float | None = None
    atol: float | None = None
    solver_parameters: dict[str, Any] | None = None
    options_prefix: str | None = None

    def __post_init__(self) -> None:
        one_of("scheme", self.name, [*TABLEAUX, *_LONG])
        self.dt = None if self.dt is None else real("dt", self.dt, positive=True)
        self.rtol = None if self.rtol is None else checked_tolerance("rtol", self.rtol)
        self.atol = None if self.atol is None else checked_tolerance("atol", self.atol)
        check_solver_choices(self.solver_parameters, self.options_prefix)
        if self.prove and self.name in _LONG:
            raise InputError(
                f"No theorem covers scheme={self.name!r}, whose bounds rest on the repair of cell "
                "means. Leave prove out, or use an SSP scheme such as 'ssprk33'."
            )
        if self.rtol is not None or self.atol is not None:
            self._check_tolerances()
        if self.name != "implicit" and (self.solver_parameters or self.options_prefix):
            raise InputError(
                f"scheme={self.name!r} solves no equations, so solver_parameters and "
                "options_prefix would do nothing. Leave them out, or use scheme='implicit'."
            )

    def _check_tolerances(self) -> None:
        if self.name not in _LONG:
            raise InputError(
                f"scheme={self.name!r} takes its step from stability, so rtol and atol would do "
                "nothing. Leave them out, or use scheme='implicit' or 'rkl2'."
            )
        if self.dt:
            raise InputError(
                "dt fixes the step, and rtol and atol choose it. Give one or the other."
            )
        if self.rtol is not None and self.rtol < 1e-12 and not self.atol:
            raise InputError(
                f"rtol is {self.rtol:g}, which rounding puts out of reach. Give at least 1e-12, "
                "or an atol."
            )

    def suited(self, method: DDG) -> DDG:
        """The spatial method to run. RKL2 needs a real spectrum, and β1 makes it complex."""
        chosen = method.beta0 is not None or method.beta1 != DEFAULT_METHOD.beta1
        return replace(method, beta1=0.0) if self.name == "rkl2" and not chosen else method

    def integrator(self, system: System) -> Integrator:
        if self.name == "implicit":
            solver = self.solver_parameters, self.options_prefix
            return ImplicitIntegrator(system, self.dt, self.rtol, self.atol, *solver)
        if self.name == "rkl2":
            return RKLIntegrator(system, self.dt, self.rtol, self.atol)
        return ExplicitIntegrator(system, self.name, self.dt, self.prove)
