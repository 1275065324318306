import contextlib

import firedrake as fd
import pytest
from support import unknown

from demos.plate import PIPE, plate_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper, MPSWarning


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("across", "options", "leaks"),
    [
        (1e-2, {}, True),
        (1.0, {}, False),
        (1e-3, {"scheme": "rkl2", "dt": 5e-5}, True),
        (1e-3, {"scheme": "implicit", "dt": 1e-4}, True),
        (1.0, {"scheme": "rkl2"}, False),
    ],
    ids=str,
)
def test_the_warning_comes_when_the_heat_is_far_from_the_bare_schemes(
    across, options, leaks, tmp_path
):
    mesh = plate_mesh(0.04, fd.COMM_WORLD.bcast(tmp_path))
    x, _ = fd.SpatialCoordinate(mesh)
    fibre = fd.as_vector([1, 0.6 * fd.sin(4 * x)])
    along = fd.outer(fibre, fibre) / fd.inner(fibre, fibre)
    tensor = along + fd.Constant(across) * (fd.Identity(2) - along)

    def heat(limit):
        u = unknown(mesh)
        problem = ConvectionDiffusionProblem(u, diffusivity=tensor, bcs=[Dirichlet(1.0, PIPE)])
        stepper = MPSStepper(problem, limit=limit, **options)
        stepper.run(0.03)
        return stepper.report.mass

    with pytest.warns(MPSWarning, match="too much through") if leaks else contextlib.nullcontext():
        excess = heat(True) / heat(False) - 1
    assert excess > 0.05 if leaks else abs(excess) < 0.01
