"""Picks the operator for a backend."""

from ..errors import one_of
from ..events import logged
from ..pointwise.translate import Unsupported
from ..space.discretisation import Discretisation
from ..space.forms import Forms
from ..space.mass import Mass
from .assembled import AssembledOperator
from .base import Operator
from .tuned.operator import TunedOperator


def checked_backend(backend: object) -> str:
    return one_of("backend", backend, ("auto", "ufl"))


@logged("MPSCompile")
def make_operator(space: Discretisation, mass: Mass, forms: Forms, backend: str) -> Operator:
    """Collective. The fastest operator that `backend` allows and that can take the form."""
    if backend == "auto":
        try:
            return TunedOperator(space, mass, forms)
        except Unsupported:
            pass
    return AssembledOperator(space, mass, forms)
