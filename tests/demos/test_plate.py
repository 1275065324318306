import numpy as np
import pytest

from demos import plate
from demos.figures import save


def test_the_limiter_keeps_the_plate_within_its_bounds(tmp_path):
    steppers = plate.run(size=0.08, t_end=0.02, folder=tmp_path)
    limited, bare = steppers["limited"], steppers["bare"]
    assert limited.report.backend == "tuned"
    assert limited.history.minimum.min() >= 0 and limited.history.maximum.max() <= 1
    assert bare.report.minimum < -0.01
    # Mending the range must not change how much heat comes in.
    assert limited.report.mass == pytest.approx(bare.report.mass, rel=0.05)
    for stepper in steppers.values():
        inflows = stepper.report.budget.boundaries
        assert inflows[plate.PIPE] > 0 and np.all(np.diff(stepper.history.t) > 0)
        assert abs(stepper.history.imbalance).max() < 1e-12 * inflows[plate.PIPE]
    assert (tmp_path / "plate.pvd").read_text().count("<DataSet") == 11
    assert save(plate.draw(steppers), "plate", tmp_path).stat().st_size > 10_000
