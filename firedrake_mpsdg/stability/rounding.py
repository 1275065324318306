"""Steps come from a coarse grid, so that rounding and the partition seldom affect the choice."""

import math

#: Shifts the edges of the grid away from round numbers, on which simple problems tend to land.
_OFFSET = 0.37


def on_grid(step: float, per_octave: int) -> float:
    """A step just below this one, from a grid with so many in each factor of two."""
    if step in (0, math.inf):
        return step
    place = math.floor(per_octave * math.log2(step) + _OFFSET)
    return 2 ** ((place - 0.5) / per_octave)
