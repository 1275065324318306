"""The four experiments of Yu and Liu."""

import numpy as np
import pytest
from support import order

from demos import buckley_leverett, gaussians, porous_medium, weighted_heat


@pytest.mark.parallel([1, 3])
def test_weighted_heat():
    errors = weighted_heat.run()
    assert order(weighted_heat.CELLS, errors) > 2.9
    assert errors[-1] < 1.5e-5


def test_porous_medium():
    result = porous_medium.run()
    assert result.l1_error < 3e-4
    assert result.peak == pytest.approx(3 ** (-1 / 3), abs=1e-5)
    assert result.lowest >= 0
    assert abs(result.mass_change) < 1e-13


def test_the_bare_scheme_goes_negative_in_a_porous_medium():
    assert porous_medium.run(t_end=1.1, limit=False).lowest < -1e-3


def test_porous_medium_is_of_third_order_away_from_the_corners():
    errors = porous_medium.accuracy()
    assert (np.log2(errors[:-1]) - np.log2(errors[1:]) > 2.9).all()


def test_buckley_leverett():
    """The values are from a separate finite-volume solver, extrapolated to zero width."""
    result = buckley_leverett.run(144)
    assert result.values == pytest.approx([0.8806, 0.8004, 0.7303, 0.6593, 0.5714], abs=1e-3)
    assert result.report.mass == pytest.approx(0.36692, abs=1e-4)
    assert result.front == pytest.approx(0.482, abs=1e-3)
    assert 0 <= result.report.minimum <= result.report.maximum <= 1


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("case", "most"), [("isotropic", 1e-5), ("diagonal", 1e-5), ("full", 5e-5)]
)
def test_gaussians(case, most):
    """`most` is the error allowed on 200×200 cells, which third order makes 125 times as large."""
    result = gaussians.run(case, 40)
    report = result.stepper.report
    assert result.error < 125 * most
    assert abs(result.mass_change) < 1e-13
    assert report.minimum >= 0
    if case != "full":
        assert (report.proven, report.repaired_cells) == (True, 0)


@pytest.mark.parallel([1, 3])
def test_the_early_maxima_of_the_gaussian_at_full_size():
    """Two separate solvers agree on these values."""
    lowest, highest = np.transpose(gaussians.early_range())
    assert highest == pytest.approx([1, 0.96433, 0.93086, 0.83950, 0.71723], abs=3e-4)
    assert lowest.min() >= 0


def test_the_bare_gaussian_starts_above_one():
    assert gaussians.early_range(limit=False)[0][1] - 1 == pytest.approx(1.7e-2, abs=1e-3)
