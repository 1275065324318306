"""An evolution with its report, its history and its files."""

import math
from pathlib import Path
from typing import Any

from ..errors import MPSError
from ..events import logged
from ..problem.adjoint import refuse_if_recording
from ..stepping.evolution import Evolution
from .checkpoint import write_checkpoint
from .history import History, Recorder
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

    Attributes
    ----------
    last_output : float or None
        The last output time that has been served.
    """

    def __init__(
        self,
        evolution: Evolution,
        options: dict[str, Any],
        stride: int | None,
        memory: dict[str, Any] | None,
    ) -> None:
        self.evolution, self.cells, self._options = evolution, evolution.system.cells, options
        self.recorder, self.counts = Recorder(stride), evolution.system.limiter.counts
        self.counts.all[:] = 0
        self.last_output: float | None = None
        self._resumed_at: float | None = None
        if memory is not None:
            evolution.restore(memory["evolution"])
            self.recorder.restore(memory["history"])
            self.counts.owned[:] = memory["times_limited"].owned
            self.last_output, self._resumed_at = memory["last_output"], evolution.t
        self._series: dict[Path, VTKSeries] = {}
        self._report: Report | None = make_report(evolution)
        self._published = True
        if memory is None:
            self.record()

    def __enter__(self) -> None:
        self.absorb()

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> None:
        # Only our own errors are sure to be raised on every rank; after any other, none may wait.
        try:
            self.publish(together=error is None or isinstance(error, MPSError))
        except KeyboardInterrupt:
            self.publish(together=False)
            raise

    @property
    def report(self) -> Report:
        """Collective, unless `publish` has been called since the last step."""
        if self._report is None:
            self._report = make_report(self.evolution)
        return self._report

    @property
    def history(self) -> History:
        return self.recorder.history(self.report, self.evolution.integrator.dt, self.cells.comm)

    @logged("MPSHistory")
    def record(self) -> None:
        """Collective. Add a row to the history."""
        self.recorder.record(self.report, self.evolution.integrator.dt)

    def step(self, t_end: float = math.inf, horizon: float = math.inf) -> None:
        """Collective. One step, which `u` and `t` do not show until `publish`."""
        self._published, self._report = False, None
        self.evolution.step(t_end, horizon)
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

    def absorb(self) -> None:
        """Collective. Take in the user's assignments. `publish` comes before they look again."""
        refuse_if_recording("MPSStepper")
        self.evolution.absorb()
        self._published, self._report = False, None

    def series(self, path: Path) -> VTKSeries:
        """Collective."""
        if path not in self._series:
            self._series[path] = VTKSeries(path, self.evolution, self._resumed_at)
        return self._series[path]

    @logged("MPSWriteVTK")
    def write_vtk(self, path: Path, fields: list[Any]) -> None:
        """Collective."""
        self.publish()
        self.series(path).write(fields)

    def save(self, path: Path, fields: list[Any]) -> None:
        """Collective. Write a checkpoint of the last step."""
        memory = {
            "options": self._options,
            "evolution": self.evolution.memory(),
            "history": self.recorder.memory(),
            "times_limited": self.counts,
            "last_output": self.last_output,
        }
        write_checkpoint(path, self.cells, memory, self.evolution.problem.u.name(), fields)
