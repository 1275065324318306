"""PETSc options give a solved stage or an error."""

import firedrake as fd
import numpy as np
import pytest
from support import l2_error, unknown

from demos.meshes import unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, MPSError, MPSStepper


def error_with(parameters, growing=False):
    """A cosine decays by exp(−π² ∫A dt), with A = 1 or 1 + 100 t."""
    mesh, t = unit_mesh(16, 1), fd.Constant(0.0)
    u, wave = unknown(mesh), fd.cos(np.pi * fd.SpatialCoordinate(mesh)[0])
    diffusivity = 1 + 100 * t if growing else 1
    problem = ConvectionDiffusionProblem(u, diffusivity=diffusivity, t=t, initial=wave)
    MPSStepper(problem, scheme="implicit", dt=0.004, solver_parameters=parameters).run(0.02)
    return l2_error(u, np.exp(-(np.pi**2) * (0.04 if growing else 0.02)) * wave)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "parameters, words",
    [
        ({"snes_type": "qn"}, "snes_type='qn'.*newtonls"),
        ({"snes": {"type": "ngmres"}}, "snes_type='ngmres'"),
        ({"snes": {"type": "ksponly"}}, "snes_type='ksponly'"),
        ({"snes_convergence_test": "skip"}, "not solved"),
        ({"pc_type": "mg", "pc_mg_levels": 1}, "pc_mg_levels=1.*Leave it out"),
        ({"pc_type": "mg", "pc_mg_levels": 3}, "pc_mg_levels=3"),
    ],
)
def test_options_that_cannot_work_are_refused(parameters, words):
    with pytest.raises(MPSError, match=words):
        error_with(parameters, growing=True)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "parameters, growing",
    [
        ({"snes_type": "ksponly"}, True),
        ({"snes_type": "newtontr"}, True),
        ({"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "jacobi"}, False),
        (
            {
                "ksp_type": "richardson",
                "pc_type": "jacobi",
                "ksp_norm_type": "none",
                "ksp_max_it": 2,
            },
            False,
        ),
    ],
)
def test_one_inexact_solve_is_not_taken_for_the_answer(parameters, growing):
    assert error_with(parameters, growing) < 1e-4
