"""The order in which the sweep visits batches of cells, walls and facets."""

from collections.abc import Sequence

import numpy as np

from ...mesh.cells import Cells, Sites

#: Unknowns in a block. The few states of a block stay in the second-level cache.
_BLOCK = 9216
#: The columns of the table before the cell numbers; `struct batch` in `sweep.c` mirrors them.
KERNEL, DATA, FRAMES, COUNT, HEADER = 0, 1, slice(2, 4), 4, 5


class Schedule:
    """A table with one row for each batch.

    A batch holds sites of one kernel and one pair of frames. Cells are taken block by block: first
    the facets and walls that a block still lacks, then its cells, which finishes them while they
    are in cache. Kernel 0 is that of the cells.

    Attributes
    ----------
    independent
        The number of leading rows that need no ghost.
    """

    def __init__(self, cells: Cells, sites: Sequence[Sites], lanes: int) -> None:
        self._lanes, self._sites = lanes, [(len(part.cells), part.on_face) for part in sites]
        size = max(1, _BLOCK // cells.nodes // lanes) * lanes
        parts = [self._batches(number, part, size) for number, part in enumerate(sites)]
        table = np.concatenate(parts)
        block = np.minimum(table[:, HEADER], table[:, HEADER + lanes]) // size
        self.table = table[np.lexsort((table[:, KERNEL] == 0, block))]
        ghostly = np.flatnonzero(self.table[:, HEADER:].max(axis=1) >= cells.count)
        self.independent = int(ghostly[0]) if len(ghostly) else len(table)

    def _batches(self, kernel: int, sites: Sites, size: int) -> np.ndarray:
        lanes, first = self._lanes, sites.cells.min(axis=0)
        kind = (first // size * 64 + sites.frames[0]).astype(np.int64) * 64 + sites.frames[-1]
        order = np.lexsort((first, kind))
        _, begins, lengths = np.unique(kind[order], return_index=True, return_counts=True)
        counts = -(-lengths // lanes)
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        starts, ends = (
            np.repeat(begins, counts) + lanes * within,
            np.repeat(begins + lengths, counts),
        )
        # Spare lanes repeat the last site.
        members = order[np.minimum(starts[:, None] + np.arange(lanes), ends[:, None] - 1)]
        table = np.zeros((len(members), HEADER + 2 * lanes), dtype=np.int32)
        table[:, KERNEL], table[:, COUNT] = kernel, np.minimum(ends - starts, lanes)
        table[:, FRAMES] = sites.frames[[0, -1]][:, members[:, 0]].T
        table[:, HEADER:] = np.hstack([sites.cells[0][members], sites.cells[-1][members]])
        return table

    def of_kernel(self, kernel: int) -> tuple[np.ndarray, Sites, np.ndarray]:
        """A kernel's rows; the site in each of their lanes; and whether that lane counts."""
        lanes, (sides, on_face) = self._lanes, self._sites[kernel]
        rows = np.flatnonzero(self.table[:, KERNEL] == kernel)
        table = self.table[rows]
        cells = table[:, HEADER:].reshape(-1, 2, lanes).swapaxes(0, 1).reshape(2, -1)
        frames = table[:, FRAMES].T.astype(np.int8).repeat(lanes, axis=1)
        valid = (np.arange(lanes) < table[:, COUNT, None]).ravel()
        return rows, Sites(cells[:sides], frames[:sides], on_face), valid
