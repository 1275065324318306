"""The order in which the sweep visits batches of cells, walls and facets.

The sweep takes cells in groups of one vector's width. It *opens* a group by turning it into one
vector for each node, in a small workspace; adds its facets and walls there; and *finishes* it.
Groups are finished in order, and opened a little ahead, so the workspace is a ring that stays in
cache. The few groups that are needed long before their turn, ghosts too, get places of their own.

So do the groups beside a ghost, which are finished last. MPI may move a long message only while
both ranks wait for it, so a rank that asked for its ghosts early would idle through its
neighbour's whole sweep.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...mesh.cells import Cells, Sites
from ...pointwise.instructions import CACHE_LINE

# The columns of the table, which `struct batch` in `sweep.c` mirrors.
KIND = 0  # the number of a kernel, of which 0 opens a group of owned cells; or one of those below
DATA = 1  # the place of the batch's stored values in their pool
FRAMES = slice(2, 4)  # the frame of each side
COUNT = 4  # the number of lanes in use
RUN = 5  # whether the cells of each side lie side by side in the workspace
PLACES = slice(6, 8)  # the column of the first cell of each side
HEADER = 8  # the cell numbers of both sides start here

# The kinds of batch that have no kernel.
OPEN_GHOSTS = -1
FINISH = -2

#: Scattered sites are batched within this many cells. More would fill more lanes, but lengthen the
#: ring that has to stay in cache.
_WINDOW = 512
#: Groups that go through each phase together, so that a load never waits on a recent store.
_TICK = 4
#: This exceeds the number of any frame (a cube has 48), so that frames can be digits of a key.
_FRAME_BASE = 64
#: The number of keys for two frames and whether a ghost is needed.
_PAIRS = 2 * _FRAME_BASE**2


def _cut(keys: np.ndarray, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut each stretch of equal keys into batches: their members [batch, lane] and their sizes.

    Spare lanes repeat the last member.
    """
    begins = np.flatnonzero(np.diff(keys, prepend=-1))
    lengths = np.diff(begins, append=len(keys))
    counts = -(-lengths // lanes)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    starts = np.repeat(begins, counts) + lanes * within
    ends = np.repeat(begins + lengths, counts)
    members = np.minimum(starts[:, None] + np.arange(lanes), ends[:, None] - 1)
    return members, np.minimum(ends - starts, lanes)


class Schedule:
    """A table with one row for each batch. A batch has one kernel and one pair of frames.

    Attributes
    ----------
    place : array [cell]
        Each cell's column in the workspace, which has `columns` of them.
    independent : int
        The number of leading rows that need no ghost.
    """

    def __init__(self, cells: Cells, sites: Sequence[Sites], lanes: int) -> None:
        self._lanes = lanes
        self._shapes = [(len(part.cells), part.on_face) for part in sites]
        self._ghostly = ghostly = np.arange(cells.total) >= cells.count
        # Ghosts start a group of their own.
        positions = np.arange(cells.total)
        positions[ghostly] += -cells.count % lanes
        self._group, lane = divmod(positions, lanes)
        members, counts = _cut(self._group, lanes)
        owned = ~ghostly[members[:, 0]]
        late = ~owned
        for part in sites[1:]:
            late[self._group[part.cells[:, ghostly[part.cells].any(axis=0)]]] = True
        in_ring = self._lay_out(sites[1:], late, lane)

        opens = self._rows(0, members[None], np.zeros((1, len(members)), dtype=int), counts, True)
        opens[~owned, KIND] = OPEN_GHOSTS
        finishes = opens[owned]
        finishes[:, KIND] = FINISH
        batches = [self._batches(k, part) for k, part in enumerate(sites) if k]
        faces = np.concatenate([opens[:0], *batches])

        # Time is counted in groups. A batch of faces is `due` with the first group that it touches,
        # or `last` if it needs a ghost. A group is opened when `needed`, and finished when `done`.
        touched = self._group[faces[:, HEADER:]]
        needed = np.arange(len(owned))
        last = len(owned) + _TICK
        due = np.where(owned[touched].all(axis=1), touched.min(axis=1, initial=last), last)
        done = np.where(late, last, needed)[owned]
        needed[~owned] = last
        np.minimum.at(needed, touched, due[:, None])
        # Opening the ring's groups in order keeps the reads of the state sequential.
        needed[in_ring] = np.minimum.accumulate(needed[in_ring][::-1])[::-1]
        ticks = np.concatenate([needed, due, done]) // _TICK
        self.table = np.concatenate([opens, faces, finishes])[np.argsort(ticks, kind="stable")]
        ghosts = np.flatnonzero(self.table[:, KIND] == OPEN_GHOSTS)
        self.independent = int(ghosts[0]) if len(ghosts) else len(self.table)

    def _lay_out(self, sites: Sequence[Sites], late: np.ndarray, lane: np.ndarray) -> np.ndarray:
        """Set `place` and `columns`, and return which groups are in the ring."""
        groups = np.arange(len(late))
        first = groups.copy()
        for part in sites:
            touched = self._group[part.cells]
            np.minimum.at(first, touched.max(axis=0), touched.min(axis=0))
        # A group's lead is how long before its turn it is needed. The ring is long enough for most
        # leads, since making room for the outliers too would push it out of cache.
        lead = groups - first
        usual = int(1.5 * np.percentile(lead, 75)) + 1 if len(lead) else 0
        in_ring = ~late & (lead <= usual)
        ring = min(usual + _WINDOW // self._lanes + 2 * _TICK + 2, len(late))
        slots = np.where(in_ring, groups % max(ring, 1), ring + np.cumsum(~in_ring) - 1)
        self.place = (slots[self._group] * self._lanes + lane).astype(np.int32)
        # A spare group takes the overhang of a short run. An odd number of cache lines keeps the
        # rows of the workspace out of each other's cache sets.
        lines = -(-(ring + np.count_nonzero(~in_ring) + 1) * self._lanes // CACHE_LINE)
        self.columns = CACHE_LINE * (int(lines) | 1)
        return in_ring

    def _rows(
        self, kind: int, cells: np.ndarray, frames: np.ndarray, counts: np.ndarray, run: bool
    ) -> np.ndarray:
        """Table rows for cells [side, batch, lane] and frames [side, batch]."""
        table = np.zeros((len(counts), HEADER + 2 * self._lanes), dtype=np.int32)
        table[:, KIND] = kind
        table[:, COUNT] = counts
        table[:, RUN] = run
        table[:, FRAMES] = frames[[0, -1]].T
        table[:, PLACES] = self.place[cells[[0, -1], :, 0]].T
        table[:, HEADER:] = np.hstack([cells[0], cells[-1]])
        return table

    def _batches(self, kind: int, sites: Sites) -> np.ndarray:
        """The table rows for some walls or facets.

        Facets whose two sides both lie side by side in the workspace form runs, which need no
        gathering. Structured and extruded meshes are nearly all runs.
        """
        lanes = self._lanes
        # Sites may share a batch if they have the same frames, and all or none need a ghost.
        pair = sites.frames[0].astype(np.int64) * _FRAME_BASE + sites.frames[-1]
        pair = 2 * pair + self._ghostly[sites.cells].any(axis=0)
        order = np.lexsort((sites.cells[0], pair))
        steps = np.diff(np.vstack([sites.cells[:, order], self.place[sites.cells[:, order]]]))
        breaks = (steps != 1).any(axis=0) | (np.diff(pair[order]) != 0)
        members, counts = _cut(np.cumsum(np.append(0, breaks))[: len(order)], lanes)
        # A run that leaves many more than half of its lanes empty wastes more than gathering costs.
        runs = (counts >= lanes // 2 - 1) & (counts > 1) & (len(sites.cells) == 2)
        rest = np.unique(order[members[~runs]])
        keys = sites.cells[:, rest].min(axis=0) // _WINDOW * _PAIRS + pair[rest]
        by_key = np.argsort(keys, kind="stable")
        scattered, sizes = _cut(keys[by_key], lanes)

        def rows(chosen: np.ndarray, sizes: np.ndarray, run: bool) -> np.ndarray:
            frames = sites.frames[:, chosen[:, 0]]
            return self._rows(kind, sites.cells[:, chosen], frames, sizes, run)

        in_runs = rows(order[members[runs]], counts[runs], run=True)
        gathered = rows(rest[by_key[scattered]], sizes, run=False)
        return np.concatenate([in_runs, gathered])

    def book(self, kind: int, accounts: Callable[[Sites], np.ndarray]) -> None:
        """Give each wall of one kind its account, in place of the second side that it lacks."""
        rows, sites, _ = self.of_kind(kind)
        self.table[rows, HEADER + self._lanes :] = accounts(sites).reshape(-1, self._lanes)

    def of_kind(self, kind: int) -> tuple[np.ndarray, Sites, np.ndarray]:
        """The rows of one kind; the site in each of their lanes; and whether that lane counts."""
        lanes = self._lanes
        sides, on_face = self._shapes[max(kind, 0)]
        rows = np.flatnonzero(self.table[:, KIND] == kind)
        table = self.table[rows]
        cells = table[:, HEADER:].reshape(-1, 2, lanes).swapaxes(0, 1).reshape(2, -1)
        frames = table[:, FRAMES].T.astype(np.int8).repeat(lanes, axis=1)
        valid = (np.arange(lanes) < table[:, COUNT, None]).ravel()
        return rows, Sites(cells[:sides], frames[:sides], on_face), valid
