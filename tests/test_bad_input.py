"""Each mistake gets an error, on every rank, that names its cause and its remedy."""

import re

import firedrake as fd
import numpy as np
import pytest
from support import unknown

from demos.meshes import unit_mesh
from firedrake_mpsdg import DDG, ConvectionDiffusionProblem, Dirichlet, MPSError, MPSStepper, Robin

Problem = ConvectionDiffusionProblem


def refused(pattern, make):
    with pytest.raises(MPSError, match=pattern) as caught:
        make()
    assert isinstance(caught.value, (ValueError, TypeError))
    return str(caught.value)


@pytest.mark.parametrize(
    ("space", "pattern"),
    [
        (lambda: fd.FunctionSpace(unit_mesh(2), "Q", 2), "discontinuous polynomials.*'DQ', 2"),
        (lambda: fd.FunctionSpace(unit_mesh(2), "DQ", 0), "degree 1 to 4.*'DQ', 1"),
        (lambda: fd.FunctionSpace(unit_mesh(2, 1), "DG", 5), "'DG', 4"),
        (lambda: fd.VectorFunctionSpace(unit_mesh(2), "DQ", 2), "not scalar"),
    ],
)
def test_a_wrong_space(space, pattern):
    u = fd.Function(space())
    refused(pattern, lambda: Problem(u))


# The corner x, y > 0.9 lies on one rank only.
def in_corner(x, bad, good):
    return fd.conditional(fd.And(x[0] > 0.9, x[1] > 0.9), bad, good)


PROBLEMS = {
    "not symmetric.*sym": lambda u, x: {"diffusivity": [[1, in_corner(x, 0.5, 0)], [0, 1]]},
    "indefinite.*semi-definite": lambda u, x: {"diffusivity": [[1, 2], [2, 1]]},
    "diffusivity is negative": lambda u, x: {"diffusivity": in_corner(x, -1, 1)},
    "negative.*tried for u from": lambda u, x: {"diffusivity": u - 0.5, "initial": x[0]},
    "weight is not positive in the cell at": lambda u, x: {"weight": in_corner(x, 0, 1)},
    "weight depends on u": lambda u, x: {"weight": 1 + u},
    "source is NaN": lambda u, x: {"source": fd.sqrt(in_corner(x, -1, 1))},
    "diffusivity is nan": lambda u, x: {"diffusivity": float("nan")},
    "initial state is NaN": lambda u, x: {"initial": fd.ln(in_corner(x, -1, 1))},
    r"shape \(3, 3\).*2×2": lambda u, x: {"diffusivity": np.eye(3)},
    r"flux has shape \(\).*length 2": lambda u, x: {"flux": u},
    "is a function.*UFL": lambda u, x: {"initial": lambda x: x},
    "derivative of u": lambda u, x: {"diffusivity": u.dx(0) ** 2},
    "another mesh": lambda u, x: {"source": fd.SpatialCoordinate(unit_mesh(4))[0]},
    r"no boundary tag 7.*\[1, 2, 3, 4": lambda u, x: {"bcs": [Dirichlet(0, 7)]},
    "no boundary tag 'top'": lambda u, x: {"bcs": [Dirichlet(0, "top")]},
    "overlaps": lambda u, x: {"bcs": [Dirichlet(0, "on_boundary"), Robin(1, 0, 2)]},
    "Did you mean 'diffusivity'": lambda u, x: {"difusivity": 1},
    "t is a float.*Constant": lambda u, x: {"t": 0.0},
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("pattern", PROBLEMS)
def test_a_wrong_problem(pattern):
    u = unknown(unit_mesh(4))
    x = fd.SpatialCoordinate(u.function_space().mesh())
    refused(pattern, lambda: MPSStepper(Problem(u, **PROBLEMS[pattern](u, x))))


OPTIONS = {
    "reversed.*lo ≤ hi": {"bounds": (1, 0)},
    r"give \(lo, hi\)": {"bounds": 1},
    "upper bound is nan": {"bounds": (0, np.nan)},
    "mean outside the bounds.*Widen": {"bounds": (0, 0.5)},
    "Did you mean 'ssprk33'": {"scheme": "ssp33"},
    "Did you mean 'nodes'": {"bounds_at": "node"},
    "Choose from 'auto', 'ufl'": {"backend": "fast"},
    "Did you mean 'bounds'": {"bound": (0, 1)},
    "dt is -1.0; give a positive": {"dt": -1},
    "give DDG": {"method": "ddg"},
    "largest step allowed": {"dt": 1.0},
    "too small.*growing mode.*at least": {"method": DDG(beta0=1)},
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("pattern", OPTIONS)
def test_a_wrong_stepper_leaves_u_alone(pattern):
    u = unknown(unit_mesh(4))
    x = fd.SpatialCoordinate(u.function_space().mesh())
    problem = Problem(u, diffusivity=1, initial=fd.conditional(x[0] < 0.6, 1, 0))
    before = u.dat.data_ro.copy()
    refused(pattern, lambda: MPSStepper(problem, **OPTIONS[pattern]))
    assert np.array_equal(u.dat.data_ro, before)


def test_the_step_that_the_error_names_is_the_limit_and_is_accepted():
    """For A = I and β0 = 2 the spectral radius is 120/h², and SSP(3,3) reaches 2.5127."""
    problem = Problem(unknown(fd.PeriodicUnitSquareMesh(10, 10, quadrilateral=True)), diffusivity=1)
    message = refused("largest step allowed", lambda: MPSStepper(problem, dt=0.01, method=DDG(2)))
    allowed = float(re.search(r"allowed is ([\d.e-]+)", message).group(1))
    assert allowed == pytest.approx(2.5127 / 12000, rel=0.01)
    assert MPSStepper(problem, dt=allowed, method=DDG(2)).dt == allowed


@pytest.mark.parallel([1, 2])
def test_a_failed_step_keeps_the_last_good_one():
    mesh = unit_mesh(4)
    u, x, t = unknown(mesh), fd.SpatialCoordinate(mesh), fd.Constant(0.0)
    source = 1 + 0 * t + fd.sqrt(in_corner(x, fd.conditional(t > 0.0525, -1, 0), 0))
    stepper = MPSStepper(Problem(u, source=source, t=t), dt=0.01)
    with pytest.raises(MPSError, match="NaN"):
        stepper.run(1)
    assert float(t) == stepper.t == pytest.approx(0.05)
    np.testing.assert_allclose(u.dat.data_ro, 0.05)


def test_nan_in_u():
    u = unknown(unit_mesh(4))
    u.dat.data[3] = np.nan
    refused("u is NaN", lambda: MPSStepper(Problem(u, diffusivity=1)))
