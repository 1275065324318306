"""Third-order, conservative, bound-preserving convection–diffusion for Firedrake."""

from .bounds.scaling_limiter import ScalingLimiter
from .errors import MPSError, MPSWarning
from .method.ddg import DDG
from .problem.conditions import Dirichlet, Neumann, Outflow, Robin
from .problem.problem import ConvectionDiffusionProblem
from .space.discretisation import ddg_form
from .stepper import MPSStepper

__all__ = [
    "DDG",
    "ConvectionDiffusionProblem",
    "Dirichlet",
    "MPSError",
    "MPSStepper",
    "MPSWarning",
    "Neumann",
    "Outflow",
    "Robin",
    "ScalingLimiter",
    "ddg_form",
]
