"""Tails that underflow, sinks that run dry, and a budget that does not close."""

import firedrake as fd
import numpy as np
import pytest
from support import extremes, mass, unknown

from demos.meshes import unit_mesh
from firedrake_mpsdg import (
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSError,
    MPSStepper,
    Neumann,
    Outflow,
)
from firedrake_mpsdg.bounds.enforcer import Enforcer


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "scheme, size", [("ssprk33", 1), ("rkl2", 1), ("implicit", 1), ("ssprk33", 1e-300)]
)
def test_a_gaussian_source_from_zero(scheme, size):
    mesh = fd.RectangleMesh(40, 20, 400.0, 200.0, quadrilateral=True)
    u, (x, y) = unknown(mesh), fd.SpatialCoordinate(mesh)
    source = fd.Constant(size) * fd.exp(-((x - 100) ** 2 + (y - 100) ** 2) / 100)
    stepper = MPSStepper(ConvectionDiffusionProblem(u, diffusivity=1, source=source), scheme=scheme)
    stepper.run(10)
    assert mass(u) / size == pytest.approx(1000 * np.pi, rel=1e-5)
    assert abs(stepper.report.budget.imbalance / stepper.report.mass) < 1e-12
    assert extremes(u)[0] >= -1e-13 * size


@pytest.mark.parametrize(
    ("threshold", "cells", "t_end"),
    [(0.0, 200, 200), (1e-9, 100, 100), pytest.param(0.0, 100, 100, marks=pytest.mark.parallel(2))],
)
def test_a_sink_that_stops_at_zero(threshold, cells, t_end):
    """The plume ends at x = 50.5, with u = 1 − 0.02 x + 0.01 exp(2 (x − 50.5))."""
    u, bcs = unknown(fd.IntervalMesh(cells, 100.0)), [Dirichlet(1, 1), Outflow(2)]
    source = fd.conditional(u > fd.Constant(threshold), -0.02, 0)
    problem = ConvectionDiffusionProblem(u, flux=u, diffusivity=0.5, source=source, bcs=bcs)
    stepper = MPSStepper(problem)
    stepper.run(t_end)
    assert mass(u) == pytest.approx(50.5 - 0.01 * 50.5**2 + 0.005, abs=5e-3)
    assert abs(stepper.report.budget.imbalance) < 1e-12 * t_end
    assert stepper.report.repaired_cells < stepper.report.steps


def test_a_sink_takes_nothing_from_cells_that_it_cannot_reach():
    """Without diffusion u = max(x − t, 0). A slow flow opens the facets to the repair."""
    u = unknown(mesh := unit_mesh(20, 1))
    source, (x,) = fd.conditional(u > 0, -1, 0), fd.SpatialCoordinate(mesh)
    problem = ConvectionDiffusionProblem(u, diffusivity=1e-12, source=source, initial=x)
    MPSStepper(problem, dt=0.004).run(0.5)
    assert mass(u) == pytest.approx(0.125, rel=2e-3)


def test_a_wall_that_evaporates_until_it_is_dry():
    """The wall is dry almost at once, and then acts as u = 0. Its cell dries too: first order."""
    errors, wanted = [], 0.01 * 8 / np.pi**2 * np.exp(-(np.pi**2) / 8)
    for cells in (10, 40):
        u = unknown(unit_mesh(cells, 1))
        wall = Neumann(fd.conditional(u > 0, -1, 0), 1)
        problem = ConvectionDiffusionProblem(u, diffusivity=1, bcs=wall, initial=0.01)
        (stepper := MPSStepper(problem)).run(0.5)
        assert abs(stepper.report.budget.imbalance) < 1e-14
        errors.append(abs(mass(u) / wanted - 1))
    assert errors[1] < min(errors[0] / 3, 0.1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", ["ssprk33", "implicit"])
def test_a_step_that_loses_mass_is_refused(scheme, monkeypatch):
    u = unknown(mesh := unit_mesh(8, 1))
    initial = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    stepper = MPSStepper(
        ConvectionDiffusionProblem(u, diffusivity=1, initial=initial), scheme=scheme
    )
    stepper.advance()
    good, t, finish = u.dat.data_ro.copy(), stepper.t, Enforcer._finish

    def leaky(self, state, *others):
        ledger = finish(self, state, *others)
        state.owned[:] *= 1 - 1e-8
        return ledger

    with monkeypatch.context() as patch, pytest.raises(MPSError, match="no source or wall"):
        patch.setattr(Enforcer, "_finish", leaky)
        stepper.run(0.1)
    assert stepper.t == t and np.array_equal(u.dat.data_ro, good)
    stepper.run(0.1)
    assert mass(u) == pytest.approx(0.5, rel=1e-13)
