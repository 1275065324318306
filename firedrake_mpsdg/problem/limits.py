"""A range of values."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import ufl

from .._types import Constant, Expr, UserBounds
from ..errors import InputError, InputTypeError, real

#: Firedrake's kernels are compiled on the promise that no value is infinite.
_HUGE = 1e300


class Limits(NamedTuple):
    """From `low` to `high`. An infinite end is no bound."""

    low: float = -math.inf
    high: float = math.inf

    @property
    def any(self) -> bool:
        """Whether there is a bound on either side."""
        return math.isfinite(self.low) or math.isfinite(self.high)

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def size(self) -> float:
        """The largest absolute value of a finite end, or 0."""
        return max((abs(end) for end in self if math.isfinite(end)), default=0.0)

    def __or__(self, other: tuple[float, float]) -> "Limits":
        return Limits(min(self.low, other[0]), max(self.high, other[1]))

    def holds(self, other: tuple[float, float], tolerance: float = 0.0) -> bool:
        """Whether `other` lies within this range, widened by `tolerance`."""
        return self.low - tolerance <= other[0] and other[1] <= self.high + tolerance

    def clip(self, other: tuple[float, float]) -> "Limits":
        """`other`, with each end moved into this range."""
        low, high = self
        return Limits(min(max(other[0], low), high), min(max(other[1], low), high))

    def closed_by(self, other: tuple[float, float]) -> "Limits":
        """This range, with each missing end taken from `other`."""
        pairs = zip(self, self.clip(other), strict=True)
        return Limits(*(own if math.isfinite(own) else given for own, given in pairs))

    def samples(self) -> np.ndarray:
        """The ends, the middle and the quarters: the values at which coefficients are checked."""
        return np.linspace(self.low, self.high, 5)

    def assign_to(self, constants: Iterable[Constant]) -> None:
        """Put the ends in two `Constant`s, for `clip`."""
        for constant, end in zip(constants, self, strict=False):
            constant.assign(min(max(end, -_HUGE), _HUGE))

    def for_user(self) -> tuple[float | None, float | None]:
        """The pair (lo, hi), with None for an infinite end."""
        low, high = (end if math.isfinite(end) else None for end in self)
        return low, high


#: Holds nothing, so that `EMPTY | other` is `other`.
EMPTY = Limits(math.inf, -math.inf)


def clip(value: Expr, limits: tuple[Constant, Constant]) -> Expr:
    return ufl.min_value(ufl.max_value(value, limits[0]), limits[1])


def bounds_for_each(bounds: Any, count: int) -> list[Limits | None]:
    """The user's one pair, or list of them, for so many species. None stands for the default."""
    pairs = (tuple, list, np.ndarray)
    listed = isinstance(bounds, pairs) and any(
        isinstance(each, pairs) and np.ndim(each) for each in bounds
    )
    # A list of two that holds no pair is itself one.
    defaults = isinstance(bounds, list) and len(bounds) != 2 and all(x is None for x in bounds)
    if not (listed or defaults):
        bounds = [bounds] * count
    if len(bounds) != count:
        raise InputError(
            f"bounds has {len(bounds)} entries for {count} species. Give one pair for all, or one "
            "for each."
        )
    return [None if each is None else checked_bounds(each) for each in bounds]


def checked_bounds(bounds: UserBounds | None) -> Limits:
    """The user's (lo, hi), or no bounds for None."""
    if bounds is None:
        return Limits()
    try:
        low, high = bounds
    except (TypeError, ValueError, NotImplementedError):
        raise InputTypeError(
            f"bounds is {bounds!r}; give (lo, hi), with None for no bound."
        ) from None
    limits = Limits(
        -math.inf if low is None else real("The lower bound", low, finite=False),
        math.inf if high is None else real("The upper bound", high, finite=False),
    )
    if not limits.width >= 0:
        raise InputError(f"The bounds {tuple(limits)} are reversed. Give (lo, hi) with lo ≤ hi.")
    return limits
