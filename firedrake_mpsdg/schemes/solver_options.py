"""PETSc options for implicit stages: the user's, completed by a direct or a multigrid solver."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import scipy.sparse

from ..errors import InputError, InputTypeError
from ..mesh.cells import Cells

#: In 3D, more unknowns than this get multigrid unless the user chooses.
_MOST_DIRECT_3D = 27_000
#: Up to this many unknowns on one rank, PETSc's own LU is faster than MUMPS.
_MOST_BUILT_IN = {1: float("inf"), 2: 14_400, 3: 1728}

#: GMRES, since the matrix is not symmetric. It gives up after ten restarts.
_KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": 60, "ksp_max_it": 600, "ksp_rtol": 1e-9}
#: Newton's method corrects what a linear solve leaves, so its solves may be looser.
_KRYLOV_IN_NEWTON = {"ksp_rtol": 1e-5}
#: Newton's method takes whole updates, and gives up early: a shorter step is the better remedy.
_ITERATION = {"snes_linesearch_type": "basic", "snes_max_it": 25}
#: Inverting each block solves a matrix that has no others.
_BLOCKS = {"mat_type": "baij", "ksp_type": "preonly", "pc_type": "pbjacobi"}
#: MUMPS gets this many per cent more workspace than it estimates, since pivoting adds fill.
_MUMPS = {"mat_mumps_icntl_14": 200}
#: Incomplete LU smooths on u's space, and algebraic multigrid solves on the linear one.
_MULTIGRID = {
    "pc_mg_levels": 2,
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "gamg",
    "mg_coarse_pc_gamg_threshold": 0.02,
    "mg_coarse_pc_gamg_aggressive_coarsening": 0,
    "mg_coarse_mg_levels_ksp_type": "richardson",
    "mg_coarse_mg_levels_pc_type": "sor",
}
#: Kinds of Newton's method. A stage is judged by the size of its last update, which measures the
#: error only if the update solves with the Jacobian.
_NEWTON = ("newtonls", "newtontr", "newtontrdc", "vinewtonrsls", "vinewtonssls")
#: Krylov methods whose own test for convergence holds for a matrix that is not symmetric.
_SELF_CHECKING = ("gmres", "fgmres", "lgmres", "gcr", "bcgs", "bcgsl", "richardson")
#: Any other linear solve is repeated on its residual, to the tolerance of `_KRYLOV`. In a steady
#: state the residual is rounding from the start, so an update near rounding ends it too.
_REFINEMENT = {"snes_rtol": 1e-9, "snes_stol": 1e-12}


def check_solver_choices(parameters: object, prefix: object) -> None:
    """Refuse `solver_parameters` or an `options_prefix` of the wrong type."""
    if parameters is not None and not isinstance(parameters, Mapping):
        raise InputTypeError(
            f"solver_parameters is {parameters!r}; give a dict of PETSc options, such as "
            "{'pc_type': 'lu'} or {'pc_type': 'mg'}."
        )
    if prefix is not None and not isinstance(prefix, str):
        raise InputTypeError(f"options_prefix is {prefix!r}; give a string.")


def solver_options(
    cells: Cells,
    species: int,
    parameters: Mapping[str, Any] | None,
    prefix: str | None,
    newton: bool,
    local: bool = False,
) -> petsctools.OptionsManager:
    """Collective. The user's options with our defaults; `newton` says that a stage is nonlinear.

    As in Firedrake, the command line overrides `parameters`. A `local` matrix, which has one block
    for each cell, takes neither.
    """
    if local:
        kind = _ITERATION | {"snes_type": "newtonls"} if newton else {"snes_type": "ksponly"}
        return petsctools.OptionsManager(_BLOCKS | kind, None, default_prefix="mpsdg_cells_")
    given = dict(parameters or {})
    if given.get("snes_type") == "ksponly":
        # It is the default wherever one linear solve gives the answer, and is wrong elsewhere.
        del given["snes_type"]
    options = petsctools.OptionsManager(given, prefix, default_prefix="mpsdg_")
    chosen = options.parameters
    count = species * cells.sum(cells.count * cells.nodes)

    def default(values: Mapping[str, Any]) -> None:
        for key, value in values.items():
            options.set_default_parameter(key, value)

    krylov = chosen.get("ksp_type", "preonly") != "preonly"
    large = cells.dim == 3 and count > _MOST_DIRECT_3D and "ksp_type" not in chosen
    default({"pc_type": "mg" if krylov or large else "lu"})
    _check_preconditioner(chosen)
    if chosen["pc_type"] == "lu":
        small = cells.comm.size == 1 and count <= _MOST_BUILT_IN[cells.dim]
        default({"ksp_type": "preonly", "pc_factor_mat_solver_type": "petsc" if small else "mumps"})
        package = chosen["pc_factor_mat_solver_type"]
        default({"mat_type": "baij" if package in ("petsc", "mumps") else "aij"})
        if package == "mumps":
            default(_MUMPS)
        elif package == "petsc":
            default({"pc_factor_mat_ordering_type": "rcm" if cells.dim == 1 else "nd"})
    else:
        default(_KRYLOV | _KRYLOV_IN_NEWTON if newton else _KRYLOV)
        default({"mat_type": "aij"})
        if chosen["pc_type"] == "mg":
            default(_MULTIGRID)
    iterated = newton or not _solves_at_once(chosen)
    default({"snes_type": "newtonls" if iterated else "ksponly"})
    if iterated:
        default(_ITERATION)
        if not newton:
            default(_REFINEMENT)
    _check_stage_is_solved(chosen, iterated)
    if chosen["pc_type"] == "mg" and str(chosen["pc_mg_levels"]) != "2":
        raise InputError(
            f"pc_mg_levels={chosen['pc_mg_levels']!r} is not available: the two levels are u's "
            "space and the continuous linear one. Leave it out; the 'mg_coarse_' options govern "
            "the levels below that."
        )
    if chosen["mat_type"] not in ("aij", "baij"):
        raise InputError(
            f"mat_type={chosen['mat_type']!r} is not available. Choose 'aij' or 'baij'; for steps "
            "without a matrix, use scheme='rkl2'."
        )
    return options


def takes_whole_updates(chosen: Mapping[str, Any]) -> bool:
    """Whether Newton's method is the plain one."""
    plain = chosen["snes_type"] == "newtonls" and chosen.get("snes_linesearch_type") == "basic"
    return plain and "snes_linesearch_damping" not in chosen


def _check_preconditioner(chosen: Mapping[str, Any]) -> None:
    """Refuse solvers that need a symmetric matrix or a bilinear form."""
    if chosen["pc_type"] == "cholesky" or chosen.get("ksp_type") == "cg":
        raise InputError(
            "The DDG matrix is not symmetric, so 'cholesky' and 'cg' would give wrong answers. "
            "Use {'pc_type': 'lu'}, or {'pc_type': 'mg'}, which runs GMRES."
        )
    for key, value in chosen.items():
        # These look for a function space on the solver, and crash when they find none.
        foreign = key.endswith("python_type") and str(value).startswith("firedrake.")
        if foreign or (key.endswith("pc_type") and value == "patch"):
            raise InputError(
                f"{key}={value!r} is not available: it needs a bilinear form, and this matrix "
                "comes from probing. Use {'pc_type': 'mg'} or another of PETSc's preconditioners."
            )


def _solves_at_once(chosen: Mapping[str, Any]) -> bool:
    """Whether a linear solve that reports success is known to have solved the system."""
    if chosen["ksp_type"] == "preonly":
        return chosen["pc_type"] == "lu"
    untested = chosen.get("ksp_convergence_test") == "skip" or chosen.get("ksp_norm_type") == "none"
    return chosen["ksp_type"] in _SELF_CHECKING and not untested


def _check_stage_is_solved(chosen: Mapping[str, Any], iterated: bool) -> None:
    """Refuse options with which a stage that is far from solved could be accepted."""
    allowed = _NEWTON if iterated else ("ksponly", *_NEWTON)
    if chosen["snes_type"] not in allowed:
        raise InputError(
            f"snes_type={chosen['snes_type']!r} is not available here: it may stop far from the "
            "solution of a stiff stage. Leave it out, or choose from "
            f"{', '.join(map(repr, allowed))}."
        )
    if iterated and chosen.get("snes_convergence_test") == "skip":
        raise InputError(
            "snes_convergence_test='skip' would accept a stage that is not solved. Leave it out; "
            "'snes_rtol' sets how closely stages are solved."
        )


def coarse_interpolation(cells: Cells, species: int) -> fd.PETSc.Mat:
    """Collective. The matrix that takes the element's linear space into u's, for each species."""
    coarse = fd.FunctionSpace(cells.mesh, *cells.element.linear_space)
    one = fd.assemble(fd.interpolate(fd.TrialFunction(coarse), cells.space)).petscmat
    if species == 1:
        return one
    rows, columns = one.getLocalSize()
    starts, indices, values = one.getValuesCSR()
    scalar = scipy.sparse.csr_array((values, indices, starts), (rows, one.getSize()[1]))
    # This has the species innermost. The rows must have them between the cell and the node.
    order = np.arange(rows * species).reshape(-1, cells.nodes, species).swapaxes(1, 2).ravel()
    joint = scipy.sparse.kron(scalar, scipy.sparse.eye(species), "csr")[order]
    csr = joint.indptr.astype(indices.dtype), joint.indices.astype(indices.dtype), joint.data
    sizes = (species * rows, None), (species * columns, None)
    return fd.PETSc.Mat().createAIJ(sizes, (1, species), csr=csr, comm=cells.comm)
