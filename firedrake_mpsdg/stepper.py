"""The stepper that users hold."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from ._types import Function, UserBounds
from .bounds.kernel import checked_bounds_at
from .errors import checked_keywords
from .operators.choose import checked_backend
from .problem.adjoint import refuse_if_recording
from .problem.coupling import checked_problems, coupled
from .problem.limits import bounds_for_each
from .problem.problem import ConvectionDiffusionProblem
from .proof import provable_method
from .run import loop, plots
from .run.checkpoint import Checkpoint
from .run.driver import Driver
from .run.files import Fields, PathLike, as_function, checked_fields, writable
from .run.history import checked_stride
from .run.monitors import UserMonitors
from .run.restart import load_into
from .semidiscrete.system import System
from .space.ddg import DDG, DEFAULT_METHOD, checked_method
from .species.mixture import Mixture
from .stepping.evolution import Evolution
from .stepping.options import TimeOptions
from .stepping.steady import SteadyState
from .storage.system import StorageSystem

Callback = Callable[["MPSStepper"], object]


class MPSStepper:
    """Advances a problem's `u` in time, keeping its bounds and ∫ M u.

    Making a stepper limits `u`. If a step fails, `u` and `t` keep the last good one. Under MPI,
    every method is collective, and the properties may be read on any one rank.

    Parameters
    ----------
    problem : ConvectionDiffusionProblem, or a list of them
        Those in a list are species. They share the mesh, the degree and `t`, and advance together.
        The coefficients of each may hold the unknowns of the others.
    bounds : pair, optional
        (lo, hi), either of which may be None. By default, the bounds that the problem implies.
        Species take one pair for all, or a list with a pair or None for each.
    bounds_at : {"nodes", "test_set", "everywhere"}
        The bounds hold on the γ-test sets; with "nodes" also at the nodes of `u` and at the points
        written to VTK; with "everywhere" at every point. Only DQ2 has test sets: on any other
        element "test_set" takes the points of "nodes", and limits by scaling alone.
    dt : float, optional
        A fixed step. By default the step is chosen, and follows the state and the coefficients.
    method : DDG
        The spatial method.
    scheme : str, optional
        "auto" chooses the scheme and the step, and may change them during the run. The default is
        "ssprk33" with a given `dt`, under `advance`, in a short run and while a theorem covers the
        run, and else "auto". To choose yourself: "ssprk33", "ssprk43", "ssprk93", "ssprk104" or
        "euler"; for steps beyond their limit, "implicit" or "rkl2".
    backend : {"auto", "ufl"}
        "ufl" assembles the form at each stage; "auto" takes the fastest path with the same answer.
    limit : bool
        False gives the bare scheme.
    prove : bool
        Choose the step, and the parameters that `method` leaves open, so that a theorem covers
        every step; refuse with the reason if none can.
    rtol, atol : float, optional
        The root mean square error of a long step is kept below `atol` (0) plus `rtol` times that
        of u less its mean. For "implicit" and "rkl2", `rtol` is 1e-4 unless given. With neither,
        a chosen scheme keeps its error below the mesh's own.
    solver_parameters : dict, optional
        PETSc options for "implicit", such as ``{"pc_type": "lu"}`` or ``{"pc_type": "mg"}``.
    options_prefix : str, optional
        The prefix of those options on the command line.
    record_every : int, optional
        The steps between rows of `history`. By default the rows thin out as the run goes on.
    restart : Checkpoint, optional
        A saved run to go on from. The problem must be built on its `mesh`.
    """

    @checked_keywords
    def __init__(
        self,
        problem: ConvectionDiffusionProblem | Sequence[ConvectionDiffusionProblem],
        *,
        bounds: UserBounds | Sequence[UserBounds | None] | None = None,
        bounds_at: str = "nodes",
        dt: float | None = None,
        method: DDG = DEFAULT_METHOD,
        scheme: str | None = None,
        backend: str = "auto",
        limit: bool = True,
        prove: bool = False,
        rtol: float | None = None,
        atol: float | None = None,
        solver_parameters: dict[str, Any] | None = None,
        options_prefix: str | None = None,
        record_every: int | None = None,
        restart: Checkpoint | None = None,
    ) -> None:
        refuse_if_recording("MPSStepper")
        stepping = TimeOptions(
            scheme, dt, bool(prove), rtol, atol, solver_parameters, options_prefix
        )
        problems = checked_problems(problem)
        self._listed = isinstance(problem, (list, tuple))
        method = stepping.suited(checked_method(method))
        limits = bounds_for_each(bounds, len(problems))
        bounds_at = checked_bounds_at(bounds_at)
        backend = checked_backend(backend)
        stride = checked_stride(record_every)
        # The default β1 reads as the paper's number on every element, so the one in use is saved.
        chosen = {"beta1": method.beta1_on(problems[0].cells.element), "prove": bool(prove)}
        pairs = [None if own is None else list(own) for own in limits]
        options = {
            "bounds": pairs if len(pairs) > 1 else pairs[0],
            "bounds_at": bounds_at,
            "limit": bool(limit),
            "method": dataclasses.asdict(method) | chosen,
            "scheme": stepping.name,
        }
        memory = None if restart is None else load_into(problems, restart, options)
        systems = []
        for one, own in zip(coupled(problems), limits, strict=True):
            kind = System if one.storage is None else StorageSystem
            its = provable_method(one, method, own, bounds_at) if prove else method
            systems.append(kind(one, its, own, bounds_at, backend, bool(limit), stepping.slack))
        self._evolution = Evolution(Mixture(systems), stepping)
        self._driver = Driver(self._evolution, options, stride, memory)

    def _as_given(self, entries: Any) -> Any:
        """One entry for each problem if those came in a list, and else the only one."""
        return entries if self._listed else entries[0]

    @property
    def t(self) -> float:
        """The time of `u`."""
        return float(self._evolution.clock)

    @property
    def dt(self) -> float:
        """The step in force."""
        return float(self._evolution.dt)

    @property
    def bounds(self) -> Any:
        """The bounds in force, as (lo, hi). For a list of problems, a list of them."""
        return self._as_given([one.system.bounds.for_user() for one in self._evolution.species])

    @property
    def report(self) -> Any:
        """The range, the mass and the counts after the last step.

        For a list of problems, `report[k]` or `report[name]` is that of one species.
        """
        return self._as_given(self._driver.reports)

    @property
    def history(self) -> Any:
        """The range, the mass, the counts and the monitors from the start to the last step.

        For a list of problems, `history[k]` is that of one species, and a column has them all.
        """
        return self._as_given(self._driver.histories)

    def advance(self) -> None:
        """Take one step."""
        with self._driver:
            self._driver.step()

    @checked_keywords
    def run(
        self,
        t_end: float,
        *,
        times: Iterable[float] | None = None,
        every: float | None = None,
        on_output: Callback | Iterable[Callback] | None = None,
        on_step: Callback | Iterable[Callback] | None = None,
        vtk: PathLike | None = None,
        checkpoint: PathLike | None = None,
        fields: Fields = (),
        monitors: UserMonitors | None = None,
        progress: bool = True,
    ) -> None:
        """Take steps until exactly `t_end`. Ctrl-C stops at a whole step, from which it can go on.

        Parameters
        ----------
        times, every : optional
            The output times, on which steps land exactly: a list, of which those in this run count;
            or an interval, which gives its multiples and `t_end`. By default, now and `t_end`.
        on_output, on_step : callable or list of them, optional
            Called with the stepper at each output time, or after each step. They may assign to `u`
            or to coefficients, and raise `StopIteration` to end the run.
        vtk : path, optional
            A .pvd series that gets each output time.
        checkpoint : path, optional
            Replaced at each output time, at the end, and on Ctrl-C or SIGTERM.
        fields : list of Function
            Written to both files beside `u`.
        monitors : dict, optional
            More columns for `history`, by name: a point, for the solution there, or a UFL
            functional such as ``u**2 * dx``. They are recorded until the next call of `run`.
        progress : bool
            Whether a long run shows a bar, or plain lines if standard error is no terminal.
        """
        after_step = loop.bound_callbacks("on_step", on_step, self)
        at_output = loop.bound_callbacks("on_output", on_output, self)
        output = (vtk, checkpoint, fields, monitors)
        loop.Loop(self._driver, t_end, times, every, after_step, at_output, *output).run(progress)

    @checked_keywords
    def run_to_steady_state(
        self, *, rtol: float = 1e-8, atol: float = 0.0, max_steps: int = 200
    ) -> SteadyState | list[SteadyState]:
        """Replace `u` by the bounded steady state that it tends to; `t` stays as it is.

        It works with every scheme. If there is no such state, an error says why and `u` is kept.

        Parameters
        ----------
        rtol, atol : float
            The root mean square of u_t must fall to `atol` plus `rtol` times its present value.
        max_steps : int
            The most steps in pseudo-time.

        Returns
        -------
        SteadyState
            With `residual`, `initial_residual`, `correction` and `steps`. For a list of
            problems, a list of them.
        """
        with self._driver:
            return self._as_given(self._evolution.settle(rtol, atol, max_steps))

    @checked_keywords
    def write_vtk(self, path: PathLike, fields: Fields = ()) -> None:
        """Add `u` and some more `Function`s to the .pvd series at `path`."""
        with self._driver:
            self._driver.write_vtk(*self._checked(path, fields))

    @checked_keywords
    def save_checkpoint(self, path: PathLike, fields: Fields = ()) -> None:
        """Save the run, and some more `Function`s, for `Checkpoint` to read."""
        with self._driver:
            self._driver.save(*self._checked(path, fields))

    def _checked(self, path: PathLike, fields: Fields) -> tuple[Path, list[Function]]:
        fields = checked_fields(fields, self._driver.solutions)
        return writable("path", path, self._driver.cells.comm), fields

    def plot(self, path: PathLike | None = None, *, axes: Any = None, **style: Any) -> Any:
        """Draw `u`, on `axes` if given; save it if there is a `path`; return the figure.

        `style` goes to matplotlib. In 3D the surface is shown. Each species gets axes of its own.
        """
        driver = self._driver
        solutions = dict(zip(driver.names, driver.solutions, strict=True))
        return plots.plot(driver.cells, solutions, path, axes, style)

    def plot_limiter(self, path: PathLike | None = None, *, axes: Any = None, **style: Any) -> Any:
        """Draw how often each cell has been limited, as `plot` draws `u`."""
        cells = self._driver.cells
        labels = [f"times {name} was limited" for name in self._driver.names]
        counts = {
            label if len(labels) > 1 else "times limited": as_function(cells, system.limiter.counts)
            for label, system in zip(labels, self._evolution.mixture.systems, strict=True)
        }
        if cells.shapes.dim > 1:
            style.setdefault("cmap", "YlOrRd")
        return plots.plot(cells, counts, path, axes, style)
