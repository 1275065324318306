"""When a run is proven, why it is not, and what `prove=True` does."""

import firedrake as fd
import numpy as np
import pytest
from support import unknown

from demos.meshes import distorted, unit_mesh
from demos.orders import periodic_box
from firedrake_mpsdg import DDG, ConvectionDiffusionProblem, Dirichlet, MPSError, MPSStepper

FULL = np.array([[1.0, 1.0], [1.0, 2.0]])


def problem(mesh, **coefficients):
    """A box of height 1. Each coefficient may be a function of u, x and t."""
    u, x, t = unknown(mesh), fd.SpatialCoordinate(mesh), fd.Constant(0.0)
    values = {k: v(u, x, t) if type(v) is type(problem) else v for k, v in coefficients.items()}
    box = fd.conditional(fd.max_value(abs(x[0] - 0.4), abs(x[len(x) - 1] - 0.4)) < 0.22, 1.0, 0.0)
    return ConvectionDiffusionProblem(u, t=t, initial=box, **values)


def after_some_steps(stepper):
    for _ in range(20):
        stepper.advance()
    return stepper.report


def assert_proven(stepper):
    report = after_some_steps(stepper)
    assert (report.why_not_proven, report.proven, report.repaired_cells) == (None, True, 0)
    assert report.limited_cells > 0


def stretched(ratio):
    """Intervals whose widths alternate in this ratio."""
    mesh = unit_mesh(12, 1)
    points = mesh.coordinates.dat.data
    points += (np.rint(12 * points) % 2) * (ratio - 1) / (ratio + 1) / 12
    return mesh


def ring():
    return periodic_box(12, 1)


def torus():
    return periodic_box(8, 2)


def s_shaped(u, x, t):
    return u**2 / (u**2 + (1 - u) ** 2)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("mesh", "coefficients"),
    [
        (ring, {"diffusivity": 1}),
        (ring, {"diffusivity": lambda u, x, t: u * (1 + fd.sin(50 * t))}),
        (ring, {"flux": s_shaped}),
        (lambda: stretched(1.2), {"diffusivity": 1}),
        (torus, {"diffusivity": 1}),
        (lambda: unit_mesh(8), {"diffusivity": 1}),
    ],
    ids=["heat", "in time", "not convex", "graded", "heat in 2D", "walls"],
)
def test_plain_runs_are_proven(mesh, coefficients):
    assert_proven(MPSStepper(problem(mesh(), **coefficients)))


@pytest.mark.parametrize("scheme", ["euler", "ssprk33", "ssprk43", "ssprk93", "ssprk104"])
def test_each_scheme_can_be_proven(scheme):
    heat = problem(ring(), diffusivity=0.05, flux=lambda u, x, t: u)
    assert_proven(MPSStepper(heat, scheme=scheme, prove=True))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("mesh", "coefficients", "options"),
    [
        (torus, {"diffusivity": FULL}, {}),
        (torus, {"diffusivity": lambda u, x, t: (1 + u**2) * fd.Constant(FULL)}, {}),
        (lambda: stretched(1.9), {"diffusivity": 1}, {}),
        (ring, {"diffusivity": 1, "weight": lambda u, x, t: 9 ** fd.sin(2 * fd.pi * x[0])}, {}),
        (torus, {"diffusivity": lambda u, x, t: u}, {"bounds_at": "test_set"}),
        (lambda: unit_mesh(12, 1), {"flux": lambda u, x, t: u * (1 - u)}, {}),
    ],
    ids=["full", "nonlinear", "graded", "steep", "test set", "traffic"],
)
def test_prove_picks_parameters(mesh, coefficients, options):
    assert_proven(MPSStepper(problem(mesh(), **coefficients), prove=True, **options))


def spike(u):
    """A bump that lies between any two of 129 samples on [0, 1]."""
    return fd.exp(-(((u - 0.3008) / 2e-4) ** 2))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("reason", "mesh", "coefficients", "options"),
    [
        ("source", ring, {"source": 1}, {}),
        ("Dirichlet", lambda: unit_mesh(12, 1), {"bcs": Dirichlet(0, 1)}, {}),
        ("not a rectangular box", lambda: distorted(8), {}, {}),
        ("limiter is off", ring, {}, {"limit": False}),
        ("no bound", ring, {}, {"bounds": (None, None)}),
        ("beta1 = 0.1 ", ring, {}, {"method": DDG(beta1=0.1)}),
        ("gamma is outside", ring, {}, {"method": DDG(beta1=0.2, gamma=0.4)}),
        ("gamma is too large", ring, {}, {"method": DDG(gamma=0.3)}),
        ("differ too much in size", lambda: stretched(4), {}, {}),
        ("variant='normal'", torus, {"diffusivity": FULL}, {"method": DDG(beta0=4)}),
        ("reaches zero", torus, {"diffusivity": lambda u, x, t: u * fd.Constant(FULL)}, {}),
        ("interface", ring, {"diffusivity": lambda u, x, t: fd.conditional(x[0] < 0.5, 1, 2)}, {}),
        ("upper bound", lambda: unit_mesh(12, 1), {"flux": lambda u, x, t: u}, {"bounds": (0, 9)}),
        (
            "upper bound",
            ring,
            {"flux": lambda u, x, t: u * fd.sin(2 * fd.pi * x[0])},
            {"bounds": (0, 9)},
        ),
        ("monotone", ring, {"flux": lambda u, x, t: u + 1e-3 * spike(u)}, {}),
    ],
)
def test_the_reason_is_given_and_prove_refuses(reason, mesh, coefficients, options):
    heat = problem(mesh(), **{"diffusivity": 1} | coefficients)
    with pytest.raises(MPSError, match=f"no theorem covers.*{reason}"):
        MPSStepper(heat, prove=True, **options)
    report = MPSStepper(heat, **options).report
    assert not report.proven
    assert reason in report.why_not_proven


def test_a_converging_flow_is_proven_to_stay_positive():
    flow = problem(ring(), diffusivity=1, flux=lambda u, x, t: u * fd.sin(2 * fd.pi * x[0]))
    stepper = MPSStepper(flow)
    assert stepper.bounds == (0, None)
    assert_proven(stepper)


def test_a_peak_of_the_diffusivity_between_samples_counts():
    height = fd.Constant(0.0)
    heat = problem(ring(), diffusivity=lambda u, x, t: 1 + height * spike(u))
    flat = MPSStepper(heat, prove=True).dt
    height.assign(0.5)
    assert MPSStepper(heat, prove=True).dt < min(flat, 1 / (6 * 1.28) / 1.5 / 12**2)
    height.assign(99)
    with pytest.raises(MPSError, match="very steep"):
        MPSStepper(heat, prove=True)


def test_one_long_step_leaves_the_run_unproven():
    speed = fd.Constant(1.0)
    flow = problem(ring(), flux=lambda u, x, t: speed * u)
    stepper = MPSStepper(flow, dt=0.16 / 12)
    assert_proven(stepper)
    for value in (1.1, 1.0):
        speed.assign(value)
        assert "longer than the theorem's" in after_some_steps(stepper).why_not_proven


def test_prove_refuses_a_given_step_beyond_the_theorem():
    with pytest.raises(MPSError, match=r"0\.0138.*a theorem covers"):
        MPSStepper(problem(ring(), flux=lambda u, x, t: u), dt=0.18 / 12, prove=True)


def test_prove_stops_when_an_assignment_ends_the_cover():
    tensor = fd.Constant(np.eye(2))
    heat = problem(torus(), diffusivity=tensor)
    stepper = MPSStepper(heat, prove=True)
    stepper.advance()
    t, values = stepper.t, heat.u.dat.data_ro.copy()
    tensor.assign(FULL)
    for _ in range(2):
        with pytest.raises(MPSError, match="too far from diagonal"):
            stepper.advance()
    assert stepper.t == t
    assert np.array_equal(heat.u.dat.data_ro, values)
