"""An evolution with its report, its history and its files."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._types import Function
from ..errors import MPSError
from ..events import logged
from ..problem.adjoint import refuse_if_recording
from ..species.values import joined, parted
from ..stepping.evolution import Evolution
from .by_species import distinct_names
from .checkpoint import write_checkpoint
from .history import Histories, Readings, Recorder
from .monitors import Monitors
from .report import Report, Reports, make_report
from .vtk_series import VTKSeries


class Driver:
    """Keeps what is known of an evolution current, and makes no pass over u that nobody needs.

    Work on the evolution stands in a `with` block, which takes in the user's assignments first and
    hands back the last good step at the end, whatever happens.

    Parameters
    ----------
    options
        The stepper's options, as a checkpoint records them.
    stride
        The steps between rows of the history, or None to choose them.
    memory
        What a checkpoint holds, if the evolution goes on from one.
    """

    def __init__(
        self,
        evolution: Evolution,
        options: dict[str, Any],
        stride: int | None,
        memory: dict[str, Any] | None,
    ) -> None:
        self.evolution = evolution
        self.cells = evolution.mixture.cells
        self.solutions = [one.problem.solution for one in evolution.species]
        self.monitors = Monitors(evolution.mixture)
        self._recorders = [Recorder(stride) for _ in evolution.species]
        self._readings: list[Readings] | None = None
        # The monitors so far that belong to no one species.
        self._functionals: list[str] = []
        self._options = options
        self._limiters = [one.system.limiter for one in evolution.species]
        for limiter in self._limiters:
            # Limiting the initial state is not counted.
            limiter.set_counts(0.0)
        self._last_output: float | None = None
        self._resumed_at: float | None = None
        if memory is not None:
            self._restore(memory)
        self._series: dict[Path, VTKSeries] = {}
        self._reports: list[Report] | None = None
        self._published = True
        self.publish()
        if memory is None:
            self.record()

    def _restore(self, memory: dict[str, Any]) -> None:
        self.evolution.restore(memory["evolution"])
        for k, own in enumerate(parted(memory)):
            self._recorders[k].restore(own["history"])
            self._limiters[k].set_counts(own["times_limited"].owned)
        self._functionals = memory.get("functionals", [])
        self._last_output = memory["last_output"]
        self._resumed_at = self.evolution.t

    def __enter__(self) -> None:
        self.absorb()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        # Only our own errors are sure to be raised on every rank; after any other, none may wait.
        try:
            self.publish(together=error is None or isinstance(error, MPSError))
        except KeyboardInterrupt:
            self.publish(together=False)
            raise

    @property
    def names(self) -> list[str]:
        return distinct_names(self.solutions)

    @property
    def reports(self) -> Reports:
        """Those on the last step. Collective, unless `publish` has been called since."""
        return Reports(self.names, self._current_reports())

    def _current_reports(self) -> list[Report]:
        if self._reports is None:
            self._reports = [make_report(self.evolution, one) for one in self.evolution.species]
        return self._reports

    def _rows(self) -> Iterator[tuple[Recorder, Report, Readings]]:
        readings = self._readings or [{} for _ in self._recorders]
        return zip(self._recorders, self._current_reports(), readings, strict=True)

    @property
    def histories(self) -> Histories:
        dt, comm = self.evolution.dt, self.cells.comm
        each = [one.history(report, dt, readings, comm) for one, report, readings in self._rows()]
        return Histories(self.names, each, self._functionals, comm)

    @property
    def last_range(self) -> tuple[float, float]:
        """That of all species in the last row of the history."""
        lows, highs = zip(*(one.last_range for one in self._recorders), strict=True)
        return min(lows), max(highs)

    def watch(self, monitors: Monitors) -> None:
        """Collective. Record these monitors from now on, in place of those so far."""
        if self._readings and self._readings[0]:
            self.record()
        self.monitors = monitors
        earlier = [name for name in self._functionals if name not in monitors.names]
        self._functionals = earlier + monitors.functionals
        self._readings = None

    @logged("MPSHistory")
    def record(self) -> None:
        """Collective. Add a row to the history."""
        if self.monitors.names:
            self.publish()
        for recorder, report, readings in self._rows():
            recorder.record(report, self.evolution.dt, readings)

    def note_output(self) -> bool:
        """Collective. Record an output time; say whether it is another than the last."""
        self.record()
        fresh = self.evolution.t != self._last_output
        self._last_output = self.evolution.t
        return fresh

    def step(
        self, t_end: float = math.inf, horizon: float = math.inf, watched: bool = False
    ) -> None:
        """Collective. One step, which `u` and `t` do not show until `publish`."""
        self._forget()
        self.evolution.step(t_end, horizon, watched)
        if self.evolution.steps >= self._recorders[0].due:
            self.record()

    def publish(self, together: bool = True) -> None:
        """Bring `u` and `t` up to the last step. Collective, if all ranks are here `together`."""
        if not self._published:
            self.evolution.publish()
            self._published = True
        # Making the report is collective, so it cannot wait until one rank asks for it.
        if together and self.cells.comm.size > 1:
            self._current_reports()
        # Nor can the monitors, on any number of ranks: by then the user may have assigned to u.
        if together and self._readings is None:
            self._readings = self.monitors.read()

    def absorb(self) -> None:
        """Collective. Take in the user's assignments. `publish` comes before they look again."""
        refuse_if_recording("MPSStepper")
        self.evolution.absorb()
        self._forget()

    def _forget(self) -> None:
        """Drop what was known of the last step."""
        self._published = False
        self._reports = None
        self._readings = None

    def series(self, path: Path) -> VTKSeries:
        """Collective. The VTK series at `path`, which is opened on first use."""
        if path not in self._series:
            self._series[path] = VTKSeries(path, self.evolution, self._resumed_at)
        return self._series[path]

    @logged("MPSWriteVTK")
    def write_vtk(self, path: Path, fields: list[Function]) -> None:
        """Collective. Add the last step to the series at `path`."""
        self.publish()
        self.series(path).write(fields)

    def save(self, path: Path, fields: list[Function]) -> None:
        """Collective. Write a checkpoint of the last step."""
        each = zip(self._recorders, self._limiters, strict=True)
        own = [{"history": one.memory(), "times_limited": limiter.counts} for one, limiter in each]
        memory = joined(own) | {
            "options": self._options,
            "evolution": self.evolution.memory(),
            "functionals": self._functionals,
            "last_output": self._last_output,
        }
        names = [one.problem.u.name() for one in self.evolution.species]
        write_checkpoint(path, self.cells, memory, names, fields)
