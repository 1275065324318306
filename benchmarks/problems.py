"""Two problems on the closed unit square, with exact solutions, that every solver is given."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from demos.meshes import unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, MPSStepper


@dataclass(frozen=True)
class Case:
    """u_t = div(A grad u) with A = `factor(u)` times `tensor`, and u in [0, 1].

    `exact(x, y, t, maths)` takes a module with `exp`, such as NumPy or Firedrake, as `maths`.
    """

    name: str
    tensor: np.ndarray
    factor: Callable[[Any], Any] | None
    exact: Callable[..., Any]
    t_end: float

    def diffusivity(self, u: Any) -> Any:
        return fd.Constant(self.tensor) if self.factor is None else self.factor(u)

    def on(self, mesh: Any, t: float) -> Any:
        return self.exact(*fd.SpatialCoordinate(mesh), t, fd)

    def error(self, u: Any) -> float:
        """The relative L2 error at the end."""
        exact, dx = self.on(u.function_space().mesh(), self.t_end), fd.dx(degree=8)
        return float(np.sqrt(fd.assemble((u - exact) ** 2 * dx) / fd.assemble(exact**2 * dx)))


class Result(NamedTuple):
    """One run. `violation` is how far u ends outside [0, 1]; the errors are relative.

    `seconds` run from making the problem to having the answer, and include `setup`.
    """

    cells: int
    steps: int
    setup: float
    seconds: float
    error: float
    violation: float
    mass_error: float
    degree: int = 2


def violation(values: np.ndarray) -> float:
    return float(max(0.0, -values.min(), values.max() - 1))


_ALONG = np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])
_TENSOR = 1e-3 * np.eye(2) + (1 - 1e-3) * np.outer(_ALONG, _ALONG)
_WIDTH = 0.03


def _gaussian(x: Any, y: Any, t: float, maths: Any) -> Any:
    covariance = _WIDTH**2 * np.eye(2) + 2 * t * _TENSOR
    (a, c), (_, b) = np.linalg.inv(covariance).tolist()
    x, y = x - 0.5, y - 0.5
    peak = _WIDTH**2 / float(np.sqrt(np.linalg.det(covariance)))
    return peak * maths.exp(-(a * x**2 + 2 * c * x * y + b * y**2) / 2)


def _barenblatt(x: Any, y: Any, t: float, maths: Any) -> Any:
    spread = (1 + 400 * t) ** 0.5
    parabola = (1 - ((x - 0.5) ** 2 + (y - 0.5) ** 2) / (0.04 * spread)) / spread
    # NGSolve's expressions have no `abs`.
    return (
        maths.IfPos(parabola, parabola, 0)
        if hasattr(maths, "IfPos")
        else (parabola + abs(parabola)) / 2
    )


#: A narrow Gaussian under 1000:1 anisotropy, at 30° to the mesh.
GAUSSIAN = Case("anisotropic Gaussian", _TENSOR, None, _gaussian, 0.0025)
#: u_t = Δ(u²), whose front moves from radius 0.2 to 0.28.
POROUS = Case("porous-medium front", np.eye(2), lambda u: 2 * u, _barenblatt, 0.0075)


def ours(case: Case, cells: int, degree: int = 2, **options: Any) -> Result:
    """Run this package; `options` go to `MPSStepper`."""
    mesh = unit_mesh(cells)
    u = fd.Function(fd.FunctionSpace(mesh, "DQ", degree))
    start = time.perf_counter()
    problem = ConvectionDiffusionProblem(
        u, diffusivity=case.diffusivity(u), initial=case.on(mesh, 0.0)
    )
    stepper = MPSStepper(problem, **options)
    ready = time.perf_counter()
    stepper.run(case.t_end, progress=False)
    seconds, report = time.perf_counter() - start, stepper.report
    drift = abs(report.mass / report.budget.initial - 1)
    outside = violation(u.dat.data_ro)
    return Result(
        cells, report.steps, ready - start, seconds, case.error(u), outside, drift, degree
    )
