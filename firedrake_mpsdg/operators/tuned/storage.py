"""Which batches of sites can share one copy of their fixed data."""

from collections.abc import Iterable

import numpy as np

from ...pointwise.distinct import distinct_rows

#: Sites whose data are worked out at once: a whole number of batches.
CHUNK = 8192
#: Beyond this many different batches, sharing is given up.
_MOST_SHARED = 1024


def shared_places(chunks: Iterable[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Some of `count` batches that stand for all, and for each batch the place of its own.

    `chunks` are arrays [batch, ...] of all that a batch's data are made from.
    """
    chosen: list[int] = []
    places = []
    known: dict[bytes, int] = {}
    first = 0
    for chunk in chunks:
        if len(known) > _MOST_SHARED:
            continue
        rows = chunk.reshape(len(chunk), -1)
        own, same_as = distinct_rows(rows)
        found = np.empty_like(own)
        # In the order of the sweep, which reads ahead.
        for k in np.argsort(own).tolist():
            found[k] = known.setdefault((rows[own[k]] + 0.0).tobytes(), len(chosen))
            if found[k] == len(chosen):
                chosen.append(first + own[k])
        places.append(found[same_as])
        first += len(chunk)
    if len(known) > _MOST_SHARED or not count:
        return np.arange(count), np.arange(count)
    return np.array(chosen), np.concatenate(places)
