"""Seeded random cells, degrees, meshes, tensors, weights, boundary conditions and rough data."""

import functools

import firedrake as fd
import numpy as np
import pytest
from general import MESHES, general_problem, hard_mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from support import degree_of, extremes, mass, unknown

from demos.meshes import CELLS, distorted
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper, MPSWarning, Robin

SEEDS = st.integers(0, 2**16)
CONTRASTS = st.sampled_from([1.0, 30.0, 1e6])
RATIOS = st.sampled_from([0.0, 1e-9, 1e-3, 1.0])
PLACES = st.sampled_from(["nodes", "everywhere"])
#: Each costs a compilation, so 3D has one degree for each cell. The paper's element comes first.
ELEMENTS = st.sampled_from(
    [
        *(("quadrilateral", degree) for degree in (2, 1, 3, 4)),
        *(("triangle", degree) for degree in (1, 2, 3, 4)),
        ("tetrahedron", 3),
        ("prism", 2),
        ("hexahedron", 1),
    ]
)


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


@st.composite
def problems(draw):
    seed = draw(SEEDS)
    random = np.random.default_rng(seed)
    (cell, degree), ratio = draw(ELEMENTS), draw(RATIOS)
    flat = CELLS[cell] == 2
    kind = draw(st.sampled_from([kind for kind in MESHES if flat or kind != "kershaw"]))
    # The whole spectrum is dear beyond some hundreds of unknowns.
    size = 2 if not flat else 6 if degree < 3 or kind == "kershaw" else 4
    mesh = hard_mesh(kind, size, seed, cell=cell)
    count = unknown(mesh, 0).dat.data_ro.size
    # The one known exception has its own test below.
    turns = [0.0] if kind == "stretched" and ratio < 1e-3 else [0.0, 0.3, 5.0]
    return general_problem(
        mesh,
        degree=degree,
        size=draw(CONTRASTS) ** -random.integers(0, 2, count),
        ratio=ratio,
        angle=random.uniform(0, np.pi) * draw(st.booleans()),
        turn=draw(st.sampled_from(turns)),
        weight=draw(CONTRASTS) ** random.integers(0, 2, count),
        speed=draw(st.sampled_from([0.0, 1.0, 1e3])),
        decay=draw(st.sampled_from([0.0, 100.0])),
        transfer=draw(st.sampled_from([0.0, 1.0, 1e4])),
        inflow=draw(st.sampled_from([0.0, 0.0, 1.0, -1.0])),
        levels=random.uniform(-1, 2, 2),
    )


def check_rough_run(problem, seed, steps, **options):
    """From noise that touches 0 and 1, check each step's bounds and the final budget."""
    u, random = problem.u, np.random.default_rng(seed)
    noise = unknown(u.function_space().mesh(), degree_of(u), variant="equispaced")
    values = noise.dat.data.reshape(-1, u.function_space().finat_element.space_dimension())
    values[:] = np.clip(random.uniform(-1, 2, (len(values), 1)) + random.random(values.shape), 0, 1)
    u.interpolate(noise)
    weighed = functools.partial(mass, weight=problem.weight, degree=2 * degree_of(u) + 1)
    initial, size = weighed(u), weighed(abs(u))
    stepper = MPSStepper(problem, **options)
    for _ in range(steps):
        stepper.advance()
        low, high = stepper.bounds
        least, most = u.dat.data_ro.min(), u.dat.data_ro.max()
        assert (low is None or least >= low) and (high is None or most <= high)
    least, most = extremes(u)
    slack = 1e-13 * max(abs(least), abs(most))
    assert (low is None or least >= low - slack) and (high is None or most <= high + slack)
    budget = stepper.report.budget
    gains = np.array([budget.sources, *budget.boundaries.values()])
    assert abs(weighed(u) - initial - gains.sum()) < 1e-12 * (size + abs(gains).sum())
    return stepper


def eigenvalues(problem):
    """The whole spectrum of the bare operator of a linear problem, one column at a time."""
    operator = MPSStepper(problem, limit=False)._evolution.species[0].system.operator
    probe, response = operator.new_state(), operator.new_state()
    columns = []
    for unit in np.eye(probe.owned.size):
        # Beside a probe so large, the walls' data round away.
        probe.owned.flat = 2.0**200 * unit
        operator.stage(response, probe, 0.0, 2.0**-200, keep=0.0)
        columns.append(response.owned.flatten())
    return np.linalg.eigvals(columns)


@seeded(40)
@given(problems(), SEEDS, PLACES)
def test_bounds_and_budget_hold_for_rough_data(problem, seed, bounds_at):
    check_rough_run(problem, seed, 20, bounds_at=bounds_at)


@seeded(40)
@given(problems())
def test_the_bare_operator_has_no_growing_mode(problem):
    values = eigenvalues(problem)
    assert values.real.max() < 1e-12 * abs(values).max()


@pytest.mark.parametrize(
    ("cell", "degree", "kind", "size", "terms"),
    [
        ("tetrahedron", 3, "graded", 2, {"ratio": 0, "angle": 1, "turn": 5}),
        ("quadrilateral", 4, "stretched", 3, {"ratio": 1e-3, "angle": 1, "turn": 5}),
    ],
)
def test_high_degrees_get_the_larger_penalty_that_they_need(cell, degree, kind, size, terms):
    values = eigenvalues(general_problem(hard_mesh(kind, size, cell=cell), degree=degree, **terms))
    assert values.real.max() < 1e-12 * abs(values).max()


def test_a_rank_one_tensor_that_turns_through_the_axis_of_thin_cells_gets_a_warning():
    with pytest.warns(MPSWarning, match="less than what assures stability"):
        MPSStepper(general_problem(hard_mesh("stretched"), ratio=0, turn=5))


@seeded(5)
@given(SEEDS, RATIOS)
def test_degenerate_anisotropic_diffusion_in_three_dimensions(seed, ratio):
    u = unknown(distorted(3, dim=3, amount=0.15, seed=seed))
    b = np.random.default_rng(seed).normal(size=3)
    tensor = fd.Constant(np.outer(b, b) + ratio * np.eye(3))
    bcs = [Dirichlet(0, "top"), Robin(2, 1, 1)]
    problem = ConvectionDiffusionProblem(u, diffusivity=u**1.2 * tensor, bcs=bcs)
    check_rough_run(problem, seed, 10, bounds=(0, 1))
