"""High-order, conservative, bound-preserving convection–diffusion for Firedrake."""

from importlib.util import find_spec as _find_spec

if _find_spec("firedrake") is None:
    raise ModuleNotFoundError(
        "firedrake_mpsdg needs Firedrake, which pip cannot install on its own. Activate the "
        "environment that has it, or get it as https://www.firedrakeproject.org/install.html says. "
        "In a checkout of this project, `scripts/with-firedrake python` builds it for you on "
        "Debian or Ubuntu, and docker/Dockerfile starts from its official image.",
        name="firedrake",
    )

from . import _support  # noqa: F401  (checks Firedrake before any module relies on it)
from .bounds.mesh_transfer import transfer
from .bounds.scaling_limiter import ScalingLimiter
from .errors import MPSError, MPSWarning
from .fokker_planck import FokkerPlanckProblem
from .problem.conditions import Dirichlet, Neumann, Outflow, Robin
from .problem.problem import ConvectionDiffusionProblem
from .run.checkpoint import Checkpoint
from .run.convergence import ConvergenceTable
from .space.ddg import DDG
from .space.discretisation import ddg_form
from .stepper import MPSStepper

__all__ = [
    "DDG",
    "Checkpoint",
    "ConvectionDiffusionProblem",
    "ConvergenceTable",
    "Dirichlet",
    "FokkerPlanckProblem",
    "MPSError",
    "MPSStepper",
    "MPSWarning",
    "Neumann",
    "Outflow",
    "Robin",
    "ScalingLimiter",
    "ddg_form",
    "transfer",
]
