"""Finds the equal rows of a large table, much faster than sorting them does."""

import numpy as np

#: Folding the upper bits down lets numbers that differ only in their exponents differ everywhere.
_FOLD = np.uint64(29)


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some rows that stand for all, and for each row the place among those of an equal one."""
    table = np.ascontiguousarray(table + 0.0)  # which turns -0 into 0
    bits = table.view(np.uint64)
    # A mix of each row's bits, in integers that wrap round, tells the rows apart.
    mix = np.random.default_rng(0).integers(2**63, size=bits.shape[1], dtype=np.uint64)
    names = (bits ^ (bits >> _FOLD)) @ (mix | np.uint64(1))
    _, chosen, same_as = np.unique(names, return_index=True, return_inverse=True)
    if np.array_equal(bits[chosen][same_as], bits):
        return chosen, same_as
    return np.arange(len(table)), np.arange(len(table))
