"""The three applications of Yu and Liu, and the order in each dimension."""

import numpy as np
import pytest
from support import order

from demos import burgers, double_well, nonuniform_body, orders, ornstein_uhlenbeck


def assert_proven(report):
    assert (report.why_not_proven, report.repaired_cells) == (None, 0)


def test_a_nonuniform_body_settles_at_its_heat_over_its_capacity():
    from scipy.special import erf

    def heat(*ranges):
        """∫ M over a rectangle."""
        core = [
            np.diff(erf(5 * (np.array(r) - c))) for r, c in zip(ranges, (0.6, 0.5), strict=True)
        ]
        return (np.prod(np.diff(ranges)) + 9 * np.pi / 100 * np.prod(core)).item()

    report = nonuniform_body.run(12, t_end=3)
    even = heat((0.25, 0.5), (0.25, 0.5)) / heat((0, 1), (0, 1))
    assert (report.minimum, report.maximum) == pytest.approx((even, even), rel=1e-3)
    assert_proven(report)


def test_burgers():
    results = [burgers.run(cells) for cells in (32, 64)]
    assert order((32, 64), [result.error for result in results]) > 2.8
    assert_proven(results[0].stepper.report)


def test_ornstein_uhlenbeck():
    errors = ornstein_uhlenbeck.run((40, 80, 160))
    assert order((40, 80, 160), errors) > 2.9
    assert errors[-1] < 2e-5


def test_double_well():
    result = double_well.run(t_end=0.5, outputs=20)
    assert (np.diff(result.entropy) < 0).all()
    assert np.ptp(result.mass) < 1e-13
    assert result.lowest.min() >= 0
    assert_proven(result.report)


@pytest.mark.parametrize(("dim", "cells"), [(1, (16, 32)), (2, (16, 32)), (3, (8, 12))])
def test_third_order_with_the_limiter_at_work(dim, cells):
    results = [orders.run(dim, count) for count in cells]
    assert order(cells, [result.error for result in results]) > 2.8
    for _, report in results:
        assert report.limited_cells > 0
        assert 0 <= report.minimum <= report.maximum <= 1
