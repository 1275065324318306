import numpy as np
import pytest

from firedrake_mpsdg.stability import spectrum
from firedrake_mpsdg.stability.tableaux import TABLEAUX

#: SSP(3,3) is stable this far along the negative real axis.
_REACH = 2.5127453266


@pytest.mark.parametrize("search", [spectrum.stable_step, spectrum.step_if_real])
@pytest.mark.parametrize("outermost", [1.0, 1.3])
def test_one_mode_beyond_many_sets_the_step(search, outermost):
    values = -np.append(np.sin(np.linspace(0, np.pi / 2, 20_000)) ** 2, outermost)
    start = np.ones_like(values).copy
    step = search(values.__mul__, start, lambda x: x, TABLEAUX["ssprk33"], 5e-3)
    assert step == pytest.approx(_REACH / outermost, rel=0.01)


def test_the_search_along_the_axis_declines_a_rotation():
    start = np.random.default_rng(0).normal(size=200).copy
    arguments = lambda v: np.roll(v, 1) - v, start, lambda x: x, TABLEAUX["ssprk33"], 5e-3
    assert spectrum.step_if_real(*arguments) is None
