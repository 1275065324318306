"""The closed forms, against the printed formulas and against what they stand for."""

import numpy as np
import pytest
import theorems
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Polynomial
from theorems import UNWEIGHTED

from firedrake_mpsdg import MPSError
from firedrake_mpsdg.element.cube.gamma import (
    admissible_interval,
    choose_gamma,
    line_moments,
    point_weights,
)
from firedrake_mpsdg.element.quadrature import gauss, lobatto
from firedrake_mpsdg.proof.monotonicity import flux_weights, moved_derivative

seeded = settings(max_examples=50, derandomize=True, database=None, deadline=None)
seeds = st.integers(0, 10**6).map(np.random.default_rng)
#: The moments of M = 1 + ξ/2.
TILTED = np.array([1, 1 / 6, 1 / 3])


@seeded
@given(seeds)
def test_the_point_weights_give_the_mean_and_are_positive_just_in_the_interval(rng):
    rule, p, gamma = gauss(8), Polynomial(rng.normal(size=3)), rng.uniform(-0.99, 0.99)
    xi = 2 * rule.points - 1
    weight = np.exp(Polynomial(rng.normal(size=3))(xi))
    moments = line_moments(weight[None], rule, 1)[:, 0, 0, 0]
    weights, (lower, upper) = point_weights(moments, gamma), admissible_interval(moments)
    assert weights @ p(np.array([-1, gamma, 1])) == pytest.approx(rule.weights @ (weight * p(xi)))
    assert -1 < lower < upper < 1
    assert (weights > 0).all() == (lower < gamma < upper)


@seeded
@given(seeds)
def test_gamma_is_admissible_whenever_any_is(rng):
    rule, beta1 = gauss(3), rng.uniform(0.13, 0.23)
    lines = np.exp(rng.normal(size=(1, 9)))
    moments = line_moments(lines, rule, 2)[:, 0, 0]
    lower, upper = admissible_interval(moments)
    reach, gamma = 8 * beta1 - 1, choose_gamma(moments, beta1)
    assert abs(gamma) <= reach
    assert (lower.max() < gamma < upper.min()) == (
        max(lower.max(), -reach) < min(upper.min(), reach)
    )


@seeded
@given(seeds)
def test_the_flux_weights_give_the_flux(rng):
    beta0, beta1, gamma = rng.uniform([1, 0, -0.9], [5, 0.5, 0.9])
    left, right = Polynomial(rng.normal(size=3)), Polynomial(rng.normal(size=3))
    flux = beta0 * (right(-1) - left(1)) + left.deriv()(1) + right.deriv()(-1)
    flux += 4 * beta1 * (right.deriv(2)(-1) - left.deriv(2)(1))
    points = np.array([-1, gamma, 1])
    gain = flux_weights(beta0, beta1, -gamma)[::-1] @ right(points)
    assert gain - flux_weights(beta0, beta1, gamma) @ left(points) == pytest.approx(flux)


@pytest.mark.parametrize("rule", [gauss(3), lobatto(3), lobatto(6)])
def test_a_derivative_along_a_face_moves_onto_the_values(rule):
    p, c = Polynomial([1, -2, 3]), np.exp(rule.points)
    moved = (c @ moved_derivative(rule, 2, 0)) * p(rule.points)
    assert rule.weights @ moved == pytest.approx(rule.weights @ (c * p.deriv()(rule.points)))


@pytest.mark.parametrize("gamma", [0.1, -0.1])
def test_the_papers_parameters_in_1d(gamma):
    found = theorems.convection_diffusion_1d(2, 3, 2, 0.16, gamma)
    assert found.beta0 == 1
    assert found.mu0 == pytest.approx(0.7 / (2 * 0.9 + 1.28 - 2) / 12 / 2)
    # The printed λ0 is that of γ = 0.1, and too large for γ = −0.1.
    assert found.lambda0 == pytest.approx(0.7 / (12 * 3 * 0.9))


def test_the_inner_point_can_set_the_step():
    """With β0 = 1 and β1 = 1/8 the ends lose nothing, and ω2 = 2/3 must outweigh 2 · 2μ α2 = 4μ."""
    assert theorems.convection_diffusion_1d(1, 0, 1, 1 / 8, 0).mu0 == pytest.approx(1 / 6)


def test_a_tilted_weight_needs_both_end_weights():
    # ⟨ξ(ξ ∓ 1)/2⟩ is 1/12 at the light end and 1/4 at the heavy one.
    for moments in (TILTED, TILTED * [1, -1, 1]):
        found = theorems.weighted_convection_diffusion_1d(moments, 1, 1, 2, 0.16, 0)
        assert (found.mu0, found.lambda0) == pytest.approx((1 / 12 / 1.28 / 2, 1 / 24))


def test_the_papers_parameters_in_2d():
    weight, loss = 0.7 / 5.4, 4 - 0.72 / 1.1
    full = np.array([[1, 1], [1, 2]])
    found = theorems.anisotropic_diffusion_2d(UNWEIGHTED, full, 1, 3, 4, 0.16, 0.1)
    assert (found.beta0, found.mu0) == pytest.approx((4, weight / (2 * loss + 6)))
    found = theorems.nonlinear_diffusion_2d((1, 2), 1, 1, 5, 4, 0.16, 0.1)
    assert (found.beta0, found.mu0) == pytest.approx((1 + 40 / 0.9, 0.7 / (12 * loss * 0.9 + 240)))


@pytest.mark.parametrize(
    ("beta1", "gamma", "message"),
    [(0.12, 0, "1/8"), (0.26, 0, "1/4"), (0.13, 0.1, "8 beta1"), (0.25, -0.3, "interval")],
)
def test_parameters_outside_the_theorems_are_refused(beta1, gamma, message):
    with pytest.raises(MPSError, match=message):
        theorems.weighted_diffusion_1d(TILTED, 1, 2, beta1, gamma)
