"""Tables of errors and their observed orders."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, checked_keywords


class ConvergenceTable:
    """Errors on a sequence of meshes or steps, with their orders. It prints as a Markdown table.

    Parameters
    ----------
    sizes
        From coarse to fine: counts of cells along one axis or of steps, or else their widths.
    errors
        One error for each size, or a dictionary of such columns by name.
    label
        The heading of `sizes`.

    Attributes
    ----------
    orders : array, or dictionary of them
        The order between each row and the next.
    fitted_order : float, or dictionary of them
        The order of the least-squares line through all rows.
    """

    @checked_keywords
    def __init__(
        self,
        sizes: Sequence[float],
        errors: Sequence[float] | Mapping[str, Sequence[float]],
        *,
        label: str = "cells",
    ) -> None:
        self._label = label
        self._sizes = _positive("sizes", sizes)
        # Counts grow and widths shrink, so the sign is chosen to make the last row the finest.
        fineness = np.log(self._sizes)
        fineness *= np.sign(fineness[-1] - fineness[0])
        if not (np.diff(fineness) > 0).all():
            raise InputError(f"sizes is {sizes!r}; give two or more, from coarse to fine.")
        named = errors if isinstance(errors, Mapping) else {"error": errors}
        self._errors = {name: _positive(name, column) for name, column in named.items()}
        self._orders = {}
        fitted = {}
        for name, column in self._errors.items():
            if len(column) != len(fineness):
                raise InputError(
                    f"{name} has {len(column)} values; give one for each of the sizes."
                )
            self._orders[name] = -np.diff(np.log(column)) / np.diff(fineness)
            fitted[name] = -float(np.polyfit(fineness, np.log(column), 1)[0])
        self.orders: Any = self._orders if named is errors else self._orders["error"]
        self.fitted_order: Any = fitted if named is errors else fitted["error"]

    def __str__(self) -> str:
        columns = [[self._label, *(f"{size:g}" for size in self._sizes)]]
        for name, errors in self._errors.items():
            columns.append([name, *(f"{error:.2e}" for error in errors)])
            columns.append(["order", "", *(f"{order:.2f}" for order in self._orders[name])])
        for column in columns:
            # A Markdown rule needs three characters.
            width = max(3, *map(len, column))
            column[:] = [text.rjust(width) for text in column]
            column.insert(1, "-" * (width - 1) + ":")
        return "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))

    _repr_markdown_ = __str__


def _positive(name: str, values: Iterable[float]) -> np.ndarray:
    try:
        array = np.array([float(value) for value in values])
    except (TypeError, ValueError):
        array = np.empty(0)
    if len(array) < 2 or not (np.isfinite(array) & (array > 0)).all():
        raise InputError(f"{name} is {values!r}; give two or more positive, finite numbers.")
    return array
