"""What the writers share: paths, fields, and file operations that every rank agrees on."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import firedrake as fd

from .. import _firedrake
from .._types import Comm, Function
from ..errors import InputError, InputTypeError, MPSError
from ..mesh.cells import Cells, Field

Result = TypeVar("Result")
PathLike = str | os.PathLike[str]
#: The user's `Function`s that are to be written beside u.
Fields: TypeAlias = Function | Iterable[Function]


class FileError(MPSError, OSError):
    """A file cannot be read or written."""


def on_first_rank(comm: Comm, action: Callable[[], Result]) -> Result:
    """Collective. Run `action` on rank 0; give its result, or raise its error, on every rank."""
    result: Any = None
    if comm.rank == 0:
        try:
            result = action()
        except MPSError as error:
            result = error
        except OSError as error:
            result = FileError(f"{error}. Check the path, its permissions and the free space.")
    result = comm.bcast(result)
    if isinstance(result, MPSError):
        raise result
    return result


def checked_path(name: str, path: PathLike) -> Path:
    """The user's path, made absolute so that a later change of folder does not move the file."""
    if not isinstance(path, (str, os.PathLike)):
        raise InputTypeError(f"{name} is {path!r}; give the path of a file.")
    return Path(path).absolute()


def writable(name: str, path: PathLike, comm: Comm) -> Path:
    """Collective. The path of a file to be written, whose folder is made if need be."""
    target = checked_path(name, path)

    def prepare() -> None:
        target.parent.mkdir(parents=True, exist_ok=True)
        if target.is_dir() or not os.access(target.parent, os.W_OK):
            raise FileError(f"{target} cannot be written. Name a file in a folder of your own.")

    on_first_rank(comm, prepare)
    return target


def checked_fields(fields: Fields, solutions: list[Function]) -> list[Function]:
    """The user's `Function`s that are to be written beside the `solutions`."""
    u = solutions[0]
    single = isinstance(fields, fd.Function) or not isinstance(fields, Iterable)
    fields = [
        field
        for field in ([fields] if single else fields)
        if not any(field is solution for solution in solutions)
    ]
    names = [solution.name() for solution in solutions]
    for field in fields:
        if not isinstance(field, fd.Function):
            raise InputTypeError(
                f"fields holds a {type(field).__name__}; interpolate it into a named Function."
            )
        if field.function_space().mesh().unique() is not u.function_space().mesh():
            raise InputError(
                f"The field {field.name()!r} is not on u's mesh. Interpolate it there."
            )
        if field.name() in names:
            raise InputError(f"Two fields are named {field.name()!r}. Rename one.")
        names.append(field.name())
    return fields


def copy_of(function: Function, name: str) -> Function:
    """Collective. The values of a `Function` that is not mixed, in a plain space under `name`.

    Firedrake's writers cannot take a view of one component, or a space with a boundary set.
    """
    space = function.function_space()
    copy = fd.Function(fd.FunctionSpace(space.mesh(), space.ufl_element()), name=name)
    if not space.boundary_set:
        copy.dat.data[:] = function.dat.data_ro.reshape(copy.dat.data_ro.shape)
    else:
        # Such a space numbers its nodes in another order.
        values = function.dat.data_ro_with_halos[_firedrake.cell_nodes(space)]
        copy.dat.data_wo_with_halos[_firedrake.cell_nodes(copy.function_space())] = values
    return copy


def as_function(cells: Cells, field: Field) -> Function:
    """A copy of a field with one number for each cell, or for each node."""
    function = fd.Function(cells.constants if field.owned.shape[1] == 1 else cells.space)
    function.dat.data[:] = field.owned.reshape(-1)
    return function
