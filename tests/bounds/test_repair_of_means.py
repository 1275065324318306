"""The repair on states whose means are put out of bounds by hand."""

import firedrake as fd
import numpy as np
import pytest
from support import extremes, in_space_order, mass, unknown

from demos.meshes import distorted, unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, MPSStepper
from firedrake_mpsdg.bounds.ledger import BLANK
from firedrake_mpsdg.problem.limits import Limits
from firedrake_mpsdg.semidiscrete.ready import Window
from firedrake_mpsdg.semidiscrete.state import Attempt


def repaired(mesh, formula, weight=1):
    """The formula's mass; the function after repair and scaling into [0, 1]; the repairs."""
    u, x = unknown(mesh).assign(0.5), fd.SpatialCoordinate(mesh)
    weight = weight(x) if callable(weight) else weight
    problem = ConvectionDiffusionProblem(u, diffusivity=1, weight=weight)
    species = MPSStepper(problem, bounds=(0, 1))._evolution.species[0]
    before = mass(u.interpolate(formula(x)), weight)
    state, window = species.state, Window(0.0, Limits(0, 1), (0.0,))
    ready = species.system.prepare(state, BLANK, window)
    state.values.owned[:] = problem.nodal.read(u)
    result = ready.bounded(Attempt(state, BLANK))
    problem.nodal.write(u, result.state.values.owned)
    assert mass(u, weight) == pytest.approx(before, rel=1e-13)
    low, high = extremes(u)
    assert low >= -1e-15 and high <= 1 + 1e-15
    return u, mesh.comm.allreduce(result.ledger.repaired_means)


def test_neighbours_take_the_excess_in_proportion_to_their_room():
    means = [0.5, 0.2, -0.08, 0.6, 0.5]

    def steps(x):
        return sum(
            m * fd.conditional(abs(5 * x[0] - k - 0.5) < 0.5, 1, 0) for k, m in enumerate(means)
        )

    u, count = repaired(unit_mesh(5, 1), steps)
    np.testing.assert_allclose(in_space_order(u)[1::3], [0.5, 0.18, 0, 0.54, 0.5], atol=1e-15)
    assert count == 1


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize(
    "formula",
    [
        lambda x: 0.5 + 0.8 * fd.sin(19 * x[0]) * fd.sin(23 * x[1]),
        # Too wide for the neighbours to take it all: the rest is spread over the mesh.
        lambda x: fd.conditional(x[0] < 0.7, -0.05, 0.9) + 0.01 * x[1],
    ],
    ids=["scattered", "wide"],
)
def test_the_result_does_not_depend_on_the_partition(formula):
    (shared, count), (alone, single) = (
        repaired(distorted(20, comm=comm), formula, lambda x: 1 + x[0] ** 2)
        for comm in (fd.COMM_WORLD, fd.COMM_SELF)
    )
    assert count == single > 20
    assert abs(in_space_order(shared) - in_space_order(alone)).max() < 1e-12
