"""Fixed data in the layout that the sweep reads."""

from collections.abc import Iterable

import numpy as np

#: Sites whose data are worked out at once: a whole number of batches.
CHUNK = 2048
#: Beyond this many different batches, sharing is given up.
_MOST_SHARED = 1024
#: The doubles in a cache line, which has 64 bytes.
CACHE_LINE = 8


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line. Pages that are never written take no memory."""
    size = int(np.prod(shape))
    room = np.zeros(size + CACHE_LINE)
    start = -room.ctypes.data // room.itemsize % CACHE_LINE
    return room[start : start + size].reshape(shape)


def pack(
    chunks: Iterable[np.ndarray], count: int, size: int, lanes: int, shared: bool
) -> tuple[np.ndarray, np.ndarray]:
    """From chunks [value, site] to a pool [batch, value, lane] and each batch's place in it.

    If `shared`, batches with equal data have one copy.
    """
    pool = aligned(count, size, lanes)
    used = 0
    places: list[int] = []
    known: dict[bytes, int] = {}
    for values in chunks:
        batches = values.reshape(size, values.shape[1] // lanes, lanes).swapaxes(0, 1)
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
