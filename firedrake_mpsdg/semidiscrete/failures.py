"""The ways in which an attempt can fail. Each is raised on every rank."""

from collections.abc import Sequence

from ..errors import InputError, StepError
from ..problem.limits import Limits
from ..problem.problem import ConvectionDiffusionProblem


class Rejected(Exception):
    """An attempt failed in a way that a shorter one may not. Users never see this."""


class NotFinite(Rejected):
    """A stage gave NaN or infinity."""


class Outgrown(Rejected):
    """A stage of one `species` reached `extent`, beyond the range that the step was made for."""

    def __init__(self, extent: Limits, species: int = 0) -> None:
        super().__init__("u left the range that the step was made for")
        self.extent = extent
        self.species = species


class Unsuited(Exception):
    """One scheme cannot go on, though another may. Users see it if they chose that scheme."""


class Refused(Unsuited, InputError):
    """The scheme does not suit the problem."""


class Stuck(Unsuited, StepError):
    """No step of the scheme is short enough."""


def not_finite(
    suspects: Sequence[tuple[ConvectionDiffusionProblem, Limits]], t: float
) -> StepError:
    """Collective. The error for a stage that gave NaN or infinity, with each u in its range."""
    try:
        for problem, values in suspects:
            problem.check_values(values.samples(), t)
    except InputError as error:
        return StepError(f"At t = {t:.6g}: {error}")
    arguments = "u and t" if any(problem.depends_on_time for problem, _ in suspects) else "u"
    return StepError(
        f"The solution became NaN or infinite at t = {t:.6g}. Check that each coefficient is "
        f"finite on the facets too, for all {arguments} that the run reaches, and give `bounds` "
        "that keep u where they are."
    )
