"""The runs in `tests/run/released`, each with its exact solution.

To save them in a new format, check out the release that has it and run this file with a folder.
"""

import sys
from pathlib import Path

import firedrake as fd

from firedrake_mpsdg import (
    ConvectionDiffusionProblem,
    Dirichlet,
    FokkerPlanckProblem,
    MPSStepper,
    Robin,
)

SAVED_AT = 0.02


def _unknown(mesh):
    return fd.Function(fd.FunctionSpace(mesh, "DG" if mesh.geometric_dimension == 1 else "DQ", 2))


def touching(mesh, t):
    """A mode that starts on both bounds."""
    x = fd.SpatialCoordinate(mesh)[0]
    exact = (1 + fd.exp(-(fd.pi**2) * t) * fd.cos(fd.pi * x)) / 2
    return ConvectionDiffusionProblem(_unknown(mesh), diffusivity=1, t=t, initial=exact), exact


def driven(mesh, t):
    """The diffusivity depends on u and t, and the source and both walls' data on t."""
    u, x = _unknown(mesh), fd.SpatialCoordinate(mesh)[0]
    exact, growth = 2 + x * fd.sin(30 * t), 1 + 5 * t
    source = 30 * x * fd.cos(30 * t) - growth * fd.sin(30 * t) ** 2
    bcs = [Dirichlet(exact, 1), Robin(4, exact + growth * exact * fd.sin(30 * t) / 4, 2)]
    terms = {"diffusivity": growth * u, "source": source, "bcs": bcs}
    return ConvectionDiffusionProblem(u, t=t, initial=exact, **terms), exact


def drifting(mesh, t):
    """Ornstein and Uhlenbeck's density."""
    (x,) = fd.SpatialCoordinate(mesh)
    mean, variance = 2 * fd.exp(-t), 1 - 0.75 * fd.exp(-2 * t)
    exact = fd.exp(-((x - mean) ** 2) / (2 * variance)) / fd.sqrt(2 * fd.pi * variance)
    return FokkerPlanckProblem(_unknown(mesh), x**2 / 2, t=t, initial=exact), exact


def _line():
    return fd.UnitIntervalMesh(16)


def _strip():
    return fd.UnitSquareMesh(16, 2, quadrilateral=True)


#: The mesh, the problem and the stepper's options.
RUNS = {
    "explicit": (_strip, touching, {}),
    "implicit": (_line, touching, {"scheme": "implicit"}),
    "rkl2": (_line, touching, {"scheme": "rkl2"}),
    "given_bounds": (_line, touching, {"bounds": (0, 1), "scheme": "ssprk43"}),
    "driven_explicit": (_line, driven, {}),
    "driven_implicit": (_line, driven, {"scheme": "implicit", "rtol": 1e-5}),
    "fokker_planck": (lambda: fd.IntervalMesh(128, -8.0, 8.0), drifting, {}),
}

if __name__ == "__main__":
    for name, (make_mesh, make_problem, options) in RUNS.items():
        problem, _ = make_problem(mesh := make_mesh(), fd.Constant(0.0))
        field = fd.Function(fd.FunctionSpace(mesh, "CG", 1), name="x")
        field.interpolate(fd.SpatialCoordinate(mesh)[0])
        path = Path(sys.argv[1]) / f"{name}.h5"
        MPSStepper(problem, **options).run(SAVED_AT, checkpoint=path, fields=[field])
