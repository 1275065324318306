"""The nearest level that a problem drives u no further than: the tightest bound."""

import math

from numpy.typing import ArrayLike

from .push import Push, Strongest

#: Where the push does not weaken, each try goes this many times as far as the last.
_STRIDE = 4.0
#: With that stride, these reach 1e24 times the size of the data.
_MOST_TRIES = 40
#: A level is found to this many digits, so that an inlet's 0.3 comes out as 0.3.
_DIGITS = 12
#: Enough to get those digits of a level that is 1e-24 of the first bracket.
_MOST_HALVINGS = 120
#: After a step of this part of the level, Newton's method has all those digits.
_NEWTON_EXACT = 1e-7
#: Newton's step overshoots by about its square over the level. It is cut by so many times that.
_SHORT = 2.0
#: The tolerance grows with the level. If it has gained this part of the push, the push is not gone.
_MASKED = 1e-3


def tightest_level(push: Push, start: float, sign: int, size: float, times: ArrayLike) -> float:
    """Collective. The first level from `start` up (sign 1) or down (−1) that is a bound.

    The result is infinite if none is found. `size` is the size of the data.
    """
    first = found = push.strongest(start, sign, times)
    if not first.drives:
        return start

    def look(level: float) -> Strongest:
        return push.strongest(level, sign, times)

    # Newton's method, on the point with the strongest push.
    level = start
    stride = size or 1.0
    for _ in range(_MOST_TRIES):
        pushing = found
        distance = found.distance
        if distance == math.inf and not push.linear:
            distance = stride
            stride *= _STRIDE
        driven = level
        level = driven + sign * max(distance, math.ulp(driven))
        if sign * driven < 0 < sign * level:
            # Zero is a bound of most problems, and rounding must not pass over it.
            level = 0.0
        if not math.isfinite(level):
            break
        found = look(level)
        if not found.drives:
            break
    if found.drives or found.tolerance - first.tolerance > _MASKED * first.excess:
        return sign * math.inf

    # On a rate that is not linear, the last step may have gone too far.
    accuracy = 10.0 ** -(_DIGITS + 1)
    trusted = True
    for _ in range(0 if push.linear else _MOST_HALVINGS):
        gap = abs(level - driven)
        if gap <= accuracy * abs(level):
            break
        ahead = min(pushing.distance, gap)
        exact = trusted and pushing.distance <= min(_NEWTON_EXACT * abs(level), gap)
        if not trusted or ahead == 0:
            ahead = gap / 2
        elif not exact:
            # Only a level that is driven has a Newton step, so this stops short of the root.
            ahead *= 1 - _SHORT * ahead / max(abs(level), 2 * _SHORT * ahead)
        middle = driven + sign * ahead
        between = look(middle)
        if between.drives:
            trusted = not trusted or between.distance < pushing.distance / 4
            driven = middle
            pushing = between
        else:
            trusted = False
            level = middle
            found = between
            if exact:
                break
    if pushing.distance <= _NEWTON_EXACT * abs(level):
        # Halving has found where the push comes within the tolerance. It vanishes a little beyond.
        level = sign * max(sign * level, sign * driven + pushing.distance)
    rounded = 0.0 if abs(level) <= accuracy * abs(start) else float(f"{level:.{_DIGITS}g}")
    if rounded != level and sign * (rounded - start) >= 0 and look(rounded).excess <= 0:
        return rounded
    return level if found.excess <= 0 else sign * math.inf
