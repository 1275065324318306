"""The range, the mass, the limiter's activity and the monitors over a run."""

import itertools
import math
import numbers
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._types import Comm
from ..errors import InputError
from . import plots
from .by_species import BySpecies
from .files import PathLike, on_first_rank, writable
from .report import Report
from .spreadsheet import as_csv

#: The monitors' values at one step, by name.
Readings: TypeAlias = dict[str, float]
#: Those, and the values of `COLUMNS`.
Row: TypeAlias = dict[str, float]

COLUMNS = (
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
#: With monitors it is always the latter, in steps since the newest of them began.
_EARLY_ROWS = 16
_USUAL_GAP = 64
_LATE_ROWS = 512


class History:
    """Rows of the report, as one NumPy array for each column. It is the same on every rank.

    `history[name]` gives any column. A monitor's is NaN in the rows that did not record it, and is
    an attribute too, unless a method has its name.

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

    def __init__(self, columns: Mapping[str, Sequence[float]], comm: Comm) -> None:
        self._comm = comm
        self._columns = {
            name: np.array(column, dtype=int if name in _COUNTS else float)
            for name, column in columns.items()
        }
        for name, column in self._columns.items():
            if not hasattr(self, name):
                setattr(self, name, column)

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            raise KeyError(f"The history has no column {name!r}. It has {self.keys()}.")
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def keys(self) -> list[str]:
        """The names of the columns, with the monitors last."""
        return list(self._columns)

    def to_csv(self, path: PathLike) -> None:
        """Collective. Write the columns under their names, with every digit."""
        _write_csv(self._columns, path, self._comm)

    def plot(self, path: PathLike | None = None) -> Any:
        """Collective. Draw the range, mass, counts and monitors; return the matplotlib figure."""
        return plots.finish(plots.draw_history({"": self._columns}, COLUMNS), path, self._comm)


class Histories(BySpecies[History]):
    """A `History` for each species, by its place or its name.

    The name of a column gives that column: an array [row, species] if each species has its own, as
    with `mass` or a point, and else one for all, as with `t` or a functional.
    """

    def __init__(
        self, names: Sequence[str], entries: Sequence[History], shared: Collection[str], comm: Comm
    ) -> None:
        super().__init__(names, entries)
        self._shared = {"t", "steps", "dt", *shared}
        self._comm = comm

    def keys(self) -> list[str]:
        """The names of the columns, with the monitors last."""
        return self._entries[0].keys()

    def __getitem__(self, key: int | str) -> Any:
        if key not in self.keys():
            return super().__getitem__(key)
        columns = [history[str(key)] for history in self]
        return columns[0] if key in self._shared else np.column_stack(columns)

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_") or name not in self.keys():
            raise AttributeError(f"The history has no column {name!r}.")
        return np.asarray(self[name])

    def to_csv(self, path: PathLike) -> None:
        """Collective. Write all the columns. Those of one species end in its name, in brackets."""
        columns = {}
        for key in self.keys():
            for name, history in zip(self.names, self, strict=True):
                columns[key if key in self._shared else f"{key} [{name}]"] = history[key]
        _write_csv(columns, path, self._comm)

    def plot(self, path: PathLike | None = None) -> Any:
        """Collective. As `History.plot`, with a curve for each species."""
        tables = {
            name: {key: history[key] for key in history if k == 0 or key not in self._shared}
            for k, (name, history) in enumerate(zip(self.names, self, strict=True))
        }
        return plots.finish(plots.draw_history(tables, COLUMNS), path, self._comm)


def _write_csv(columns: Mapping[str, np.ndarray], path: PathLike, comm: Comm) -> None:
    target = writable("path", path, comm)
    on_first_rank(comm, lambda: target.write_bytes(as_csv(columns)))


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
        self._rows: list[Row] = []
        # The step at which the newest monitor was first read.
        self._monitored_from = 0

    def record(self, report: Report, dt: float, readings: Readings) -> None:
        steps = report.steps
        if self._rows and readings.keys() - self._rows[-1].keys():
            self._monitored_from = steps
            self.due = steps
        self._put(self._rows, report, dt, readings)
        if self._stride:
            self.due = (steps // self._stride + 1) * self._stride
        elif readings:
            # What a monitor is there to show may come late, and pass within a few steps.
            due = steps + max(1, (steps - self._monitored_from) // _LATE_ROWS)
            self.due = due if steps >= self.due else min(self.due, due)
        elif steps >= self.due:
            self.due = steps + max(1, min(steps // _EARLY_ROWS, _USUAL_GAP), steps // _LATE_ROWS)

    @staticmethod
    def _put(rows: list[Row], report: Report, dt: float, readings: Readings) -> None:
        """Add a row. If the last is for the same step, it gives way but for its other monitors."""
        extra = {"dt": float(dt), "imbalance": float(report.budget.imbalance)}
        row = {name: extra[name] if name in extra else getattr(report, name) for name in COLUMNS}
        if rows and (rows[-1]["t"], rows[-1]["steps"]) == (report.t, report.steps):
            row = rows.pop() | row
        rows.append(row | readings)

    @property
    def last_range(self) -> tuple[float, float]:
        """The minimum and the maximum in the last row, which cost no pass over u."""
        return self._rows[-1]["minimum"], self._rows[-1]["maximum"]

    def history(self, now: Report, dt: float, readings: Readings, comm: Comm) -> History:
        """The rows so far, ending with `now`."""
        rows = self._rows.copy()
        self._put(rows, now, dt, readings)
        return History(_columns(rows), comm)

    def memory(self) -> dict[str, Any]:
        columns = _columns(self._rows)
        return {
            "due": self.due,
            "columns": {name: columns.pop(name) for name in COLUMNS},
            # Pairs, because some keys have a meaning in a checkpoint, and a name may be any text.
            "monitors": list(columns.items()),
            "monitored_from": self._monitored_from,
        }

    def restore(self, memory: Mapping[str, Any]) -> None:
        columns = memory["columns"]
        blank = [math.nan] * len(columns["t"])
        values = zip(*(columns.get(name, blank) for name in COLUMNS), strict=True)
        self._rows = [dict(zip(COLUMNS, row, strict=True)) for row in values]
        for name, column in memory.get("monitors", ()):
            for number, value in enumerate(column):
                # The first row has every name, to keep their order and those that are all NaN.
                if not (number and math.isnan(value)):
                    self._rows[number][name] = value
        self._monitored_from = memory.get("monitored_from", 0)
        self.due = 0 if self._stride else memory["due"]


def _columns(rows: Sequence[Row]) -> dict[str, list[float]]:
    """The columns in the order of their first rows, with NaN where a row lacks one."""
    names = dict.fromkeys(itertools.chain.from_iterable(rows))
    return {name: [row.get(name, math.nan) for row in rows] for name in names}
