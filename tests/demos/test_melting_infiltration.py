import numpy as np
import pytest

from demos import infiltration, melting
from demos.figures import save
from demos.measures import profile


def test_ice_melts_as_in_neumanns_solution(tmp_path):
    coarse, fine = melting.run(25), melting.run(50)
    assert abs(fine.heat_error) < 0.7 * abs(coarse.heat_error) < 0.01
    # Within a fifth of a cell.
    assert fine.fronts[-1] == pytest.approx(melting.exact_front(melting.HOUR), abs=1e-3)
    x, values = profile(fine.temperature)
    assert abs(values - melting.exact_temperature(x, melting.HOUR)).mean() < 0.15
    history = fine.stepper.history
    assert history.minimum.min() >= melting.COLD and history.maximum.max() <= melting.WARM
    assert abs(history.imbalance).max() < 1e-12 * history.mass[0]
    assert save(melting.draw(fine), "melting", tmp_path).stat().st_size > 10_000


def test_water_soaks_in_as_by_finite_volumes(tmp_path):
    times = infiltration.DAY * np.array([0.125, 0.25])
    stepper, ours = infiltration.run(times, cells=25)
    check = infiltration.finite_volumes(times, cells=500)
    assert ours.water == pytest.approx(check.water, rel=0.01)
    contents = infiltration.water_content(check.heads[-1])
    errors = infiltration.water_content(ours.heads[-1]) - np.interp(
        ours.depths, check.depths, contents
    )
    assert abs(errors).mean() < 1e-3
    assert stepper.bounds == (infiltration.DRY, infiltration.WET)
    assert save(infiltration.draw(times, ours, check), "soil", tmp_path).stat().st_size > 10_000
