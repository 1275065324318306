"""Bounds and budget for seeded random storage laws, meshes, walls and rough data."""

import firedrake as fd
import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from storage_cases import stored
from support import extremes, unknown

from demos.meshes import distorted
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper, Robin

#: Each costs a compilation. One has a diagonal mass matrix, and one has not.
ELEMENTS = [("quadrilateral", 2), ("triangle", 3)]


def parts(*values):
    return st.sampled_from(values).map(float)


@st.composite
def laws(draw):
    """Sums of a line, a latent heat and Freundlich's, Langmuir's and Gardner's laws."""
    numbers = [
        draw(parts(1, 1e-3)),
        *(draw(parts(0, 0, 1, 100)) for _ in range(4)),
        draw(parts(0, 0.4, 0.99)),
        draw(parts(1e-3, 0.01)),
        draw(parts(0.3, 0.5, 0.9)),
        draw(parts(1, 10)),
    ]
    line, heat, sorbed, sites, wet, start, width, power, steepness = map(fd.Constant, numbers)
    return lambda u: (
        line * u
        + heat * fd.min_value(fd.max_value((u - start) / width, 0), 1)
        + sorbed * u**power
        + sites * u / (1 + steepness * u)
        + wet * fd.exp(steepness * (u - 1))
    )


def check_rough_run(law, element, seed, contrast, speed, **options):
    cell, degree = element
    random = np.random.default_rng(seed)
    mesh = distorted(3, cell=cell, seed=seed)
    u = unknown(mesh, degree)
    factor = unknown(mesh, 0)
    factor.dat.data[:] = contrast ** random.integers(0, 2, len(factor.dat.data))
    values = u.dat.data.reshape(len(factor.dat.data), -1)
    values[:] = np.clip(random.uniform(-1, 2, (len(values), 1)) + random.random(values.shape), 0, 1)
    velocity = fd.Constant([speed] + [0.0] * (mesh.geometric_dimension - 1))
    problem = ConvectionDiffusionProblem(
        u,
        storage=factor * law(u),
        diffusivity=1,
        flux=u * velocity,
        bcs=[Dirichlet(1, 1), Dirichlet(0, 2), Robin(3.0, 0.5, 3)],
    )
    initial = stored(problem)
    stepper = MPSStepper(problem, bounds=(0, 1), **options)
    for _ in range(10):
        stepper.advance()
        assert u.dat.data_ro.min() >= 0 and u.dat.data_ro.max() <= 1
    low, high = extremes(u)
    assert low >= -1e-13 and high <= 1 + 1e-13
    gains = np.array(list(stepper.report.budget.boundaries.values()))
    assert abs(stored(problem) - initial - gains.sum()) < 1e-12 * (initial + abs(gains).sum())


@settings(max_examples=10, phases=[Phase.generate], derandomize=True, database=None, deadline=None)
@given(
    laws(),
    st.sampled_from(ELEMENTS),
    st.integers(0, 2**16),
    parts(1, 1e3),
    parts(0, 100),
    st.sampled_from(["ssprk33", "ssprk33", "implicit"]),
)
def test_bounds_and_budget_hold_for_rough_data(law, element, seed, contrast, speed, scheme):
    check_rough_run(law, element, seed, contrast, speed, scheme=scheme)
