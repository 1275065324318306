"""The range, the mass and the limiter's activity over a run."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._types import Comm
from ..errors import InputError
from . import plots
from .files import PathLike, on_first_rank, writable
from .report import Report

_COLUMNS = (
    "t",
    "steps",
    "dt",
    "minimum",
    "maximum",
    "mass",
    "imbalance",
    "limited_cells",
    "repaired_cells",
)
_COUNTS = ("steps", "limited_cells", "repaired_cells")
#: By default the gap between rows is the steps so far over `_EARLY_ROWS`, which shows the start in
#: detail. It stops growing at `_USUAL_GAP`, where rows cost little beside the steps. In a very long
#: run it is the steps over `_LATE_ROWS`, so that the history grows only as their logarithm.
_EARLY_ROWS = 16
_USUAL_GAP = 64
_LATE_ROWS = 512


class History:
    """Rows of the report, as one NumPy array for each column. It is the same on every rank.

    Attributes
    ----------
    t, steps, minimum, maximum, mass, limited_cells, repaired_cells : array
        As in the report. The counts are totals up to each row.
    dt : array
        The step in force.
    imbalance : array
        The mass that the budget does not account for.
    """

    t: np.ndarray
    steps: np.ndarray
    dt: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    mass: np.ndarray
    imbalance: np.ndarray
    limited_cells: np.ndarray
    repaired_cells: np.ndarray

    def __init__(self, rows: Sequence[tuple[float, ...]], comm: Comm) -> None:
        self._rows = rows
        self._comm = comm
        for name, column in zip(_COLUMNS, zip(*rows, strict=True), strict=True):
            setattr(self, name, np.array(column, dtype=int if name in _COUNTS else float))

    def __len__(self) -> int:
        return len(self._rows)

    def to_csv(self, path: PathLike) -> None:
        """Collective. Write the columns under their names, with every digit."""
        target = writable("path", path, self._comm)
        text = "".join(",".join(map(str, row)) + "\n" for row in [_COLUMNS, *self._rows])
        on_first_rank(self._comm, lambda: target.write_text(text))

    def plot(self, path: PathLike | None = None) -> Any:
        """Collective. Draw the range, the mass and the counts; return the matplotlib figure."""
        return plots.finish(plots.draw_history(self), path, self._comm)


def checked_stride(record_every: int | None) -> int | None:
    if record_every is None:
        return None
    if isinstance(record_every, numbers.Integral) and int(record_every) > 0:
        return int(record_every)
    raise InputError(f"record_every is {record_every!r}; give a whole number of steps, 1 or more.")


class Recorder:
    """Collects the rows. Each costs a pass over u, so by default they thin out as a run goes on.

    Attributes
    ----------
    due : int
        The step after which the next row is wanted.
    """

    def __init__(self, stride: int | None) -> None:
        self._stride = stride
        self.due = 0
        self._rows: list[tuple[float, ...]] = []

    def record(self, report: Report, dt: float) -> None:
        self._put(self._rows, report, dt)
        steps = report.steps
        if self._stride:
            self.due = (steps // self._stride + 1) * self._stride
        elif steps >= self.due:
            self.due = steps + max(1, min(steps // _EARLY_ROWS, _USUAL_GAP), steps // _LATE_ROWS)

    @staticmethod
    def _put(rows: list[tuple[float, ...]], report: Report, dt: float) -> None:
        """Add a row, in place of the last one if that is for the same step."""
        extra = {"dt": float(dt), "imbalance": float(report.budget.imbalance)}
        if rows and rows[-1][:2] == (report.t, report.steps):
            rows.pop()
        rows.append(tuple(extra[c] if c in extra else getattr(report, c) for c in _COLUMNS))

    @property
    def last_range(self) -> tuple[float, float]:
        """The minimum and the maximum in the last row, which cost no pass over u."""
        row = self._rows[-1]
        return row[_COLUMNS.index("minimum")], row[_COLUMNS.index("maximum")]

    def history(self, now: Report, dt: float, comm: Comm) -> History:
        """The rows so far, ending with `now`."""
        rows = self._rows.copy()
        self._put(rows, now, dt)
        return History(rows, comm)

    def memory(self) -> dict[str, Any]:
        columns = dict(zip(_COLUMNS, zip(*self._rows, strict=True), strict=True))
        return {"due": self.due, "columns": columns}

    def restore(self, memory: Mapping[str, Any]) -> None:
        columns = memory["columns"]
        blank = [math.nan] * len(columns["t"])
        self._rows = list(zip(*(columns.get(name, blank) for name in _COLUMNS), strict=True))
        self.due = 0 if self._stride else memory["due"]
