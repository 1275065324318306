"""The stepper that users hold."""

from typing import Any

from .bounds.points import checked_bounds_at
from .errors import InputError, checked_keywords, real
from .method.ddg import DDG, DEFAULT_METHOD, checked_method
from .operators.choose import checked_backend
from .problem.limits import checked_bounds
from .problem.problem import ConvectionDiffusionProblem, checked_problem
from .run.report import Report, make_report
from .stepping.evolution import Evolution
from .stepping.proof import provable_method
from .stepping.schemes import Scheme
from .stepping.system import System


class MPSStepper:
    """Advances a problem's `u` in time, to third order, keeping its bounds and ∫ M u.

    Making a stepper limits `u`. If a step fails, `u` and `t` keep the last good one. Under MPI,
    every method is collective, and the properties may be read on any one rank.

    Parameters
    ----------
    problem : ConvectionDiffusionProblem
    bounds : pair, optional
        (lo, hi), either of which may be None. By default, the bounds that the problem implies.
    bounds_at : {"nodes", "test_set", "everywhere"}
        The bounds hold on the γ-test sets; with "nodes" also at the nodes of `u` and at the points
        written to VTK; with "everywhere" at every point.
    dt : float, optional
        A fixed step. By default the step is chosen, and follows the state and the coefficients.
    method : DDG
        The spatial method.
    scheme : str
        "ssprk33", "ssprk43", "ssprk93", "ssprk104" or "euler".
    backend : {"auto", "ufl"}
        "ufl" assembles the form at each stage; "auto" takes the fastest path with the same answer.
    limit : bool
        False gives the bare scheme.
    """

    @checked_keywords
    def __init__(
        self,
        problem: ConvectionDiffusionProblem,
        *,
        bounds: Any = None,
        bounds_at: str = "nodes",
        dt: float | None = None,
        method: DDG = DEFAULT_METHOD,
        scheme: str = "ssprk33",
        backend: str = "auto",
        limit: bool = True,
        prove: bool = False,
        rtol: float | None = None,
        atol: float | None = None,
        solver_parameters: dict[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        choices = Scheme(scheme, dt, bool(prove), rtol, atol, solver_parameters, options_prefix)
        problem, method = checked_problem(problem), checked_method(method)
        limits = None if bounds is None else checked_bounds(bounds)
        bounds_at, backend = checked_bounds_at(bounds_at), checked_backend(backend)
        if prove:
            method = provable_method(problem, method, limits, bounds_at)
        system = System(problem, method, limits, bounds_at, backend, bool(limit))
        self._evolution = Evolution(system, choices)
        self._report: Report | None = make_report(self._evolution)

    @property
    def t(self) -> float:
        """The time of `u`."""
        return float(self._evolution.problem.t)

    @property
    def dt(self) -> float:
        """The step in force."""
        return float(self._evolution.integrator.dt)

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        """The bounds in force."""
        return self._evolution.system.bounds.for_user()

    @property
    def report(self) -> Report:
        """The range, the mass and the counts after the last step."""
        if self._report is None:
            self._report = make_report(self._evolution)
        return self._report

    def advance(self) -> None:
        """Take one step."""
        self._evolution.absorb()
        self._evolution.step()
        self._publish()

    def run(self, t_end: float) -> None:
        """Take steps until exactly `t_end`."""
        evolution, t_end = self._evolution, real("t_end", t_end)
        if t_end < self.t - 1e-12 * abs(self.t):
            raise InputError(
                f"t_end is {t_end:g}, before t = {self.t:g}. Give the time to stop at."
            )
        evolution.absorb()
        try:
            while evolution.t < t_end:
                evolution.step(t_end, t_end)
        finally:
            self._publish()

    def _publish(self) -> None:
        self._evolution.publish()
        # Making the report is collective, so under MPI it cannot wait until one rank asks for it.
        shared = self._evolution.system.cells.comm.size > 1
        self._report = make_report(self._evolution) if shared else None
