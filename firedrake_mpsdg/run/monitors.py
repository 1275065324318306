"""The user's points and functionals, each of which gives a column of the history."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import ufl
from ufl.domain import extract_domains

from .. import _firedrake
from .._types import Mesh
from ..errors import InputError, InputTypeError, MPSError, real
from ..mesh.cells import Cells
from ..problem.limits import Limits
from ..semidiscrete.system import System
from ..species.mixture import Mixture
from .history import COLUMNS, Readings
from .points import Point, Points

#: By its name, each monitor: a point's coordinates, or a functional.
UserMonitors: TypeAlias = Mapping[str, float | Sequence[float] | np.ndarray | ufl.Form]


class Monitors:
    """Some monitors, checked, located and compiled. Making them is collective.

    Parameters
    ----------
    earlier
        Those of the last run. If their points are the same, they need not be located again.
    """

    def __init__(
        self, mixture: Mixture, given: UserMonitors | None = None, earlier: "Monitors | None" = None
    ) -> None:
        self._systems = mixture.systems
        monitors = {} if given is None else _agreed(mixture.cells, given)
        self.names = list(monitors)
        points = {name: each for name, each in monitors.items() if isinstance(each, tuple)}
        self._points: Points | None = None
        if earlier and earlier._points and earlier._points.named == points:
            self._points = earlier._points
        elif points:
            self._points = Points(mixture.cells, points)
        self._functionals = {
            name: _assembler(name, each) for name, each in monitors.items() if name not in points
        }

    @property
    def functionals(self) -> list[str]:
        """The names of those that belong to no one species."""
        return list(self._functionals)

    def read(self) -> list[Readings]:
        """Collective. For each species, the values for the user's `u` and `t` as they stand."""
        values = {name: float(assemble()) for name, assemble in self._functionals.items()}
        readings = []
        for system in self._systems:
            if self._points:
                at_points = _bounded_values(self._points, system)
                values.update(zip(self._points.named, at_points.tolist(), strict=True))
            readings.append({name: values[name] for name in self.names})
        return readings


def _bounded_values(points: Points, system: System) -> np.ndarray:
    """Collective. The solution at the points, cut off where it leaves the bounds between nodes."""
    problem = system.problem
    bounds = system.bounds if system.limit else Limits()
    if problem.solution is not problem.u:
        # The bounds are those of another variable, with which the solution shares only its sign.
        bounds = Limits(0.0) if bounds.low >= 0 else Limits()
    return np.clip(points(problem.nodal.read(problem.solution)), *bounds)


def _agreed(cells: Cells, given: object) -> dict[str, Point | ufl.Form]:
    """Collective. The monitors, if they are sound and the same on every rank."""
    monitors: dict[str, Point | ufl.Form] = {}
    outline: object
    try:
        if not isinstance(given, Mapping):
            raise InputTypeError(
                f"monitors is a {type(given).__name__}; give a dictionary, such as "
                "{'well': (0.5, 0.5), 'energy': u**2 * dx}."
            )
        monitors = {_name(name): _monitor(name, each, cells) for name, each in given.items()}
        outline = [(name, isinstance(each, tuple) and each) for name, each in monitors.items()]
    except MPSError as error:
        outline = error
    outlines = cells.comm.allgather(outline)
    for outline in outlines:
        if isinstance(outline, MPSError):
            raise outline
    if outlines.count(outline) < len(outlines):
        raise InputError(
            "The monitors differ between the ranks. Give each rank the same names and points, in "
            "the same order."
        )
    return monitors


def _name(name: object) -> str:
    # Half of a surrogate pair is no character, and no file could hold it.
    if not isinstance(name, str) or any("\ud800" <= letter <= "\udfff" for letter in name):
        raise InputTypeError(f"A monitor's name is {name!r}, which is not text. Give a string.")
    if not name:
        raise InputError("A monitor's name is empty. Give it one.")
    if name in COLUMNS:
        raise InputError(
            f"The history already has a column {name!r}. Give the monitor a name other than "
            f"{', '.join(COLUMNS)}."
        )
    return str(name)


def _monitor(name: str, given: object, cells: Cells) -> Point | ufl.Form:
    title = f"The monitor {name!r}"
    if isinstance(given, ufl.Form):
        return _functional(title, given, cells.mesh)
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, numbers.Real):
        given = [given]
    if isinstance(given, ufl.core.expr.Expr):
        raise InputTypeError(
            f"{title} is an expression with no measure. Multiply it by dx or ds for its integral, "
            "or give a tuple of numbers for the solution at that point."
        )
    if not isinstance(given, (tuple, list)):
        raise InputTypeError(
            f"{title} is a {type(given).__name__}; give a point's coordinates, or a UFL functional "
            "such as u * dx."
        )
    point = tuple(real(f"A coordinate of the monitor {name!r}", x) for x in given)
    if len(point) != cells.shapes.dim:
        raise InputError(
            f"{title} is the point {point}, of dimension {len(point)}, but the mesh's coordinates "
            f"have dimension {cells.shapes.dim}. Give one number for each."
        )
    return point


def _functional(title: str, form: ufl.Form, mesh: Mesh) -> ufl.Form:
    if form.arguments():
        raise InputError(
            f"{title} is a form with arguments, so it is no number. Take its test and trial "
            "functions out."
        )
    for integral in form.integrals():
        domains = [integral.ufl_domain(), *extract_domains(integral.integrand())]
        if any(domain is not mesh for domain in domains):
            raise InputError(
                f"{title} is a form on another mesh than u's. Build its measure and its functions "
                "on u's mesh, which after a restart is the checkpoint's."
            )
    return form


def _assembler(name: str, form: ufl.Form) -> Callable[[], float]:
    """Collective. A function that gives the functional's value. It has been tried once."""
    # UFL leaves no integral of a zero.
    if form.empty():
        return lambda: 0.0
    try:
        assemble = _firedrake.one_form_assembler(form)
        assemble()
    except Exception as error:
        raise InputError(f"The monitor {name!r} cannot be assembled: {error}") from error
    return assemble
