"""The bay and the magnetic island."""

import numpy as np
import pytest

from demos import bay, island


def test_the_spill_leaves_the_bay_by_the_outlet_alone(tmp_path):
    stepper = bay.spill(size=0.8, folder=tmp_path)
    stepper.run(9, progress=False)
    budget = stepper.report.budget
    assert budget.initial == pytest.approx(np.pi * 0.5**2, rel=0.02)
    assert stepper.history.minimum.min() >= 0 and stepper.history.maximum.max() <= 1
    assert budget.boundaries["outlet"] < -0.1 * budget.initial
    assert abs(budget.boundaries["inlet"]) < 1e-6 * budget.initial
    assert abs(budget.imbalance) < 1e-12 * budget.initial


def test_a_high_degree_keeps_the_heat_in_the_island():
    low, high = island.run(25, degree=1), island.run(11, degree=4)
    assert high["unknowns"] < low["unknowns"]
    assert 0 < high["leak"] < 0.3 and low["leak"] > 1e3
