"""A step with a storage law against a plain nonlinear step."""

import time
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from demos.meshes import distorted, unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, MPSStepper

from .steps import stepping
from .timing import print_table

HEADER = ["storage", "mesh", "plain step, ms", "with the law, ms", "ratio"]
LAWS: dict[str, Callable[[Any], Any]] = {
    "heat capacity": lambda u: u + u**2 / 2,
    "latent heat": lambda u: u + 10 * fd.min_value(fd.max_value((u - 0.5) / 0.01, 0), 1),
    "Langmuir": lambda u: u + 2 * u / (1 + u),
    "Freundlich": lambda u: u + u**0.7,
    "van Genuchten": lambda u: (1 + (2 * (1.5 - u)) ** 1.6) ** -0.375,
}


def _stepper(mesh: Any, law: Callable[[Any], Any] | None) -> MPSStepper:
    """The nonlinear problem of `steps`: a full tensor that grows with u, and a Gaussian."""
    x = fd.SpatialCoordinate(mesh)
    u = fd.Function(fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", 2))
    tensor = fd.Constant(np.ones((len(x), len(x))) + np.diag(np.arange(len(x)) > 0))
    problem = ConvectionDiffusionProblem(
        u,
        storage=law and law(u),
        diffusivity=(1 + u**2) * tensor,
        initial=fd.exp(-sum((part - 0.5) ** 2 for part in x) / 0.005),
    )
    return MPSStepper(problem, bounds=(0, 1), scheme="ssprk33")


def storage_row(law: str, name: str, mesh: Any, steps: int, rounds: int) -> list[object]:
    """The entries of `HEADER`, from the median processor time of runs that take turns."""
    tasks = [stepping(_stepper(mesh, formula), steps) for formula in (None, LAWS[law])]
    seconds = np.empty((rounds + 1, 2))
    for row in seconds:
        for k, task in enumerate(tasks):
            start = time.process_time()
            task()
            row[k] = time.process_time() - start
    plain, stored = 1e3 * np.median(seconds[1:], axis=0) / steps
    return [law, name, float(plain), float(stored), f"{stored / plain:.2f}×"]


def main(quick: bool = False) -> None:
    meshes = [("1D, 200 cells", unit_mesh(200, 1), 20 if quick else 500)]
    if not quick:
        meshes += [("distorted 128×128", distorted(128), 20)]
        meshes += [("distorted extruded 16³", distorted(16, 3), 10)]
    laws = ["Langmuir"] if quick else LAWS
    rows = [storage_row(law, *case, 1 if quick else 5) for case in meshes for law in laws]
    print_table("A step with a storage law", HEADER, rows)
