"""Bounds on UFL expressions over ranges of the unknown and of the time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..mesh.cells import Sites
from .graph import Key
from .intervals import Interval
from .sampler import Sampler


class Encloser(Sampler):
    """A `Sampler` that also takes ranges. Call `over` inside `with encloser.loaded()`."""

    _tabulates = False

    def over(
        self, sites: Sites, edges: np.ndarray, window: tuple[float, float], merge: bool = True
    ) -> list[Interval]:
        """Enclose each expression for u between successive `edges` and t in `window`.

        The results are arrays [*entry, site, point], or without `merge` [*entry, piece, site,
        point]. An axis along which the values do not vary may have length 1.
        """
        fixed = self._leaves.at(sites)
        u = Interval(edges[:-1, None, None], edges[1:, None, None])
        time = Interval(*window) if window[0] < window[1] else window[0]

        def leaf(key: Key) -> Any:
            if key[0] == "u":
                return u
            return time if key in self._times else fixed(key)

        def ends(
            parts: list[np.ndarray], shape: tuple[int, ...], extreme: Callable[..., np.ndarray]
        ) -> np.ndarray:
            parts = [np.array(part, dtype=float, ndmin=3) for part in parts]
            parts = [extreme(part, axis=0) for part in parts] if merge else parts
            whole = np.stack(np.broadcast_arrays(*parts))
            return whole.reshape(*shape, *whole.shape[1:])

        values = iter(self._evaluate(leaf))
        results = []
        for roots in self._roots:
            parts = [Interval.of(next(values)) for _ in range(roots.size)]
            low = high = ends([part.low for part in parts], roots.shape, np.min)
            if any(part.high is not part.low for part in parts):
                high = ends([part.high for part in parts], roots.shape, np.max)
            results.append(Interval(low, high))
        return results
