"""The codes that a user could pick instead. Each is `peer(case, cells, steps) -> Result`.

A run's `seconds` leave out only making the mesh. Run each once before, so that it is compiled.
"""

import time
from collections.abc import Callable
from typing import Any

import firedrake as fd
import irksome  # It refuses to be imported once UFL has processed a form.
import numpy as np
from firedrake import avg, dot, dS, dx, grad, jump
from scipy.interpolate import RectBivariateSpline

from demos.meshes import unit_mesh
from firedrake_mpsdg._firedrake import one_form_assembler

from .problems import Case, Result, violation

Peer = Callable[[Case, int, int], Result]


def _timed(case: Case, u: Any, start: float, steps: int, step: Callable[[], None]) -> Result:
    before = fd.assemble(u * dx)
    ready = time.perf_counter()
    for _ in range(steps):
        step()
    seconds, drift = time.perf_counter() - start, abs(fd.assemble(u * dx) / before - 1)
    cells = round(u.function_space().mesh().num_cells() ** 0.5)
    outside = violation(u.dat.data_ro)
    return Result(cells, steps, ready - start, seconds, case.error(u), outside, drift)


def irksome_bounded(case: Case, cells: int, steps: int) -> Result:
    """Continuous Q2 and two-stage Radau IIA, with the bounds as a variational inequality.

    The bounds are put on the Lagrange nodes, which is more accurate than on Bernstein coefficients.
    """
    mesh = unit_mesh(cells)
    space = fd.FunctionSpace(mesh, "Q", 2)
    start = time.perf_counter()
    u, v = fd.Function(space).interpolate(case.on(mesh, 0.0)), fd.TestFunction(space)
    form = (irksome.Dt(u) * v + dot(case.diffusivity(u) * grad(u), grad(v))) * dx(degree=5)
    parameters = {
        "snes_type": "vinewtonrsls",
        "snes_linesearch_type": "basic",
        "snes_rtol": 1e-5,
        "snes_atol": 1e-12,
        "snes_max_it": 100,
        "mat_type": "aij",
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
    }
    stepper = irksome.TimeStepper(
        form,
        irksome.RadauIIA(2),
        fd.Constant(0.0),
        fd.Constant(case.t_end / steps),
        u,
        stage_type="value",
        bounds=("stage", fd.Function(space), fd.Function(space).assign(1)),
        solver_parameters=parameters,
    )
    return _timed(case, u, start, steps, stepper.advance)


def limited_dg1(case: Case, cells: int, steps: int) -> Result:
    """Symmetric interior penalty on DQ1, with `VertexBasedLimiter` after each SSP(2,2) stage.

    The step is 90% of the stability limit, so `steps` is not used.
    """
    mesh = unit_mesh(cells)
    space = fd.FunctionSpace(mesh, "DQ", 1, variant="equispaced")
    start = time.perf_counter()
    u, v, n = fd.Function(space), fd.TestFunction(space), fd.FacetNormal(mesh)
    conormal = avg(case.diffusivity(u)) * n("+")
    form = -dot(case.diffusivity(u) * grad(u), grad(v)) * dx(degree=3) + (
        dot(conormal, avg(grad(u))) * jump(v)
        + dot(conormal, avg(grad(v))) * jump(u)
        - fd.Constant(2.0 * cells) * dot(conormal, n("+")) * jump(u) * jump(v)
    ) * dS(degree=3)
    assemble, residual = one_form_assembler(form), fd.Cofunction(space.dual())
    inverse = fd.assemble(fd.Tensor(fd.TrialFunction(space) * v * dx).inv).petscmat
    slope, limiter = fd.Function(space), fd.VertexBasedLimiter(space)

    def rate() -> np.ndarray:
        with assemble(tensor=residual).dat.vec_ro as given, slope.dat.vec_wo as result:
            inverse.mult(given, result)
        return slope.dat.data_ro

    mode = np.random.default_rng(0).uniform(-1, 1, space.dim())
    for _ in range(40):
        u.dat.data[:] = 1 + 1e-6 * mode / np.linalg.norm(mode)
        mode = rate() * 1e6
    steps = int(case.t_end * np.linalg.norm(mode) / 1.8) + 1
    limiter.apply(u.project(case.on(mesh, 0.0), form_compiler_parameters={"quadrature_degree": 8}))

    def step() -> None:
        before = u.dat.data_ro.copy()
        for weight in (0.0, 0.5):
            ahead = u.dat.data_ro + case.t_end / steps * rate()
            u.dat.data[:] = ahead + weight * (before - ahead)
            limiter.apply(u)

    return _timed(case, u, start, steps, step)._replace(degree=1)


def fipy_volumes(case: Case, cells: int, steps: int) -> Result:
    """FiPy's finite volumes, with the implicit midpoint rule and conjugate gradients.

    FiPy takes cross-diffusion and A(u) from the last iterate, so each step starts from an
    extrapolation and is swept twice. Its error is that of the bilinear interpolant
    through the cell centres, which is of second order where the cell values are of first.
    """
    import fipy
    from fipy.solvers.scipy import LinearPCGSolver

    mesh = fipy.Grid2D(nx=cells, ny=cells, dx=1 / cells, dy=1 / cells)
    x, y = mesh.cellCenters.value
    start = time.perf_counter()
    u = fipy.CellVariable(mesh=mesh, value=case.exact(x, y, 0.0, np), hasOld=True)
    tensor = [case.tensor.tolist()] if case.factor is None else case.factor(u.arithmeticFaceValue)
    equation = fipy.TransientTerm() == fipy.DiffusionTerm(coeff=tensor)
    solver = LinearPCGSolver(tolerance=1e-9, precon=None)
    initial, half = u.value.copy(), case.t_end / steps / 2
    now, change, ready = initial, 0.0, time.perf_counter()
    for _ in range(steps):
        u.setValue(now)
        u.updateOld()
        u.setValue(now + change)
        for _ in range(2):
            equation.sweep(u, dt=half, solver=solver)
        change = u.value - now
        now = now + 2 * change
    seconds, centres = time.perf_counter() - start, x[:cells]
    spline = RectBivariateSpline(centres, centres, now.reshape(cells, cells), kx=1, ky=1)
    points, weights = np.polynomial.legendre.leggauss(4)
    line = (centres[:-1, None] + (points + 1) / 2 / cells).ravel()
    weights, exact = np.tile(weights, cells - 1), case.exact(line, line[:, None], case.t_end, np)
    squares = [weights @ values**2 @ weights for values in (spline(line, line) - exact, exact)]
    error = float(np.sqrt(squares[0] / squares[1]))
    drift = abs(now.sum() / initial.sum() - 1)
    return Result(cells, steps, ready - start, seconds, error, violation(now), drift, 0)


PEERS: dict[str, Peer] = {
    "FiPy": fipy_volumes,
    "Irksome, bounded": irksome_bounded,
    "limited DG1": limited_dg1,
}
