"""Gradual underflow, for a u so small that flushing to zero would lose mass.

Loading a kernel that was built with -ffast-math, as Firedrake's are, makes the processor flush
numbers below 2e-308 to zero. That is faster, so it is undone only where it matters.
"""

import contextlib
import ctypes
from collections.abc import Iterator

from .. import _firedrake
from .._types import Comm

#: Below this size of u, the rounding of a small cell's mass is among the numbers that are flushed.
TINY = 1e-270

_SOURCE = """
#include <fenv.h>
static fenv_t saved;
static int depth;
void enter(void) { if (!depth++) fegetenv(&saved), fesetenv(FE_DFL_ENV); }
void leave(void) { if (!--depth) fesetenv(&saved); }
"""


class Underflow:
    """Switches gradual underflow on for the length of a `with` block. Making one is collective."""

    def __init__(self, comm: Comm) -> None:
        self._library: ctypes.CDLL = _firedrake.load_library(_SOURCE, comm)

    @contextlib.contextmanager
    def gradual(self) -> Iterator[None]:
        self._library.enter()
        try:
            yield
        finally:
            self._library.leave()
