"""Interval arithmetic: bounds on a formula over a whole range, which no sampling can give.

Rounding is not directed, so an enclosure holds to rounding. What is undefined becomes NaN.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special


@dataclass(frozen=True, eq=False)
class Interval(np.lib.mixins.NDArrayOperatorsMixin):
    """Arrays of lower and upper ends, on which operators and NumPy's functions act."""

    low: Any
    high: Any

    @classmethod
    def of(cls, value: Any) -> "Interval":
        return value if isinstance(value, cls) else cls(value, value)

    @property
    def size(self) -> Any:
        """The largest absolute value."""
        return np.maximum(abs(self.low), abs(self.high))

    def map(self, monotone: Callable[[Any], Any]) -> "Interval":
        """Apply a function that never decreases, or one that only rearranges."""
        low = monotone(self.low)
        return Interval(low, low if self.high is self.low else monotone(self.high))

    def linear(self, apply: Callable[[Any, Any], Any], factors: np.ndarray) -> "Interval":
        """Enclose `apply(values, factors)`, which sums products of the two."""
        if self.high is self.low:
            return Interval.of(apply(self.low, factors))
        middle = apply((self.low + self.high) / 2, factors)
        radius = apply((self.high - self.low) / 2, abs(factors))
        return Interval(middle - radius, middle + radius)

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any) -> "Interval":  # type: ignore[override]
        if function is np.multiply and operands[0] is operands[1]:
            return _absolute(self).map(np.square)
        parts = [Interval.of(operand) for operand in operands]
        if function in _RISING:
            return Interval(function(*[p.low for p in parts]), function(*[p.high for p in parts]))
        return _RULES[function](*parts) if function in _RULES else Interval(np.nan, np.nan)

    def __array_function__(self, function: object, types: Any, operands: Any, keywords: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        test, yes, no = map(Interval.of, operands)

        def pick(a: Any, b: Any, either: np.ufunc) -> Any:
            return np.where(test.low > 0, a, np.where(test.high == 0, b, either(a, b)))

        return Interval(pick(yes.low, no.low, np.minimum), pick(yes.high, no.high, np.maximum))


def _spanning(*values: Any) -> Interval:
    return Interval(functools.reduce(np.minimum, values), functools.reduce(np.maximum, values))


def _at_corners(function: np.ufunc, a: Interval, b: Interval) -> Interval:
    ends = [(x.low,) if x.high is x.low else (x.low, x.high) for x in (a, b)]
    return _spanning(*[function(x, y) for x in ends[0] for y in ends[1]])


def _undefined(where: np.ndarray, a: Interval) -> Interval:
    return a.map(lambda end: np.where(where, np.nan, end))


def _absolute(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), a.size)


def _divide(a: Interval, b: Interval) -> Interval:
    return _undefined((b.low <= 0) & (b.high >= 0), _at_corners(np.divide, a, b))


def _power(a: Interval, b: Interval) -> Interval:
    """A power is monotone in each operand, except that the base may pass through zero."""
    through = np.where((a.low < 0) & (a.high > 0), 0.0, a.low)
    corners = _at_corners(np.power, a, b)
    inner = np.power(through, b.low)
    spread = _spanning(corners.low, corners.high, inner)
    return _undefined((a.low < 0) & ((b.low < b.high) | ((a.high >= 0) & (b.low < 0))), spread)


def _passes(a: Interval, point: float, period: float) -> np.ndarray:
    """Whether the interval holds `point` plus some multiple of `period`."""
    return np.floor((a.high - point) / period) >= np.ceil((a.low - point) / period)


def _wave(function: np.ufunc, crest: float, a: Interval) -> Interval:
    """Enclose a sine or a cosine, which is 1 at `crest`."""
    ends = _spanning(function(a.low), function(a.high))
    return Interval(
        np.where(_passes(a, crest + np.pi, 2 * np.pi), -1.0, ends.low),
        np.where(_passes(a, crest, 2 * np.pi), 1.0, ends.high),
    )


def _angle(y: Interval, x: Interval) -> Interval:
    """Over a box it is largest and least at corners, unless the box meets the cut or the origin."""
    ends = _at_corners(np.arctan2, y, x)
    cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    return Interval(np.where(cut, -np.pi, ends.low), np.where(cut, np.pi, ends.high))


def _truth(surely: np.ndarray, surely_not: np.ndarray) -> Interval:
    """Enclose a comparison, which gives 1 or 0. If neither is sure, that is [0, 1]."""
    return Interval(1.0 * surely, 1.0 - surely_not)


def _equal(a: Interval, b: Interval) -> Interval:
    return _truth((a.low >= b.high) & (a.high <= b.low), (a.low > b.high) | (a.high < b.low))


#: These never decrease in any operand, so they map ends to ends.
_RISING = {np.add, np.minimum, np.maximum, np.sqrt, np.exp, np.log, np.sinh, np.tanh}
_RISING |= {np.arcsin, np.arctan, scipy.special.erf}
_RULES: dict[Any, Callable[..., Any]] = {
    np.negative: lambda a: Interval(-a.high, -a.low),
    np.subtract: lambda a, b: Interval(a.low - b.high, a.high - b.low),
    np.multiply: functools.partial(_at_corners, np.multiply),
    np.divide: _divide,
    np.power: _power,
    np.absolute: _absolute,
    # An end that is NaN may stand for any value, so it cannot be passed over.
    np.fmin: np.minimum,
    np.fmax: np.maximum,
    np.cosh: lambda a: _absolute(a).map(np.cosh),
    np.arccos: lambda a: Interval(np.arccos(a.high), np.arccos(a.low)),
    np.sin: functools.partial(_wave, np.sin, np.pi / 2),
    np.cos: functools.partial(_wave, np.cos, 0.0),
    np.tan: lambda a: _undefined(_passes(a, np.pi / 2, np.pi), a.map(np.tan)),
    np.arctan2: _angle,
    np.less: lambda a, b: _truth(a.high < b.low, a.low >= b.high),
    np.less_equal: lambda a, b: _truth(a.high <= b.low, a.low > b.high),
    np.equal: _equal,
    np.not_equal: lambda a, b: 1.0 - _equal(a, b),
}
