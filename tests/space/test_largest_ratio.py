import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI

from firedrake_mpsdg.space.largest_ratio import LargestRatio


@pytest.mark.parametrize("nodes", [2, 3, 9, 27])
def test_it_is_the_largest_eigenvalue_of_the_pencil(nodes):
    factors = np.random.default_rng(0).normal(size=(2, 21, 3 * nodes, nodes))
    factors -= factors.mean(axis=-1, keepdims=True)
    traces, energy = factors.swapaxes(2, 3) @ factors
    # Equal eigenvalues, and none at all.
    traces[0] = 3 * energy[0]
    traces[1] = 0
    pairs = zip(traces[:, 1:, 1:], energy[:, 1:, 1:], strict=True)
    wanted = [scipy.linalg.eigh(a, b, eigvals_only=True)[-1] for a, b in pairs]
    np.testing.assert_allclose(LargestRatio(MPI.COMM_SELF)(traces, energy), wanted, rtol=1e-5)
