"""The C of the limiter's kernels."""

from ..c_text import c_files
from ..element import Element
from ..errors import one_of
from ..operators.c_source import c_source

#: The cells in one iteration of the `par_loop`: a multiple of every vector width.
PACKET = 8
#: Steps towards the nearest bounded polynomial. Thirty gave no smaller errors than three.
_NEAREST_STEPS = 3


def checked_bounds_at(bounds_at: object) -> str:
    return one_of("bounds_at", bounds_at, ("test_set", "nodes", "everywhere"))


def limiter_source(
    element: Element, bounds_at: str, lobatto_points: int, centred: bool, nearest: bool
) -> str:
    """The C source of the kernels `limit` and `survey`.

    `centred` says that γ is 0 in every cell. With `nearest`, the limiter moves towards the nearest
    bounded polynomial before it scales.
    """
    settings: dict[str, object] = {
        "PACKET": PACKET,
        "CENTRED": int(centred),
        "HOLDS_NODES": int(bounds_at != "test_set"),
        "NEAREST_STEPS": _NEAREST_STEPS if nearest else 0,
    }
    declarations = element.limiter_source(bounds_at, lobatto_points, centred)
    declarations += c_files(__package__, "nearest.h")
    return c_source(element, settings, declarations, __package__, "limiter.c")
