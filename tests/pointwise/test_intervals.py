import numpy as np
import pytest

from firedrake_mpsdg.pointwise.graph import OPERATIONS
from firedrake_mpsdg.pointwise.intervals import Interval

TWO = {"add", "sub", "mul", "div", "min", "max", "fmin", "fmax", "less", "at_most", "equal", "pow"}
TWO |= {"atan2"}
UNBOUNDED = {"jn": 2, "yn": 2, "iv": 2, "kv": 2}


@pytest.mark.parametrize("name", sorted(OPERATIONS))
def test_each_operation_encloses_its_values_or_says_that_it_cannot(name):
    rng, count = np.random.default_rng(0), 3 if name == "select" else 1 + (name in TWO)
    low = rng.integers(-12, 12, (UNBOUNDED.get(name, count), 2000)) / 4
    high = low + rng.choice([0, 0.25, 1, 4], low.shape)
    inside = low + np.clip(rng.uniform(-0.2, 1.2, (50, *low.shape)), 0, 1) * (high - low)
    with np.errstate(all="ignore"):
        found = OPERATIONS[name](*map(Interval, low, high))
        values = OPERATIONS[name](*inside.swapaxes(0, 1))
    known = np.isfinite(found.low * np.ones(2000)) & np.isfinite(found.high)
    slack = 1e-12 * (1 + abs(values[:, known]))
    assert known.any() == (name not in UNBOUNDED)
    if known.any():
        assert (found.low[known] - slack <= values[:, known]).all()
        assert (values[:, known] <= found.high[known] + slack).all()


def test_a_square_is_not_negative():
    u = Interval(-1.0, 2.0)
    assert ((u * u).low, (u * u).high) == (0, 4)
