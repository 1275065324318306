"""The smallest penalty that a cell needs, from its own trace inequality.

Let G(u) be what a cell's polynomial adds to the factor of [u] in the bilinear form. Since
|G [u]| ≤ G²/4σ + σ [u]², no mode can grow if each cell's share σ = b δ/h of the penalty satisfies

    Σ_faces ∫ G² h / 4δ ≤ b ∫ A ∇u·∇u   for all its u,   δ = n·A n.

With a nearly singular A that turns within the cell, some u has almost no energy there and b is
huge. Such modes do not fit together from cell to cell, so the mesh needs no such penalty. For them
the inequality is relaxed, by adding to the energy the cell's mean diffusion along each of its
edges, scaled to the size of A at each point. Stability is then searched for, not assured.
"""

from collections.abc import Callable

import numpy as np

from ..element import Element
from ..pointwise.symbols import Symbol
from .largest_ratio import LargestRatio

#: Each cell's share of β0 is at least this.
LEAST_SHARE = 1.0
#: Beyond this many times the element's least β0, a cell in which a condition in A changes takes one
#: material.
MOST_SHARE_IF_CUT = 2.0
#: A cell that is this many times as long as wide, or lies at an interface, is exposed: its
#: neighbours hold its modes too loosely for the relaxed inequality.
THIN = 30.0
#: It takes its exact share up to this many times the `growth`.
MOST_SHARE_IF_EXPOSED = 128.0
#: Beyond this many times the `growth`, a cell's inequality is taken to have no solution.
MOST_SHARE = 1024.0
#: A Dirichlet wall's penalty is this many shares, over the cell's width.
WALL_SHARES = 6.0
#: A cell takes this many times the share that it needs, so that no mode is on the edge of growing.
_MARGIN = 1.05
#: The relaxed inequality has twice the energy or more, and so is given a wider margin.
_RELAXED_MARGIN = 3.0
#: The exact inequality is used unless it asks for more than this many times as much.
_WORTH = 2.5
#: Shares are rounded up to multiples of one over this. A power of two keeps them exact.
_GRID = 16
#: A floor lies this part below the share that it stands for, so that rounding cannot lift it past.
_ROUNDING = 1e-9
#: A cell takes all of β1 up to the first of these distortions, and the least from the second on.
_DISTORTIONS = (0.15, 0.4)
_LEAST_BETA1_FACTOR = 0.4


def growth(element: Element) -> float:
    """How much more penalty the element needs than quadratics, for which the caps were found."""
    return max(element.degree / 2, 1.0) ** 2


def needed_shares(
    ratio: LargestRatio,
    traces: np.ndarray,
    energy: np.ndarray,
    extra: Callable[[np.ndarray], np.ndarray],
    floor: float,
) -> np.ndarray:
    """The share [2, cell] that assures stability, and the one to take. None is below `floor`.

    `extra` gives, for a mask of cells, the energy that the relaxed inequality adds.
    """
    # Where A is not valid, the value checks see to it that u does not go.
    exact = np.fmax(ratio(traces, energy), floor)
    taken = exact.copy()
    high = exact > _WORTH * floor
    if high.any():
        relaxed = np.fmax(ratio(_RELAXED_MARGIN * traces[high], energy[high] + extra(high)), floor)
        taken[high] = np.where(exact[high] > _WORTH * relaxed, relaxed, exact[high])
    return np.array([exact, taken])


def lowest_of_interest(beta0: float | None) -> float:
    """A share below which the exact value changes nothing."""
    return min(LEAST_SHARE / _MARGIN, np.inf if beta0 is None else beta0 / 2) * (1 - _ROUNDING)


def default_share(element: Element, smallest: np.ndarray) -> np.ndarray:
    """Add a margin, and round up so that equal cells and other partitions get equal values."""
    rounded = np.ceil(_GRID * _MARGIN * smallest) / _GRID
    return np.clip(rounded, LEAST_SHARE, MOST_SHARE * growth(element))


def beta1_factor(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """How much of β1 a cell takes, from the range of the volume element over its corners.

    In a cell that is far from a parallelogram, second derivatives grow as the cube of the inverse
    Jacobian. The full β1 would then need a penalty up to ten times larger, and a step as much
    smaller. No theorem needs it there, and the order does not.
    """
    distortion = (high - low) / (high + low)
    return np.interp(distortion, _DISTORTIONS, [1.0, _LEAST_BETA1_FACTOR])


def cells_passed(element: Element, inverse: np.ndarray, outward: np.ndarray) -> list[Symbol]:
    """What β1 is divided by, if it exceeds 1, from `Map.INVERSE` and `Map.OUTWARD` on a face.

    Where one width along the normal passes several cells sideways, the second derivative along it
    is mostly one along the face, and as many times larger than the cell can control.
    """
    slopes, shares = element.slopes
    return [shares @ abs(slopes @ (inverse @ outward)) / (outward @ outward) - 1]
