"""The error and the order of each degree, for a narrow Gaussian on distorted cells."""

import firedrake as fd
import numpy as np

from demos.meshes import distorted
from firedrake_mpsdg import ConvectionDiffusionProblem, MPSStepper
from firedrake_mpsdg._types import Constant, Expr, Function, Mesh

from .timing import print_table

#: Squares along each side, by degree. Half as many already show about the full order.
_SIZES = {1: 48, 2: 48, 3: 32, 4: 24}
#: The Gaussian stays so narrow that the walls do not see it.
_TENSOR = 0.002 * np.array([[1, 1], [1, 2]])
_WIDTH = 0.07
_T_END = 0.1


def error_after(
    t_end: float, u: Function, exact: Expr, t: Constant, scheme: str | None = None, **terms: Expr
) -> float:
    """The L2 error, by a rule that is exact for the square of the error's leading term."""
    problem = ConvectionDiffusionProblem(u, initial=exact, t=t, **terms)
    MPSStepper(problem, scheme=scheme).run(t_end)
    degree = 2 * int(np.max(u.ufl_element().degree())) + 3
    return np.sqrt(fd.assemble((u - exact) ** 2 * fd.dx(degree=degree)))


def _gaussian(mesh: Mesh, tensor: np.ndarray, width: float, t: Constant) -> Expr:
    """Its covariance is width² I + 2 A t, written in the axes of A to keep the formula short."""
    rates, axes = np.linalg.eigh(tensor)
    x = fd.dot(fd.SpatialCoordinate(mesh) - fd.Constant([0.5] * len(rates)), fd.Constant(axes))
    spreads = [1 + t * fd.Constant(2 * rate / width**2) for rate in rates]
    exponent = sum(x[k] ** 2 / spread for k, spread in enumerate(spreads)) / (2 * width**2)
    return fd.exp(-exponent) / fd.sqrt(np.prod(spreads))


def gaussian_error(cell: str, degree: int, size: int, scheme: str = "ssprk33") -> float:
    """The L2 error on `size` squares a side, whole or halved."""
    mesh = distorted(size, cell=cell)
    t = fd.Constant(0.0)
    u = fd.Function(fd.FunctionSpace(mesh, "DG" if cell == "triangle" else "DQ", degree))
    exact = _gaussian(mesh, _TENSOR, _WIDTH, t)
    return error_after(_T_END, u, exact, t, scheme, diffusivity=_TENSOR)


def main(quick: bool = False) -> None:
    rows = []
    for degree, size in ({2: 8} if quick else _SIZES).items():
        row: list[object] = [degree, size]
        for cell in ("triangle", "quadrilateral"):
            coarse, fine = (gaussian_error(cell, degree, n) for n in (size // 2, size))
            row += [f"{fine:.1e}", f"{np.log2(coarse / fine):.2f}"]
        rows.append(row)
    header = ["Degree", "n", "Triangles: error", "order", "Quadrilaterals: error", "order"]
    print_table("The error at each degree", header, rows)
