"""A time series for ParaView."""

import html
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import firedrake as fd
import numpy as np

from .. import _firedrake
from .._types import Function
from ..errors import InputError
from ..mesh.nodal import NodalValues
from ..pointwise.fields import block_entries
from ..problem.limits import Limits
from ..stepping.evolution import Evolution
from .by_species import distinct_names
from .files import copy_of, on_first_rank

_ENTRY = re.compile(r'<DataSet timestep="([^"]+)" file="[^"]+" />\n')
_LIMITED = "times_limited"
#: VTK's vectors have three entries, and its tensors three by three.
_LONGEST_AXIS = 3


def _escaped(name: str) -> str:
    """`name` as an XML attribute in ASCII. Firedrake writes it just as it is given."""
    return html.escape(name).encode("ascii", "xmlcharrefreplace").decode()


def _arrays(field: Function, name: str) -> Iterator[Function]:
    """Collective. Copies of `field`, or of its parts if VTK has no array of its shape."""
    shape = field.ufl_shape
    if len(field.function_space()) > 1:
        for part in field.subfunctions:
            yield from _arrays(part, part.name())
    elif len(shape) <= 2 and max(shape, default=0) <= _LONGEST_AXIS:
        yield copy_of(field, _escaped(name))
    else:
        for index, component in block_entries(field).items():
            yield from _arrays(field.sub(component), f"{name}{list(index)}")


class VTKSeries:
    """Writes each u as Lagrange cells of its own degree, and how often each cell has been limited.

    Parameters
    ----------
    resumed_at
        Entries up to this time that the file already has are kept; None starts it afresh.

    Attributes
    ----------
    last : float
        The time of the last entry.
    """

    def __init__(self, path: Path, evolution: Evolution, resumed_at: float | None) -> None:
        if path.suffix != ".pvd":
            raise InputError(f"{path.name} cannot hold a VTK series. Give a name ending in .pvd.")
        if not path.name.isascii() or set(path.name) & set('&<"'):
            raise InputError(
                f"Firedrake cannot list {path.name} in a VTK series. Give the file a name in "
                'ASCII, without &, < or ".'
            )
        self._path = path
        self._evolution = evolution
        cells = evolution.mixture.cells
        element = cells.element
        # These are VTK's own points. Filling them here keeps rounding from crossing a bound.
        space = fd.FunctionSpace(cells.mesh, element.family, element.degree, variant="equispaced")
        self._nodal = NodalValues(space, cells)
        names = distinct_names([one.problem.solution for one in evolution.species])
        counts = [f"{_LIMITED}_{name}" for name in names] if len(names) > 1 else [_LIMITED]
        self._own_names = names + counts
        self._solutions = [fd.Function(space, name=_escaped(name)) for name in names]
        self._counts = [fd.Function(space, name=_escaped(name)) for name in counts]
        self._names: list[str] | None = None
        self._open(lambda time: resumed_at is not None and time <= resumed_at)

    def _open(self, keep: Callable[[float], bool]) -> None:
        """Collective. Open the series, with those of its entries whose times pass `keep`."""
        comm = self._evolution.mixture.cells.comm
        self.last = on_first_rank(comm, lambda: self._trim(keep))
        mode = "a" if self.last > -math.inf else "w"
        self._file = _firedrake.vtk_file(str(self._path), self._counts[0].function_space(), mode)

    def _trim(self, keep: Callable[[float], bool]) -> float:
        """Drop the later entries, and one that a kill cut short; return the last time left."""
        self._path.with_suffix("").mkdir(exist_ok=True)
        text = self._path.read_text(errors="replace") if self._path.exists() else ""
        kept = [entry for entry in _ENTRY.finditer(text) if keep(float(entry[1]))]
        if not kept:
            return -math.inf
        self._path.write_text(text[: kept[-1].end()] + "</Collection>\n</VTKFile>\n")
        return float(kept[-1][1])

    def write(self, fields: list[Function]) -> None:
        """Collective. Add the published state; it replaces any entries that are not earlier."""
        evolution = self._evolution
        arrays = [array for field in fields for array in _arrays(field, field.name())]
        names = [html.unescape(array.name()) for array in arrays]
        taken = self._own_names + names
        for name in names:
            if taken.count(name) > 1:
                raise InputError(f"Two arrays would be named {name!r}. Rename one of the fields.")
        if self._names not in (None, names):
            raise InputError(
                f"{self._path.name} was begun with the fields {self._names}, and now gets {names}. "
                "Give the same ones each time, or start another file."
            )
        self._names = names
        if evolution.t <= self.last:
            self._open(lambda time: time < evolution.t)
        for k, system in enumerate(evolution.mixture.systems):
            problem = system.problem
            state = problem.nodal.read(problem.solution)
            # A solution other than u is a density.
            bounds = system.bounds if problem.solution is problem.u else Limits(0.0)
            self._nodal.write(self._solutions[k], state, bounds if system.limit else None)
            counts = np.broadcast_to(system.limiter.counts.owned, state.shape)
            self._nodal.write(self._counts[k], counts)
        self._file.write(*self._solutions, *self._counts, *arrays, time=evolution.t)
        self.last = evolution.t
