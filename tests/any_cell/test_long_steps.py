"""Implicit steps, RKL2, steady states and multigrid, on simplices and at high degree."""

import firedrake as fd
import numpy as np
import pytest
from support import l2_error, unknown

from demos.meshes import distorted
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper

MULTIGRID = {"pc_type": "mg"}


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 3), ("quadrilateral", 4)])
@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "rkl2"},
        {"scheme": "implicit"},
        {"scheme": "implicit", "solver_parameters": MULTIGRID},
    ],
    ids=["rkl2", "direct", "multigrid"],
)
def test_a_mode_decays_at_its_rate(cell, degree, options):
    u, t = unknown(mesh := distorted(6, cell=cell), degree), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    exact = 1 + fd.exp(-2 * np.pi**2 * t) * fd.cos(np.pi * x) * fd.cos(np.pi * y)
    problem = ConvectionDiffusionProblem(u, diffusivity=1, initial=exact, t=t)
    MPSStepper(problem, rtol=1e-5, **options).run(0.05)
    assert l2_error(u, exact) < 1e-4


@pytest.mark.parametrize(
    ("cell", "degree", "sizes"),
    [
        ("triangle", 2, (8, 24)),
        ("triangle", 4, (4, 12)),
        ("quadrilateral", 4, (4, 12)),
        ("tetrahedron", 2, (2, 5)),
        ("prism", 2, (2, 5)),
    ],
)
def test_multigrid_finds_a_steady_state_in_few_iterations_on_any_mesh(cell, degree, sizes):
    """The solution is a quadratic, which the space holds."""
    for size in sizes:
        u = unknown(mesh := distorted(size, amount=0.1, cell=cell), degree)
        x, y, *_ = fd.SpatialCoordinate(mesh)
        exact = u.copy(deepcopy=True).interpolate(x * x - y * y + x * y)
        walls = ("on_boundary", "top", "bottom") if mesh.extruded else "on_boundary"
        dim = mesh.geometric_dimension
        tensor = np.array([[1, 1, 0.3], [1, 2, 0.5], [0.3, 0.5, 1]])[:dim, :dim]
        problem = ConvectionDiffusionProblem(u, diffusivity=tensor, bcs=Dirichlet(exact, walls))
        options = {"scheme": "implicit", "solver_parameters": MULTIGRID, "bounds": (-2, 2)}
        stepper = MPSStepper(problem, dt=1.0, **options)
        stepper.advance()
        solver = stepper._evolution.scheme.solver
        assert solver.iterations < 25 * solver.solves
        stepper.run_to_steady_state()
        assert abs(u.dat.data_ro - exact.dat.data_ro).max() < 1e-10
