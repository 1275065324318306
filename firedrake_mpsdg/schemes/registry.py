"""The time schemes, by the names that users give."""

from ..stability.tableaux import TABLEAUX
from .base import Scheme
from .explicit import Explicit
from .implicit import Implicit
from .rkl import RKL2

SCHEMES: dict[str, type[Scheme]] = {
    **dict.fromkeys(TABLEAUX, Explicit),
    "implicit": Implicit,
    "rkl2": RKL2,
}
