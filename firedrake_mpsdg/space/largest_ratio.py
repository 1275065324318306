"""The largest ratio of two quadratic forms in each of many cells, by `largest_ratio.c`."""

import ctypes

import numpy as np

from .. import _firedrake
from .._types import Comm
from ..c_text import c_files, c_macros
from ..pointwise.instructions import aligned

#: Cells that are taken at once. Several vectors' worth hide the time that a division takes.
_LANES = 16
_SETTINGS = {
    "LANES": _LANES,
    # This part of a cell's energy is added to each mode, so that a singular matrix has a factor.
    "LEAST_ENERGY": 1e-10,
    # They leave an error of 1e-12 of the sum of the ratios, far below the grid of the shares.
    "HALVINGS": 40,
    # A row with a smaller square needs no reflection, and dividing by it might overflow.
    "TINY": 1e-290,
}


class LargestRatio:
    """Collective to make."""

    def __init__(self, comm: Comm) -> None:
        source = c_macros(_SETTINGS) + c_files(__package__, "largest_ratio.c")
        self._function = _firedrake.load_library(source, comm).largest_ratios
        self._function.argtypes = [ctypes.c_int64, ctypes.c_int, *[ctypes.c_void_p] * 4]

    def __call__(self, traces: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """The least b with traces ≤ b energy, for matrices [cell, node, node].

        Both vanish on constants. Modes with next to no energy are left out. The result is NaN if
        the energy is indefinite.
        """
        count, nodes, _ = traces.shape
        arrays = [np.ascontiguousarray(matrices, dtype=float) for matrices in (traces, energy)]
        arrays += [aligned(2, nodes, nodes, _LANES), np.empty(count)]
        self._function(count, nodes - 1, *[array.ctypes.data for array in arrays])
        return arrays[-1]
