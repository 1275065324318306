"""Seeded random pairs of species that exchange mass, from rough data."""

import firedrake as fd
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from support import extremes, unknown

from demos.meshes import distorted
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper


@settings(max_examples=16, derandomize=True, database=None, deadline=None)
@given(
    seed=st.integers(0, 2**16),
    element=st.sampled_from([("quadrilateral", 2), ("triangle", 1)]),
    rates=st.tuples(*[st.sampled_from([0.0, 1.0, 1e3, 1e6])] * 2),
    sorbs=st.booleans(),
    unit=st.sampled_from([1.0, 1e-9]),
    scheme=st.sampled_from(["ssprk33", "auto", "implicit"]),
)
def test_bounds_budgets_and_the_sum_hold(seed, element, rates, sorbs, unit, scheme):
    cell, degree = element
    random = np.random.default_rng(seed)
    mesh = distorted(4, seed=seed, cell=cell)
    a, b = (unknown(mesh, degree) for _ in range(2))
    for u, size in ((a, 1.0), (b, unit)):
        noise = unknown(mesh, 0)
        noise.dat.data[:] = size * random.uniform(-1, 2, len(noise.dat.data)).clip(0, 1)
        u.interpolate(noise)
    forward, back, scale = map(fd.Constant, (*rates, unit))
    along = random.normal(size=2)
    tensor = fd.Constant(np.outer(along, along) + 1e-2 * np.eye(2))
    exchange = forward * a**2 - back * b / scale
    problems = [
        ConvectionDiffusionProblem(
            a,
            diffusivity=(1 + b / scale) * tensor,
            source=-exchange,
            storage=a + a / (1 + a) if sorbs else None,
        ),
        ConvectionDiffusionProblem(
            b, diffusivity=tensor, source=scale * exchange, bcs=Dirichlet(0.0, (1, 3))
        ),
    ]
    stepper = MPSStepper(problems, scheme=scheme)
    for _ in range(12):
        stepper.advance()
    for u, (low, high), report in zip((a, b), stepper.bounds, stepper.report, strict=True):
        least, most = extremes(u)
        assert low == 0 and u.dat.data_ro.min() >= 0 and least >= -1e-13 * most
        assert high is None or most <= high * (1 + 1e-13)
        assert abs(report.budget.imbalance) < 1e-12 * (report.budget.initial + report.mass)
    first, second = (report.budget for report in stepper.report)
    assert abs(first.sources + second.sources / unit) < 1e-12 * (
        first.initial + second.initial / unit
    )
