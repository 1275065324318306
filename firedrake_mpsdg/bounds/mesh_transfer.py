"""Moves a solution to another mesh or another degree."""

import math

import firedrake as fd
import numpy as np
import ufl

from .._types import Coefficient, Function, UserBounds
from ..element import Rule
from ..errors import InputError, InputTypeError, checked_keywords
from ..mesh.cells import Cells, Field
from ..mesh.nodal import NodalValues
from ..mesh.probe import Probe
from ..pointwise.dependencies import nodes
from ..pointwise.sampler import Map, Sampler
from ..problem import coefficients
from ..problem.adjoint import refuse_if_recording
from ..problem.limits import Limits, checked_bounds
from ..problem.mesh_checks import checked_cells, refuse_at
from ..space.ddg import DEFAULT_METHOD
from .cell_limiter import ROUNDING, CellLimiter, checked_mass
from .kernel import checked_bounds_at

#: The most parts into which a target cell is cut along each edge, by dimension. The points
#: to be located grow as its power of the dimension.
_MOST_PARTS = {1: 64, 2: 8, 3: 4}
#: How many points a rank has located at once, which bounds the memory.
_BATCH = 50_000
#: The part of ∫ M |u| that quadrature may miss before the transfer is refused.
_MOST_MISSED = 0.05
#: A part of ∫ M |u| this small is a few last places of the sum, and is not worth restoring.
_LAST_PLACES = 1e-15
#: A ratio of cell widths this little above a whole number is that number but for rounding.
_WHOLE = 1e-6


class _Side:
    """A function with its cells, its weight, and a limiter on them."""

    def __init__(self, name: str, function: Function, weight: Coefficient, bounds_at: str) -> None:
        self.cells = cells = checked_cells(function.function_space())
        self.nodal = NodalValues(function.function_space(), cells)
        weight = coefficients.scalar("The weight", weight)
        places = [node for node in nodes(weight) if isinstance(node, fd.SpatialCoordinate)]
        if places:
            weight = ufl.replace(weight, dict.fromkeys(places, fd.SpatialCoordinate(cells.mesh)))
        self.weight = coefficients.plain(
            f"The {name}'s weight", weight, fd.Function(cells.constants)
        )
        self.mass = checked_mass(cells, self.weight, cells.element.rule)
        self.limiter = CellLimiter(self.mass, DEFAULT_METHOD, bounds_at)
        self.state = Field(cells, cells.nodes)


def _composite(source: Cells, target: Cells) -> Rule:
    """Gauss points on as many parts of a target cell as source cells fit along it."""
    degree = target.element.degree + max(source.element.degree, target.element.degree + 1)
    if source.mesh is target.mesh:
        return target.element.gauss(degree)
    fine, coarse = (
        np.linalg.norm(c.element.edges[0] @ c.shapes.tangents(np.arange(c.count)), axis=2)
        for c in (source, target)
    )
    ratio = max(
        target.max(pick(coarse, 1)) / source.min(pick(fine, 1)) for pick in (np.min, np.max)
    )
    parts = min(max(math.ceil(ratio - _WHOLE), 1), _MOST_PARTS[target.dim])
    return target.element.gauss(degree, parts)


def _project(source: Probe, new: _Side, rule: Rule) -> None:
    """Collective. Set the new state to the M-weighted projection of `source`."""
    cells = new.cells
    projector = cells.element.projector(rule)
    parts = [fd.SpatialCoordinate(cells.mesh), new.weight, Map.MEASURE]
    step = max(_BATCH // len(rule.in_cell), 1)
    volumes = cells.volumes()
    with Sampler(cells, parts, rule).loaded() as evaluate:
        for start in range(0, int(cells.max(float(cells.count))), step):
            rows = slice(start, start + step)
            x, weight, volume = evaluate(volumes[rows])
            points = np.ascontiguousarray(x.reshape(len(x), -1).T)
            values = source(points).reshape(weight.shape)
            mass = weight * volume * rule.cell_weights
            mass /= mass.sum(axis=1, keepdims=True)
            new.state.owned[rows] = projector(values, mass)
    message = "The source's mesh does not reach {where} of the target's. Both must fill one domain."
    refuse_at(cells, volumes, np.isnan(new.state.owned).any(axis=1), message)


def _restore_mass(new: _Side, total: float, size: float, bounds: Limits) -> None:
    """Collective. Move the means into `bounds`, and so that ∫ M u is `total`.

    Cells take the difference in proportion to their distance from the nearer bound, so that one on
    a bound stays there; failing that, to their distance from the bound ahead; failing that, alike.
    """
    cells = new.cells
    low, high = bounds
    capacity, means = new.mass.means(new.state.all, slice(cells.count))
    inside = np.clip(means, low, high)
    missing = total - cells.sum(capacity @ inside)
    if max(abs(missing), cells.sum(capacity @ abs(means - inside))) > _MOST_MISSED * size:
        raise InputError(
            f"The source's mass is {total:.6g}, but within the bounds the target would get "
            f"{total - missing:.6g}. Check that both meshes fill one domain, that the bounds hold "
            "for the source, and that the target's mesh is not far too coarse."
        )
    ahead = high - inside if missing > 0 else inside - low
    if abs(missing) > _LAST_PLACES * size:
        nearer = np.minimum(inside - low, high - inside)
        for room in (nearer, ahead):
            whole = cells.sum(capacity @ room)
            if abs(missing) <= whole + ROUNDING * size and whole < np.inf:
                inside += room * (missing / max(whole, abs(missing)))
                break
        else:
            if whole < np.inf:
                raise InputError(
                    f"The bounds {bounds.for_user()} leave no room for the source's mass on the "
                    "target's mesh, whose ∫ M differs a little. Widen them."
                )
            inside += missing / cells.sum(capacity.sum())
    new.state.owned[:] += (inside - means)[:, None]


@checked_keywords
def transfer(
    source: Function,
    target: Function,
    *,
    bounds: UserBounds | None = None,
    weight: Coefficient = 1,
    bounds_at: str = "nodes",
) -> Function:
    """Collective. Project `source` into `target`, keeping ∫ M u and the bounds; return `target`.

    On one mesh, or where one is a uniform refinement of the other, this is the exact L2 projection,
    limited, and each coarse cell keeps its mass. From fine to coarse, that takes halved edges on
    triangles and prisms, and a single halving on tetrahedra. Otherwise the mass that quadrature
    misses, which is of the source's order, is shared among the cells that are away from the bounds.

    Parameters
    ----------
    source, target : firedrake.Function
        In DG or DQ of degree 1 to 4, on meshes of one domain and one communicator. The degrees and
        the cells may differ.
    bounds : pair, optional
        (lo, hi); either may be None. By default, the range of the source.
    weight
        M: a number, a formula in the coordinates of either mesh, or a pair with one for each.
    bounds_at : {"nodes", "test_set", "everywhere"}
        Where the bounds hold, as for `MPSStepper`.
    """
    refuse_if_recording("transfer")
    limits = checked_bounds(bounds)
    bounds_at = checked_bounds_at(bounds_at)
    for name, function in (("source", source), ("target", target)):
        if not isinstance(function, fd.Function):
            raise InputTypeError(
                f"The {name} is a {type(function).__name__}; give a Function in DG or DQ."
            )
    meshes = [function.function_space().mesh() for function in (source, target)]
    if len({(m.geometric_dimension, m.topological_dimension, m.comm.size) for m in meshes}) > 1:
        raise InputError(
            "The meshes differ in dimension or communicator. Both must fill one domain."
        )
    weights = weight if isinstance(weight, (tuple, list)) and len(weight) == 2 else (weight, weight)
    old = _Side("source", source, weights[0], bounds_at)
    new = _Side("target", target, weights[1], bounds_at)
    old.state.owned[:] = old.nodal.read(source)
    message = "The source is NaN or infinite in {where}. Assign finite values to it."
    refuse_at(old.cells, old.cells.volumes(), ~np.isfinite(old.state.owned).all(axis=1), message)
    survey = old.limiter.survey(old.state, bounds_at)
    if bounds is None:
        # The two meshes measure ∫ M a little differently, which a constant has to make up for.
        mean = survey.mass / new.cells.sum(new.mass.weights.owned.sum())
        limits = survey.extent | (mean, mean)
    else:
        old.limiter.set_bounds(limits)
        old.limiter.set_scales(survey)
        old.limiter.check_means(old.state, "The source", "Widen the bounds, or leave them out.")
    centres = old.cells.shapes.centres(np.arange(old.cells.count))
    beyond = np.isnan(Probe(new.cells, new.state.owned)(centres))
    message = "The target's mesh does not reach {where} of the source's. Both must fill one domain."
    refuse_at(old.cells, old.cells.volumes(), beyond, message)
    _project(Probe(old.cells, old.state.owned), new, _composite(old.cells, new.cells))
    _restore_mass(new, survey.mass, survey.size, limits)
    new.limiter.set_bounds(limits)
    new.limiter.set_scales(survey)
    new.limiter(new.state, Field(new.cells, 1))
    new.nodal.write(target, new.state.owned, limits)
    return target
