"""Seeded random meshes, tensors, weights, boundary conditions and rough data."""

import firedrake as fd
import numpy as np
import pytest
from general import MESHES, general_problem, hard_mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from support import eigenvalues, extremes, mass, unknown

from demos.meshes import distorted
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper, MPSWarning, Robin

SEEDS = st.integers(0, 2**16)
CONTRASTS = st.sampled_from([1.0, 30.0, 1e6])
RATIOS = st.sampled_from([0.0, 1e-9, 1e-3, 1.0])
PLACES = st.sampled_from(["nodes", "everywhere"])


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


@st.composite
def problems(draw):
    seed = draw(SEEDS)
    random = np.random.default_rng(seed)
    kind, ratio = draw(st.sampled_from(MESHES)), draw(RATIOS)
    # The one known exception has its own test below.
    turns = [0.0] if kind == "stretched" and ratio < 1e-3 else [0.0, 0.3, 5.0]
    return general_problem(
        hard_mesh(kind, seed=seed),
        size=draw(CONTRASTS) ** -random.integers(0, 2, 36),
        ratio=ratio,
        angle=random.uniform(0, np.pi) * draw(st.booleans()),
        turn=draw(st.sampled_from(turns)),
        weight=draw(CONTRASTS) ** random.integers(0, 2, 36),
        speed=draw(st.sampled_from([0.0, 1.0, 1e3])),
        decay=draw(st.sampled_from([0.0, 100.0])),
        transfer=draw(st.sampled_from([0.0, 1.0, 1e4])),
        inflow=draw(st.sampled_from([0.0, 0.0, 1.0, -1.0])),
        levels=random.uniform(-1, 2, 2),
    )


def check_rough_run(problem, seed, steps, **options):
    """From noise that touches 0 and 1, check each step's bounds and the final budget."""
    u, random = problem.u, np.random.default_rng(seed)
    noise = unknown(u.function_space().mesh(), variant="equispaced")
    values = noise.dat.data.reshape(-1, u.function_space().finat_element.space_dimension())
    values[:] = np.clip(random.uniform(-1, 2, (len(values), 1)) + random.random(values.shape), 0, 1)
    u.interpolate(noise)
    initial, size = mass(u, problem.weight), mass(abs(u), problem.weight)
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
    assert abs(mass(u, problem.weight) - initial - gains.sum()) < 1e-12 * (size + abs(gains).sum())
    return stepper


@seeded(40)
@given(problems(), SEEDS, PLACES)
def test_bounds_and_budget_hold_for_rough_data(problem, seed, bounds_at):
    check_rough_run(problem, seed, 20, bounds_at=bounds_at)


@seeded(40)
@given(problems())
def test_the_bare_operator_has_no_growing_mode(problem):
    values = eigenvalues(problem)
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
