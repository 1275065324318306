"""The user's choices about time stepping, and the scheme and controller that they call for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, one_of, real
from ..schemes.base import SchemeOptions, Tolerance
from ..schemes.explicit import Explicit
from ..schemes.registry import SCHEMES
from ..schemes.rkl import RKL2
from ..schemes.solver_options import check_solver_choices
from ..semidiscrete.system import USUAL_SLACK
from ..space.ddg import DDG
from ..species.mixture import Mixture
from .auto import FIRST, Auto
from .choice import Choice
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
    name : str
        That of the scheme, or of the one that a default run starts with.
    automatic : bool
        Whether the scheme is chosen, and may change.
    explicit : bool
        Whether the user has asked for steps that stability sets, which a theorem may cover.
    slack : float
        What each `System` should be made with.
    """

    def __init__(
        self,
        name: str | None,
        dt: float | None,
        prove: bool,
        rtol: float | None,
        atol: float | None,
        solver_parameters: Mapping[str, Any] | None,
        options_prefix: str | None,
    ) -> None:
        self.name = FIRST if name is None else one_of("scheme", name, ["auto", *SCHEMES])
        self.dt = None if dt is None else real("dt", dt, positive=True)
        self.prove = prove
        if prove and self.name == "auto":
            self.name = FIRST
        self.automatic = self.name == "auto" or (name is None and not (self.dt or prove))
        self._family = SCHEMES.get(self.name, RKL2)
        self.explicit = not self.automatic and issubclass(self._family, Explicit)
        self.slack = _TIGHT_SLACK if self.explicit and self.dt else USUAL_SLACK
        self.for_scheme = SchemeOptions(self.name, solver_parameters, options_prefix)
        self._tolerance_given = rtol is not None or atol is not None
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
        if self._tolerance_given:
            self._check_tolerance()
        solves = self.automatic or self._family.solves_equations
        if (solver_parameters or options_prefix) and not solves:
            raise InputError(
                f"scheme={self.name!r} solves no equations, so solver_parameters and "
                "options_prefix would do nothing. Leave them out, or use scheme='implicit'."
            )

    def _check_tolerance(self) -> None:
        if self.explicit:
            raise InputError(
                f"scheme={self.name!r} takes its step from stability, so rtol and atol would do "
                "nothing. Leave them out, or use scheme='implicit' or 'rkl2'."
            )
        if self.dt and not self.automatic:
            raise InputError(
                "dt fixes the step, and rtol and atol choose it. Give one or the other."
            )
        if np.all(self._tolerance.rtol < _LEAST_RTOL) and not self._tolerance.atol:
            raise InputError(
                f"rtol is {self._tolerance.rtol:g}, which rounding puts out of reach. Give at "
                f"least {_LEAST_RTOL:g}, or an atol."
            )

    def suited(self, method: DDG) -> DDG:
        """The spatial method to start with, if the user asks for this one."""
        return self._family.suited(method)

    def make(self, mixture: Mixture) -> Choice:
        """Collective."""
        if self.automatic:
            tolerance = self._tolerance if self._tolerance_given else None
            return Auto(mixture, self.for_scheme, tolerance, sparing=self.name != "auto")
        scheme = self._family(mixture, self.for_scheme)
        if isinstance(scheme, Explicit):
            return Choice(scheme, ByStability(mixture, scheme, self.dt, self.prove))
        if self.dt:
            return Choice(scheme, InPieces(mixture, scheme, self.dt))
        return Choice(scheme, ByError(mixture, scheme, self._tolerance))
