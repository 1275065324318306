"""Starts an evolution from a checkpoint."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, InputTypeError
from ..problem.problem import ConvectionDiffusionProblem
from ..species.values import parted
from .checkpoint import Checkpoint, read_memory

#: The options that each part of the evolution's memory holds for.
_SPACE = ("bounds", "bounds_at", "limit", "method")
_VALID_FOR = {"system": _SPACE, **dict.fromkeys(("integrator", "pace"), (*_SPACE, "scheme"))}


def load_into(
    problems: Sequence[ConvectionDiffusionProblem], checkpoint: Checkpoint, options: dict[str, Any]
) -> dict[str, Any]:
    """Collective. Put the saved state in `u` and `t`; return the memory that `options` can use."""
    if not isinstance(checkpoint, Checkpoint):
        raise InputTypeError(
            f"restart is {checkpoint!r}. Read the file first, with saved = Checkpoint(path); build "
            "the problem on saved.mesh; and give restart=saved."
        )
    if len(problems) != len(checkpoint.species):
        raise InputError(
            f"The checkpoint holds {len(checkpoint.species)} species, and the stepper is given "
            f"{len(problems)}. Give a problem for each, in the same order; or assign from "
            "checkpoint.species, set t to checkpoint.t, and leave out restart."
        )
    problem = problems[0]
    if problem.cells.mesh is not checkpoint.mesh:
        raise InputError(
            "The problem is not on the checkpoint's mesh. Build u and the coefficients on "
            "checkpoint.mesh, which knows where each saved cell has gone."
        )
    degree = int(np.max(checkpoint.u.ufl_element().degree()))
    if degree != problem.cells.element.degree:
        raise InputError(
            f"The checkpoint is of degree {degree}, but u is of degree "
            f"{problem.cells.element.degree}. Build u in checkpoint.u.function_space(). To change "
            "the degree, call transfer(checkpoint.u, u), set t to checkpoint.t, and leave out "
            "restart."
        )
    memory = read_memory(checkpoint, problem.cells)
    evolution = memory["evolution"]
    for problem, own in zip(problems, parted(evolution), strict=True):
        problem.nodal.write(problem.u, own["state"].owned)
        problem.write_solution()
        problem.t.assign(evolution["t"])
    saved = options | memory["options"]
    for part, names in _VALID_FOR.items():
        if not all(_agree(options[name], saved[name]) for name in names):
            for own in parted(evolution):
                own.pop(part, None)
    return memory


def _agree(now: object, saved: object) -> bool:
    """Whether two options are equal, leaving out settings that only one release knows."""
    if isinstance(now, dict) and isinstance(saved, dict):
        return all(now[key] == saved[key] for key in now.keys() & saved.keys())
    return bool(now == saved)
