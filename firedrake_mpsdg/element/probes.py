"""The weights of the points at which the limiter's nearest steps look, as C."""

from collections.abc import Sequence

import numpy as np

from .contraction import c_array
from .points import tensor


def probe_source(bases: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> str:
    """C that defines `PROBES`, `probe_weight`, and `node_share`, each basis function's mean.

    For each factor of the cell, give its basis [point, node] and weights that are exact for it.
    """
    weights = [own / own.sum() for own in weights]
    every = tensor(*weights)
    shares = tensor(*[own @ basis for own, basis in zip(weights, bases, strict=True)])
    return f"""
#define PROBES {len(every)}
static const double probe_weight[PROBES] = {c_array(every)};
static const double node_share[NODES] = {c_array(shares)};
"""
