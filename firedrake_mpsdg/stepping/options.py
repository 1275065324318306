"""The user's choices about time stepping, and the scheme and controller that they call for."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError, one_of, real
from ..schemes.base import Scheme, SchemeOptions, Tolerance
from ..schemes.explicit import Explicit
from ..schemes.registry import SCHEMES
from ..schemes.solver_options import check_solver_choices
from ..semidiscrete.system import USUAL_SLACK, System
from .controllers.base import TimeController
from .controllers.by_error import ByError
from .controllers.by_stability import ByStability
from .controllers.in_pieces import InPieces
from .controllers.long_steps import DEFAULT_RTOL

#: A given explicit step is checked for the whole valid range, so that must be nearly u's own.
_TIGHT_SLACK = 0.01
#: Rounding in a step puts a smaller relative tolerance out of reach.
_LEAST_RTOL = 1e-12


def checked_tolerance(name: str, value: float) -> float:
    if (number := real(name, value)) < 0:
        raise InputError(f"{name} is {number:g}; give a tolerance of zero or more.")
    return number


class TimeOptions:
    """`MPSStepper` describes the arguments. They are checked before any work is done.

    Attributes
    ----------
    family : type
        The class of the scheme.
    explicit : bool
        Whether stability sets the step, and a theorem may cover it.
    slack : float
        What the `System` should be made with.
    """

    def __init__(
        self,
        name: str,
        dt: float | None,
        prove: bool,
        rtol: float | None,
        atol: float | None,
        solver_parameters: Mapping[str, Any] | None,
        options_prefix: str | None,
    ) -> None:
        self.name = one_of("scheme", name, SCHEMES)
        self.family = SCHEMES[name]
        self.explicit = issubclass(self.family, Explicit)
        self.dt = None if dt is None else real("dt", dt, positive=True)
        self.prove = prove
        self.slack = _TIGHT_SLACK if self.explicit and self.dt else USUAL_SLACK
        self.for_scheme = SchemeOptions(name, solver_parameters, options_prefix)
        self._tolerance = Tolerance(
            DEFAULT_RTOL if rtol is None else checked_tolerance("rtol", rtol),
            0.0 if atol is None else checked_tolerance("atol", atol),
        )
        check_solver_choices(solver_parameters, options_prefix)
        if prove and not self.explicit:
            raise InputError(
                f"No theorem covers scheme={name!r}, whose bounds rest on the repair of cell "
                "means. Leave prove out, or use an SSP scheme such as 'ssprk33'."
            )
        if rtol is not None or atol is not None:
            self._check_tolerance()
        if (solver_parameters or options_prefix) and not self.family.solves_equations:
            raise InputError(
                f"scheme={name!r} solves no equations, so solver_parameters and options_prefix "
                "would do nothing. Leave them out, or use scheme='implicit'."
            )

    def _check_tolerance(self) -> None:
        if self.explicit:
            raise InputError(
                f"scheme={self.name!r} takes its step from stability, so rtol and atol would do "
                "nothing. Leave them out, or use scheme='implicit' or 'rkl2'."
            )
        if self.dt:
            raise InputError(
                "dt fixes the step, and rtol and atol choose it. Give one or the other."
            )
        if self._tolerance.rtol < _LEAST_RTOL and not self._tolerance.atol:
            raise InputError(
                f"rtol is {self._tolerance.rtol:g}, which rounding puts out of reach. Give at "
                f"least {_LEAST_RTOL:g}, or an atol."
            )

    def make(self, system: System) -> tuple[Scheme, TimeController]:
        """Collective."""
        scheme = self.family(system, self.for_scheme)
        if isinstance(scheme, Explicit):
            return scheme, ByStability(system, scheme, self.dt, self.prove)
        if self.dt:
            return scheme, InPieces(system, scheme, self.dt)
        return scheme, ByError(system, scheme, self._tolerance)
