"""Each cell and degree converges at its order, with the limiter and the automatic step."""

import firedrake as fd
import numpy as np
import pytest
from support import order, unknown

from benchmarks.orders import error_after, gaussian_error
from demos.meshes import distorted

#: The default would take the first on a coarse mesh and the second on a fine one. The second drops
#: β1, which changes the error's constant, and so would show in an order from two meshes.
each_scheme = pytest.mark.parametrize("scheme", ["ssprk33", "auto"])


@pytest.mark.parametrize(
    ("cell", "degree", "sizes", "prototypes"),
    [
        ("triangle", 1, (48, 96), 6.1e-4),
        ("triangle", 2, (48, 24), 3.9e-5),
        ("triangle", 3, (32, 48), 9.8e-6),
        ("triangle", 4, (24, 12), 2.6e-6),
        ("quadrilateral", 1, (48, 24), 5.6e-4),
        ("quadrilateral", 2, (48, 24), 3.5e-5),
        ("quadrilateral", 3, (32, 16), 6.1e-6),
        ("quadrilateral", 4, (24, 12), 1.0e-6),
    ],
)
@each_scheme
def test_a_narrow_gaussian_on_distorted_cells(cell, degree, sizes, prototypes, scheme):
    """`prototypes` is the error that a separate code had on the first mesh."""
    errors = [gaussian_error(cell, degree, size, scheme) for size in sizes]
    assert errors[0] < 1.5 * prototypes
    assert order(sizes, errors) > degree + 0.75


@pytest.mark.parametrize("cell", ["tetrahedron", "prism", "hexahedron"])
@pytest.mark.parametrize(("degree", "sizes"), [(1, [6, 12]), (2, [4, 8]), (3, [4, 7])])
@each_scheme
def test_a_wide_gaussian_in_three_dimensions(cell, degree, sizes, scheme):
    """It is centred on a corner. Its mirror images make it exact between closed walls."""
    rates, width, errors = [1.0, 2.0, 0.5], 0.35, []
    for size in sizes:
        mesh, t, exact = distorted(size, amount=0.1, cell=cell), fd.Constant(0.0), 1
        for x, rate in zip(fd.SpatialCoordinate(mesh), rates, strict=True):
            variance = width**2 + 2 * rate * t
            images = [fd.exp(-((x - centre) ** 2) / (2 * variance)) for centre in (-2, 0, 2)]
            exact *= sum(images) * width / fd.sqrt(variance)
        u = unknown(mesh, degree)
        errors.append(error_after(0.01, u, exact, t, scheme, diffusivity=np.diag(rates)))
    assert order(sizes, errors) > degree + 0.75


@pytest.mark.parametrize("cell", ["interval", "triangle"])
@pytest.mark.parametrize("degree", [3, 4])
def test_the_automatic_step_keeps_the_order_of_pure_convection(cell, degree):
    """Steps in proportion to h would give order 3. The triangles are periodic too."""
    sizes, errors = ([32, 64] if cell == "interval" else [8, 16]), []
    make = fd.PeriodicUnitIntervalMesh if cell == "interval" else fd.PeriodicUnitSquareMesh
    for size in sizes:
        mesh, t = make(*[size] * (1 if cell == "interval" else 2)), fd.Constant(0.0)
        u, x = unknown(mesh, degree), fd.SpatialCoordinate(mesh)
        velocity = fd.Constant([1.0, 0.4][: len(x)])
        exact = fd.sin(2 * np.pi * sum(x - velocity * t))
        errors.append(error_after(0.5, u, exact, t, flux=u * velocity))
    assert order(sizes, errors) > degree + 0.75
