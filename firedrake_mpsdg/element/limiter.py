"""Where in a cell the bounds hold, as C for the limiter's kernel."""

import math
from collections.abc import Sequence

import numpy as np

from ..c_text import c_files
from .contraction import Contraction, c_array
from .points import tensor
from .probes import probe_source
from .simplex import Simplex

#: Halvings of each factor for "everywhere", by dimension. The enclosure is then within about
#: 4^-depth of the cell's variation. A minimum along a line or a plane makes each one dearer.
_DEPTH = {1: 16, 2: 5, 3: 3}


def _function(name: str, tables: list[np.ndarray], transposed: bool = False) -> str:
    """A C function from one array of vectors to another."""
    contraction = Contraction("nodal", {None: tables})
    lines = contraction.backward() if transposed else contraction.forward()
    last = contraction.arrays[None]
    # The last array is an argument.
    lines = [*contraction.declarations()[:-1], *lines]
    arguments = f"const vec *{last}, vec *nodal" if transposed else f"const vec *nodal, vec *{last}"
    body = "\n  ".join(lines)
    return f"{contraction.definitions}static void {name}({arguments}) {{\n  {body}\n}}\n"


def bernstein_source(factors: Sequence[Simplex]) -> str:
    tables = [factor.to_bernstein for factor in factors]
    conversion = _function("nodal_to_bernstein", tables)
    return c_files(__package__, "contract.h") + conversion + c_files(__package__, "bernstein.h")


def _probe_weights(factor: Simplex) -> np.ndarray:
    """Positive weights on the `bounded_points` that are exact for the polynomials.

    So the nearest steps leave u constant along any factor along which it was.
    """
    basis = factor.basis(factor.bounded_points)
    integrals = factor.node_rule.weights
    sums = basis.sum(axis=0)
    # All points get the same, and the nodes also what is missing. They keep half of their own.
    even = (integrals / np.maximum(2 * (sums - 1), 1)).min()
    at_node = abs(factor.bounded_points[:, None] - factor.nodes).max(axis=2) < 1e-10
    return even + at_node @ (integrals - even * sums)


def limiter_source(factors: Sequence[Simplex], everywhere: bool) -> str:
    tables = [factor.basis(factor.bounded_points) for factor in factors]
    depth = _DEPTH[sum(factor.dim for factor in factors)] if everywhere else 0
    # A steep M can take a basis function's integral to zero. Only then does this floor count.
    integrals = tensor(*[factor.node_rule.weights for factor in factors])
    least = (
        0.0 if max(factor.dim for factor in factors) == 1 else integrals.min() / integrals.sum() / 4
    )
    sizes = [len(factor.nodes) for factor in factors]
    source = f"""
#define LEAST_WEIGHT {least}
#define FACTORS {len(factors)}
#define LEVELS {depth * len(factors)}
{probe_source(tables, [_probe_weights(factor) for factor in factors])}
{_function("to_probes", tables)}
{_function("from_probes", tables, transposed=True)}
static const struct {{ int size, inner, children; const double *tables; }} factors[FACTORS] = {{
"""
    for k, factor in enumerate(factors):
        children = factor.to_children if everywhere else np.zeros(1)
        numbers = f"{sizes[k]}, {math.prod(sizes[k + 1 :])}, {len(children)}"
        source += f"  {{{numbers}, (const double[]){c_array(children)}}},\n"
    return source + "};\n" + c_files(__package__, "extremes.h")
