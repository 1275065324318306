"""The time schemes by name."""

from dataclasses import dataclass
from typing import Any

from ..errors import one_of, real
from ..method.tableaux import TABLEAUX
from .explicit import ExplicitIntegrator
from .integrator import Integrator
from .system import System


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
        one_of("scheme", self.name, TABLEAUX)
        self.dt = None if self.dt is None else real("dt", self.dt, positive=True)

    def integrator(self, system: System) -> Integrator:
        return ExplicitIntegrator(system, self.name, self.dt, self.prove)
