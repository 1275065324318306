"""Data that are assigned at every step take faster paths, which must miss nothing."""

import firedrake as fd
import numpy as np
import pytest
from support import unknown

from demos.meshes import distorted, unit_mesh
from firedrake_mpsdg import (
    Checkpoint,
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSError,
    MPSStepper,
)

#: Enough for every sampler and kernel to have begun to keep values.
_MANY = 16


def _carried(mesh, **keywords):
    x, y = fd.SpatialCoordinate(mesh)
    velocity = fd.Function(fd.FunctionSpace(mesh, "RTCF", 1)).interpolate(fd.as_vector([y, -x]))
    k = fd.Function(fd.FunctionSpace(mesh, "Q", 1)).assign(0.01)
    u = unknown(mesh)
    problem = ConvectionDiffusionProblem(
        u, diffusivity=k, flux=u * velocity, bcs=Dirichlet(0, "on_boundary"), initial=x * y
    )
    return MPSStepper(problem, **keywords), u, velocity, k


@pytest.mark.parallel([1, 2])
def test_a_large_or_invalid_assignment_counts_at_once_after_many_small_ones():
    mesh = distorted(6)
    x, y = fd.SpatialCoordinate(mesh)
    stepper, _, velocity, k = _carried(mesh)
    for _ in range(_MANY):
        velocity.dat.data[:] *= 1.001
        stepper.advance()
    dt = stepper.dt
    assert stepper.bounds[1] <= 1

    # This one has kept its values so far.
    k.assign(-0.01)
    with pytest.raises(MPSError, match="diffusivity is negative"):
        stepper.advance()
    k.assign(0.01)
    good = velocity.dat.data_ro.copy()
    velocity.dat.data[0] = np.nan
    with pytest.raises(MPSError, match="flux is NaN"):
        stepper.advance()
    velocity.dat.data[:] = 100 * good
    stepper.advance()
    assert stepper.dt < dt / 30
    # A flow that converges leaves no upper bound.
    velocity.interpolate(fd.as_vector([-x, -y]))
    stepper.advance()
    assert stepper.bounds[1] is None


def test_the_tuned_path_follows_each_of_two_assigned_functions():
    results = []
    for backend in ("auto", "ufl"):
        stepper, u, velocity, k = _carried(distorted(4), dt=1e-3, backend=backend)
        for step in range(_MANY):
            velocity.dat.data[:] *= 1.05
            k.assign(0.01 if step < _MANY - 3 else 0.02)
            stepper.advance()
        results.append(u.dat.data_ro.copy())
    np.testing.assert_allclose(*results, atol=1e-12)


@pytest.mark.parallel([1, 2])
def test_cells_that_shared_their_data_part_when_a_constant_tells_them_apart():
    """At first the source is zero in the layer too."""
    results = []
    for start in (0.0, 1.0):
        mesh = unit_mesh(16)
        x, _ = fd.SpatialCoordinate(mesh)
        layer = fd.Function(fd.FunctionSpace(mesh, "DQ", 0)).interpolate(
            fd.conditional(x < 0.5, 1, 0)
        )
        extra, u = fd.Constant(start), unknown(mesh)
        problem = ConvectionDiffusionProblem(u, diffusivity=1, source=extra * layer, initial=0)
        stepper = MPSStepper(problem, dt=1e-5, limit=False)
        extra.assign(1.0)
        stepper.advance()
        results.append(fd.assemble(u * x * fd.dx))
    assert results == pytest.approx([1e-5 / 8] * 2, rel=1e-3)


def test_a_restart_keeps_the_penalty_of_a_tensor_that_has_drifted(tmp_path):
    def make(mesh, step, **keywords):
        x, y = fd.SpatialCoordinate(mesh)
        shear, u = fd.Constant(0.9 + 2e-5 * step), unknown(mesh)
        tensor = fd.as_matrix([[1 + x / 200, shear], [shear, 1]])
        problem = ConvectionDiffusionProblem(
            u, diffusivity=tensor, bcs=Dirichlet(0, "on_boundary"), initial=y
        )
        return MPSStepper(problem, **keywords), u, shear

    def go_on(stepper, u, shear, steps):
        for step in steps:
            shear.assign(0.9 + 2e-5 * step)
            stepper.advance()
        return stepper.t, fd.assemble(fd.inner(fd.grad(u), fd.grad(u)) * fd.dx)

    first = make(fd.RectangleMesh(400, 2, 200, 1, quadrilateral=True), 0)
    go_on(*first, range(4))
    first[0].save_checkpoint(tmp_path / "run.h5")
    saved = Checkpoint(tmp_path / "run.h5")
    second = make(saved.mesh, 3, restart=saved)
    assert go_on(*second, range(4, 9)) == pytest.approx(go_on(*first, range(4, 9)), rel=1e-12)
