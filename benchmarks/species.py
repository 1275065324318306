"""A step of several species that react, against a plain nonlinear step."""

from typing import Any

import firedrake as fd
import numpy as np

from demos.meshes import distorted, unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, MPSStepper

from .steps import make_problem
from .timing import print_table, side_by_side


def _chain(mesh: Any, count: int) -> list[ConvectionDiffusionProblem]:
    """The nonlinear problem of `steps` for each, with a reaction of second order to the next."""
    x = fd.SpatialCoordinate(mesh)
    species = [
        fd.Function(fd.FunctionSpace(mesh, "DG" if len(x) == 1 else "DQ", 2)) for _ in range(count)
    ]
    tensor = fd.Constant(np.ones((len(x), len(x))) + np.diag(np.arange(len(x)) > 0))
    rates = [0, *(u**2 for u in species[:-1]), 0]
    return [
        ConvectionDiffusionProblem(
            u,
            diffusivity=(1 + u**2) * tensor,
            source=rates[k] - rates[k + 1],
            initial=fd.exp(-sum((part - 0.5) ** 2 for part in x) / 0.005),
        )
        for k, u in enumerate(species)
    ]


def main(quick: bool = False) -> None:
    meshes = [("1D, 200 cells", unit_mesh(200, 1), 20 if quick else 500)]
    if not quick:
        meshes += [("distorted 128×128", distorted(128), 20)]
        meshes += [("distorted extruded 16³", distorted(16, 3), 10)]
    counts = [2] if quick else [2, 4]
    rows = []
    for name, mesh, steps in meshes:
        problems = [make_problem(mesh, nonlinear=True), *(_chain(mesh, n) for n in counts)]
        steppers = [MPSStepper(one) for one in problems]
        tasks = [lambda s=s, n=steps: [s.advance() for _ in range(n)] for s in steppers]
        plain, *joint = 1e3 * side_by_side(tasks, 1 if quick else 5) / steps
        ratios = [f"{own / plain / n:.2f}×" for own, n in zip(joint, counts, strict=True)]
        rows.append([name, float(plain), *ratios])
    header = ["mesh", "plain step, ms", *(f"{n} species, each" for n in counts)]
    print_table("A step of species that react", header, rows)
