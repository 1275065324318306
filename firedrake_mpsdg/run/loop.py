"""The time loop, with its callbacks and output."""

import functools
from collections.abc import Callable, Iterable
from typing import TypeAlias, TypeVar

from ..errors import InputError, InputTypeError, real
from ..events import logged
from ..stepping.advice import refuse_absurd_run, warn_of_many_steps
from .driver import Driver
from .files import Fields, PathLike, checked_fields, writable
from .monitors import Monitors, UserMonitors
from .output_times import OutputTimes
from .progress import Progress
from .stops import Stops

#: An end that is before the start by less than this part of it is the same time, rounded.
_ROUNDING = 1e-12

Stepper = TypeVar("Stepper")
#: A user's callback that has been given its stepper.
BoundCallback: TypeAlias = Callable[[], object]


def bound_callbacks(
    name: str,
    callbacks: Callable[[Stepper], object] | Iterable[Callable[[Stepper], object]] | None,
    stepper: Stepper,
) -> list[BoundCallback]:
    """None, one callback or several, as functions with no argument."""
    if callbacks is None:
        return []
    if isinstance(callbacks, Iterable) and not callable(callbacks):
        listed = list(callbacks)
    else:
        listed = [callbacks]
    if not all(map(callable, listed)):
        raise InputTypeError(f"{name} is not callable; give a function f(stepper), or a list.")
    return [functools.partial(callback, stepper) for callback in listed]


class Loop:
    """One call of `MPSStepper.run`, which describes the arguments. All is checked before a step."""

    def __init__(
        self,
        driver: Driver,
        t_end: float,
        times: Iterable[float] | None,
        every: float | None,
        on_step: list[BoundCallback],
        on_output: list[BoundCallback],
        vtk: PathLike | None,
        checkpoint: PathLike | None,
        fields: Fields,
        monitors: UserMonitors | None,
    ) -> None:
        evolution = driver.evolution
        comm = driver.cells.comm
        self._driver = driver
        self._start = real("t", evolution.clock)
        self._end = real("t_end", t_end)
        if self._end < self._start - _ROUNDING * abs(self._start):
            raise InputError(
                f"t_end is {self._end:g}, before t = {self._start:g}. Give the time to stop at."
            )
        self._end = max(self._end, self._start)
        self._times = OutputTimes(self._start, self._end, times, every, evolution.start)
        if not (on_step or on_output):
            self._times.refuse_if_absurd()
        self._on_step = on_step
        self._on_output = on_output
        self._fields = checked_fields(fields, driver.solutions)
        self._monitors = Monitors(evolution.mixture, monitors, driver.monitors)
        self._checkpoint = None if checkpoint is None else writable("checkpoint", checkpoint, comm)
        self._vtk = None if vtk is None else writable("vtk", vtk, comm)
        if self._vtk:
            driver.series(self._vtk)
        self._has_output = bool(on_output) or any(
            wish is not None for wish in (times, every, vtk, checkpoint)
        )
        self._stops = Stops(comm, on_terminate=checkpoint is not None)
        self._saved_step: int | None = None

    @logged("MPSRun")
    def run(self, progress: bool) -> None:
        """Collective."""
        driver = self._driver
        shown = progress and driver.cells.comm.rank == 0
        meter = Progress(self._start, self._end, self._describe, shown)
        driver.watch(self._monitors)
        with self._stops, driver:
            try:
                self._record_monitors()
                if not self._on_output:
                    self._check_length()
                if self._has_output and self._times.include_start:
                    self._output(first=True)
                # At the start too, a callback may end the run or change the coefficients.
                if self._on_output and not self._stops.due():
                    self._check_length()
                self._steps(meter)
                self._record_monitors()
                self._save()
            finally:
                meter.close(driver.evolution.t)

    def _record_monitors(self) -> None:
        if self._monitors.names:
            self._driver.record()

    def _check_length(self) -> None:
        """Collective. Judge the steps up to the first time at which a callback may end the run."""
        evolution = self._driver.evolution
        if not self._on_step:
            output = self._times.first_after(evolution.t) if self._on_output else self._end
            refuse_absurd_run(evolution, min(output, self._end), self._end)
        warn_of_many_steps(evolution, self._end)

    def _steps(self, meter: Progress) -> None:
        evolution = self._driver.evolution
        end = self._end
        watched = bool(self._on_step or self._monitors.names)
        output = self._times.first_after(evolution.t)
        while not self._stops.due() and evolution.t < end:
            self._driver.step(min(output, end), end, watched)
            reached = evolution.t
            meter.update(reached)
            if self._on_step:
                self._call(self._on_step)
            if reached >= output and self._has_output:
                self._output()
            # A callback may have assigned to t.
            if reached >= output or evolution.t != reached:
                output = self._times.first_after(evolution.t)

    @logged("MPSCallbacks")
    def _call(self, callbacks: list[BoundCallback]) -> None:
        self._driver.publish()
        for callback in callbacks:
            try:
                callback()
            except StopIteration:
                self._stops.request()
        self._driver.absorb()

    def _output(self, first: bool = False) -> None:
        """Serve an output time. One that the last run ended on is not served twice."""
        driver = self._driver
        t = driver.evolution.t
        fresh = driver.note_output() or not first
        if self._on_output and fresh:
            self._call(self._on_output)
        if self._vtk and not (first and driver.series(self._vtk).last == t):
            driver.write_vtk(self._vtk, self._fields)
        if not first:
            self._save()

    def _save(self) -> None:
        steps = self._driver.evolution.steps
        if self._checkpoint and steps != self._saved_step:
            self._driver.save(self._checkpoint, self._fields)
            self._saved_step = steps

    def _describe(self) -> str:
        evolution = self._driver.evolution
        low, high = self._driver.last_range
        return f"t={evolution.t:.4g} dt={evolution.dt:.2e} u=[{low:.4g}, {high:.4g}]"
