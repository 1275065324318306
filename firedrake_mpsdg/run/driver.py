"""An evolution with its report, its history and its files."""

import math
from pathlib import Path
from typing import Any

from .._types import Function
from ..errors import MPSError
from ..events import logged
from ..problem.adjoint import refuse_if_recording
from ..stepping.evolution import Evolution
from .checkpoint import write_checkpoint
from .history import History, Readings, Recorder
from .monitors import Monitors
from .report import Report, make_report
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
        self.cells = evolution.system.cells
        self.recorder = Recorder(stride)
        self.monitors = Monitors(evolution.system)
        self._readings: Readings = {}
        self._options = options
        self._limiter = evolution.system.limiter
        # Limiting the initial state is not counted.
        self._limiter.set_counts(0.0)
        self._last_output: float | None = None
        self._resumed_at: float | None = None
        if memory is not None:
            evolution.restore(memory["evolution"])
            self.recorder.restore(memory["history"])
            self._limiter.set_counts(memory["times_limited"].owned)
            self._last_output = memory["last_output"]
            self._resumed_at = evolution.t
        self._series: dict[Path, VTKSeries] = {}
        self._report: Report | None = make_report(evolution)
        self._published = True
        if memory is None:
            self.record()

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
    def report(self) -> Report:
        """The report on the last step. Collective, unless `publish` has been called since."""
        if self._report is None:
            self._report = make_report(self.evolution)
        return self._report

    @property
    def history(self) -> History:
        dt = self.evolution.dt
        return self.recorder.history(self.report, dt, self._readings, self.cells.comm)

    def watch(self, monitors: Monitors) -> None:
        """Collective. Record these monitors from now on, in place of those so far."""
        if self._readings:
            self.record()
        self.monitors = monitors
        self._readings = {}

    @logged("MPSHistory")
    def record(self) -> None:
        """Collective. Add a row to the history."""
        if self.monitors.names:
            self.publish()
        self.recorder.record(self.report, self.evolution.dt, self._readings)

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
        if self.evolution.steps >= self.recorder.due:
            self.record()

    def publish(self, together: bool = True) -> None:
        """Bring `u` and `t` up to the last step. Collective, if all ranks are here `together`."""
        if not self._published:
            self.evolution.publish()
            self._published = True
        # Making the report is collective, so it cannot wait until one rank asks for it.
        if together and self._report is None and self.cells.comm.size > 1:
            self._report = make_report(self.evolution)
        # Nor can the monitors, on any number of ranks: by then the user may have assigned to u.
        if together and not self._readings:
            self._readings = self.monitors.read()

    def absorb(self) -> None:
        """Collective. Take in the user's assignments. `publish` comes before they look again."""
        refuse_if_recording("MPSStepper")
        self.evolution.absorb()
        self._forget()

    def _forget(self) -> None:
        """Drop what was known of the last step."""
        self._published = False
        self._report = None
        self._readings = {}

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
        memory = {
            "options": self._options,
            "evolution": self.evolution.memory(),
            "history": self.recorder.memory(),
            "times_limited": self._limiter.counts,
            "last_output": self._last_output,
        }
        write_checkpoint(path, self.cells, memory, self.evolution.problem.u.name(), fields)
