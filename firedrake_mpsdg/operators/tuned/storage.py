"""Fixed data in the layout that the sweep reads."""

from collections.abc import Iterable

import numpy as np

from ...pointwise.instructions import aligned

#: Sites whose data are worked out at once: a whole number of batches.
CHUNK = 2048
#: Beyond this many different batches, sharing is given up.
_MOST_SHARED = 1024


def pack(
    chunks: Iterable[np.ndarray], count: int, size: int, lanes: int, shared: bool
) -> tuple[np.ndarray, np.ndarray]:
    """From chunks [batch, value, lane] to a pool of them, and each batch's place in it.

    If `shared`, batches with equal data have one copy.
    """
    pool = aligned(count, size, lanes)
    used = 0
    places: list[int] = []
    known: dict[bytes, int] = {}
    for batches in chunks:
        if not shared or len(known) > _MOST_SHARED:
            pool[used : used + len(batches)] = batches
            places += range(used, used + len(batches))
            used += len(batches)
            continue
        for batch in batches + 0.0:  # which turns -0 into 0
            places.append(known.setdefault(batch.tobytes(), used))
            if places[-1] == used:
                pool[used] = batch
                used += 1
    return pool[:used], np.array(places, dtype=np.int32)
