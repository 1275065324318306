"""The checkpoint file: a Firedrake `CheckpointFile` with one group of our own.

The group's attribute `format` is the version of what follows. Its dataset `record` is JSON text,
in which {"function": name, "checksum": n} stands for a `Function` in the file, and {"parts": [...]}
for a mixed one. A reader ignores keys that it does not know, so `format` goes up only when a key
changes its meaning. The memory of further species stands under "others", beside the first's.
"""

import itertools
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np

from .._types import Comm, Function
from ..errors import InputError, checked_keywords, one_of
from ..events import logged
from ..mesh.cells import Cells, Field
from ..species.values import parted
from .files import FileError, PathLike, as_function, checked_path, copy_of, on_first_rank

FORMAT = 1
_GROUP = "firedrake_mpsdg"
#: The bytes of HDF5's signature. A file that is shorter may be one of ours that was cut off.
_SIGNATURE_LENGTH = 8


class Checkpoint:
    """A saved run. Build the problem on its `mesh`, and give it to `MPSStepper` as `restart`.

    Reading is collective, on any number of ranks. Firedrake unpickles parts of the file, so read
    only those that you trust.

    Parameters
    ----------
    path
        A file from `MPSStepper.save_checkpoint` or `MPSStepper.run`.
    comm : optional
        The ranks to spread the mesh over.

    Attributes
    ----------
    mesh
    t : float
    u : firedrake.Function
        The saved state, for a look at it without a stepper.
    species : list of firedrake.Function
        Those of all the problems that advanced together. The first is `u`.
    """

    @checked_keywords
    def __init__(self, path: PathLike, *, comm: Comm = fd.COMM_WORLD) -> None:
        self._path = path = checked_path("path", path)
        record = on_first_rank(comm, lambda: _read_record(path))
        try:
            with fd.CheckpointFile(str(path), "r", comm=comm) as file:
                self.mesh = file.load_mesh(record["mesh"])
                self._verify(self.mesh.coordinates, record["coordinates"])
                self._memory = _mapped(record["memory"], lambda value, _: self._loaded(file, value))
                self._fields = {
                    name: self._loaded_field(file, name, entry)
                    for name, entry in record["fields"].items()
                }
            self.t = self._memory["evolution"]["t"]
            self.species = [own["state"] for own in parted(self._memory["evolution"])]
            self.u = self.species[0]
            names = [record["unknown"], *record.get("other_unknowns", ())]
            for function, name in zip(self.species, names, strict=True):
                function.rename(name)
        except (KeyError, ValueError, RuntimeError, OSError) as error:
            raise _damaged(path, str(error).strip().splitlines()[-1]) from error

    def _loaded(self, file: fd.CheckpointFile, value: Any) -> Any:
        """Collective. The `Function` that an entry of the record stands for, or else the entry."""
        if not (isinstance(value, dict) and "checksum" in value):
            return value
        function = file.load_function(self.mesh, value["function"])
        self._verify(function, value["checksum"])
        return function

    def _loaded_field(self, file: fd.CheckpointFile, name: str, entry: dict[str, Any]) -> Function:
        if "parts" not in entry:
            field = self._loaded(file, entry)
            field.rename(name)
            return field
        parts = [self._loaded(file, part) for part in entry["parts"]]
        field = fd.Function(fd.MixedFunctionSpace([p.function_space() for p in parts]), name=name)
        for target, part, saved in zip(field.subfunctions, parts, entry["parts"], strict=True):
            target.dat.data[:] = part.dat.data_ro
            target.rename(saved["name"])
        return field

    @staticmethod
    def _verify(function: Function, checksum: int | None) -> None:
        if checksum not in (None, _checksum(function)):
            raise ValueError(f"the values of {function.name()} are not those that were written")

    def field(self, name: str) -> Function:
        """The `Function` of this name among the `fields` that were saved."""
        if not self._fields:
            raise InputError(f"{self._path.name} holds no fields. Give `fields` when you save it.")
        return self._fields[one_of("name", name, self._fields)]


def read_memory(checkpoint: Checkpoint, cells: Cells) -> dict[str, Any]:
    """What `write_checkpoint` was given as `memory`, with its `Field`s on `cells`."""

    def field(value: Any, _: str) -> Any:
        if not isinstance(value, fd.Function):
            return value
        result = Field(cells, value.function_space().finat_element.space_dimension())
        result.owned[:] = value.dat.data_ro.reshape(result.owned.shape)
        return result

    return _mapped(checkpoint._memory, field)


@logged("MPSCheckpoint")
def write_checkpoint(
    path: Path, cells: Cells, memory: Mapping[str, Any], names: list[str], fields: list[Function]
) -> None:
    """Collective. Write beside `path` and then rename, so that `path` is whole at all times."""
    partial = path.with_name(path.name + ".partial")
    comm = cells.comm
    mesh = cells.mesh
    # Making the file first shows a bad path on one rank, and not inside parallel HDF5.
    on_first_rank(comm, lambda: partial.write_bytes(b""))
    numbers = itertools.count()
    with fd.CheckpointFile(str(partial), "w", comm=comm) as file:

        def saved(value: Any, name: str) -> Any:
            if isinstance(value, Field):
                function = as_function(cells, value)
                file.save_function(function, name=name)
                return {"function": name, "checksum": _checksum(function)}
            return value.tolist() if isinstance(value, (np.ndarray, np.generic)) else value

        def saved_field(field: Function) -> dict[str, Any]:
            if len(field.function_space()) > 1:
                return {"parts": [saved_field(p) | {"name": p.name()} for p in field.subfunctions]}
            # HDF5 reads a name as a path, so the user's names stay in the record.
            name = f"{_GROUP}.field_{next(numbers)}"
            file.save_function(copy_of(field, name))
            # Firedrake stores some elements through a projection, which changes the last bits.
            return {"function": name, "checksum": None}

        file.save_mesh(mesh)
        record = {"mesh": mesh.name, "coordinates": _checksum(mesh.coordinates)}
        record |= {"unknown": names[0], "other_unknowns": names[1:]}
        record = _mapped(record | {"memory": memory}, saved)
        record["fields"] = {field.name(): saved_field(field) for field in fields}
    on_first_rank(comm, lambda: _seal(partial, path, record))


def _seal(partial: Path, path: Path, record: dict[str, Any]) -> None:
    """Add the record to the partial file, flush it to disk, and move it to `path`."""
    with h5py.File(partial, "a") as file:
        group = file.create_group(_GROUP)
        group.attrs["format"] = FORMAT
        text = np.frombuffer(json.dumps(record).encode(), dtype=np.uint8)
        group.create_dataset("record", data=text, fletcher32=True)
    with partial.open("rb") as stream:
        os.fsync(stream.fileno())
    partial.replace(path)


def _read_record(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileError(f"There is no checkpoint at {path}. Check the path.")
    foreign = FileError(
        f"{path} is not a checkpoint of firedrake_mpsdg. Give a file that "
        "stepper.save_checkpoint(path) or stepper.run(checkpoint=path) wrote."
    )
    if path.stat().st_size >= _SIGNATURE_LENGTH and not h5py.is_hdf5(path):
        raise foreign
    try:
        with h5py.File(path, "r") as file:
            version = int(file[_GROUP].attrs["format"]) if _GROUP in file else None
            if version is not None and version <= FORMAT:
                return json.loads(file[_GROUP]["record"][:].tobytes())
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise _damaged(path, str(error)) from error
    if version is None:
        raise foreign
    raise FileError(
        f"{path} has format {version}, from a newer release; this one reads up to format {FORMAT}. "
        "Upgrade firedrake_mpsdg."
    )


def _damaged(path: Path, detail: str) -> FileError:
    return FileError(
        f"{path} is truncated or damaged: {detail}. Copy it again, or use an earlier checkpoint."
    )


def _checksum(function: Function) -> int:
    """Collective. The sum of the values' bits, which no order or partition changes."""
    bits = np.ascontiguousarray(function.dat.data_ro).view(np.uint64)
    return function.comm.allreduce(int(bits.sum())) % 2**64


def _mapped(value: Any, change: Callable[[Any, str], Any], name: str = _GROUP) -> Any:
    """Apply `change` to each entry of nested dictionaries, with a name made of its keys."""
    value = change(value, name)
    if not isinstance(value, Mapping):
        return value
    return {key: _mapped(entry, change, f"{name}.{key}") for key, entry in value.items()}
