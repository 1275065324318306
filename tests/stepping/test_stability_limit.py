"""The step against the whole spectrum of the operator that Firedrake assembles."""

import re

import firedrake as fd
import numpy as np
import pytest
from general import general_problem, hard_mesh
from support import eigenvalues, l2_error, unknown

from demos.meshes import unit_mesh
from firedrake_mpsdg import (
    DDG,
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSError,
    MPSStepper,
    Outflow,
)

#: The Courant number up to which SSP(3,3) is stable for upwind quadratics (Cockburn and Shu).
COURANT = 0.209


def true_limit(problem):
    values = eigenvalues(problem)
    steps = np.linspace(1.5, 2.7, 2000) / abs(values).max()
    z = steps[:, None] * values
    return steps[abs(1 + z + z**2 / 2 + z**3 / 6).max(axis=1) <= 1 + 1e-9].max()


@pytest.mark.parametrize("kind", ["uniform", "distorted", "kershaw", "stretched", "graded"])
@pytest.mark.parametrize(
    "terms", [{}, {"ratio": 0, "angle": 0.6}, {"transfer": 1e5}, {"speed": 20}], ids=str
)
def test_the_step_is_near_the_limit(kind, terms):
    problem = general_problem(hard_mesh(kind), **terms)
    assert 0.75 < MPSStepper(problem).dt / true_limit(problem) < 1


@pytest.mark.parametrize("terms", [{}, {"decay": 1e4}], ids=str)
def test_a_given_step_is_refused_only_beyond_the_limit(terms):
    problem = general_problem(hard_mesh("distorted"), **terms)
    limit = true_limit(problem)
    assert MPSStepper(problem, dt=0.98 * limit).dt == 0.98 * limit
    for factor in (1.02, 50):
        with pytest.raises(MPSError, match="dt is too large") as error:
            MPSStepper(problem, dt=factor * limit)
        named = float(re.search(r"allowed is ([-+.e\d]+\d)", str(error.value))[1])
        assert named == pytest.approx(limit, rel=0.02)


@pytest.mark.parametrize("cells", [12, 20, 100])
def test_an_inflow_boundary_does_not_lengthen_the_convective_step(cells):
    """The eigenvalues alone allow 0.59, at which a wave grows hugely before it leaves."""
    u = unknown(fd.UnitIntervalMesh(cells))
    problem = ConvectionDiffusionProblem(u, flux=u, bcs=[Dirichlet(0, 1), Outflow(2)])
    assert 0.75 * COURANT < MPSStepper(problem).dt * cells < COURANT


@pytest.mark.parametrize("beta0", [0.5, 1])
def test_an_unstable_penalty_is_refused(beta0):
    with pytest.raises(MPSError, match="growing mode"):
        MPSStepper(general_problem(unit_mesh(6)), method=DDG(beta0=beta0))


@pytest.mark.parametrize("rows", [1, 2])
def test_a_thin_periodic_mesh_gives_the_right_decay_or_names_the_cause(rows):
    try:
        mesh = fd.PeriodicUnitSquareMesh(32, rows, quadrilateral=True)
    except ValueError:
        pytest.skip("Firedrake itself refuses this mesh")
    u, wave = unknown(mesh), fd.sin(2 * np.pi * fd.SpatialCoordinate(mesh)[0])
    try:
        MPSStepper(ConvectionDiffusionProblem(u, diffusivity=0.01, initial=wave)).run(0.5)
    except MPSError as error:
        assert "periodic" in str(error)
    else:
        assert l2_error(u, np.exp(-0.02 * np.pi**2) * wave) < 1e-4
