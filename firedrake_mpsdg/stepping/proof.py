"""Whether a theorem covers a run."""

from ..method.ddg import DDG
from ..method.tableaux import Tableau
from ..problem.limits import Limits
from ..problem.problem import ConvectionDiffusionProblem
from .system import System


def provable_method(
    problem: ConvectionDiffusionProblem, method: DDG, bounds: Limits | None, bounds_at: str
) -> DDG:
    """Collective. `method`, with the parameters that it leaves open chosen for a theorem."""
    raise NotImplementedError("the theorems' conditions are not checked")


class Proof:
    """The largest step with which a theorem keeps every mean within bounds.

    Attributes
    ----------
    largest_step : float
        Zero if no theorem applies.
    """

    def __init__(self, system: System, tableau: Tableau, required: bool) -> None:
        self.largest_step = 0.0

    def update(self) -> bool:
        """Collective. Follow the system; say whether anything changed."""
        return False

    def why_not(self, dt: float) -> str | None:
        """None if a theorem covers a step of this size."""
        return "the theorems' conditions are not checked"
