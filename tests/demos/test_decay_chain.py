"""The decay chain, against finite volumes in the radius."""

import pytest

from demos import decay_chain


def test_the_breakthrough_curves_are_those_of_the_radial_problem():
    stepper = decay_chain.run(rings=10, days=8.0)
    found = decay_chain.breakthrough(stepper)
    reference = decay_chain.radial_reference(stepper.history.t, volumes=200)
    assert (reference.max(axis=1) > 0.04).all()
    assert abs(found - reference).max() < 0.01
    assert found.min() >= 0 and stepper.bounds[0] == (0, 1)
    parent, daughter = (report.budget for report in stepper.report)
    injected = decay_chain.DISCHARGE * decay_chain.PULSE
    assert parent.boundaries[decay_chain.WELL] == pytest.approx(injected, rel=1e-9)
    assert max(abs(parent.imbalance), abs(daughter.imbalance)) < 1e-12 * injected
