import numpy as np
import pytest

from firedrake_mpsdg.element.quadrature import lobatto
from firedrake_mpsdg.stability.tableaux import TABLEAUX

#: The order and the SSP coefficient that the literature gives each scheme.
KNOWN = {
    "euler": (1, 1),
    "ssprk33": (3, 1),
    "ssprk43": (3, 2),
    "ssprk93": (3, 6),
    "ssprk104": (4, 6),
}


def butcher(tableau):
    unit = np.eye(len(tableau.stages))
    *rows, weights = tableau.run(0 * unit[0], lambda k, y: unit[k])
    return np.array(rows), weights


@pytest.mark.parametrize("name", KNOWN)
def test_the_order_conditions_hold_up_to_the_order_and_no_further(name):
    a, b = butcher(TABLEAUX[name])
    c = a.sum(axis=1)
    residuals = [
        [b.sum() - 1],
        [b @ c - 1 / 2],
        [b @ c**2 - 1 / 3, b @ a @ c - 1 / 6],
        [
            b @ c**3 - 1 / 4,
            b @ (c * (a @ c)) - 1 / 8,
            b @ a @ c**2 - 1 / 12,
            b @ a @ a @ c - 1 / 24,
        ],
        [b @ c**4 - 1 / 5],
    ]
    met = [np.abs(row).max() < 1e-14 for row in residuals]
    assert met.index(False) == KNOWN[name][0]
    assert TABLEAUX[name].fractions[:-1] == pytest.approx(c)


@pytest.mark.parametrize("name", KNOWN)
def test_each_stage_is_a_convex_combination_of_euler_steps(name):
    tableau = TABLEAUX[name]
    assert tableau.ssp_coefficient == pytest.approx(KNOWN[name][1])
    for factor, others in tableau.stages:
        assert min([factor, 1 - sum(others.values()), *others.values()]) >= 0


def test_the_stability_region_of_three_stages():
    real = -max(root.real for root in np.roots([1 / 6, 1 / 2, 1, 2]) if abs(root.imag) < 1e-9)
    radii = TABLEAUX["ssprk33"].stable_radius(np.array([-1, 1j]))
    assert radii == pytest.approx([real, np.sqrt(3)], rel=1e-5)


@pytest.mark.parametrize("count", [3, 4, 5, 9])
def test_lobatto_rules_have_their_degree(count):
    points, weights = lobatto(count)
    errors = [abs(weights @ points**k - 1 / (k + 1)) for k in range(2 * count - 1)]
    assert max(errors[:-1]) < 1e-14 < errors[-1]
    assert (points[0], points[-1]) == (0, 1)
