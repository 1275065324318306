"""The integral that the limiter keeps in cells at a wall whose flux depends on u.

The limiter changes a cell by some δ. Beside such a wall, the part of δ nearest to it leaves at
once, and only ∫ M z δ stays in the body, where z is the steady adjoint solution. Keeping ∫ M δ = 0
there would pump mass through the wall at every stage. So the limiter keeps ∫ M z u, and the change
in ∫ M u counts as flux through that wall.

z is in the element's linear space, and 1 at every vertex that is not on such a wall.
"""

import firedrake as fd
import numpy as np
import ufl

from .. import _firedrake
from ..mesh.cells import Field, Sites
from ..pointwise.dependencies import derivative, is_zero
from ..pointwise.sampler import Sampler
from ..problem.conditions import Dirichlet, Outflow
from ..space.discretisation import Discretisation
from ..space.mass import Mass

#: Transport along a wall counts this much against diffusion through it. So a wall that is far
#: slower than the rest of its cell, and passes next to nothing, is treated as a closed one.
_SIDEWAYS = 1e-3
#: A cell with z below this at all its vertices lies between walls, and keeps its plain mass.
_LEAST_INSIDE = 0.1
#: Below this range of Péclet numbers the formulas cancel, and beyond either end z hardly changes.
_PECLET_RANGE = (1e-3, 1e12)
#: A vertex's basis function is above this at the centre of its faces, and rounding on the others.
_ON_FACE = 1e-9


def retained_at_wall(peclet: np.ndarray, resistance: np.ndarray) -> np.ndarray:
    """z on a wall over z one cell in, for Pe = v h / A and a resistance A / (α h).

    Over a cell s in [0, 1], z is proportional to resistance + (1 − exp(−Pe s)) / Pe. This takes the
    line that fits it best.
    """
    peclet = np.clip(peclet, *_PECLET_RANGE)
    mean = -np.expm1(-peclet) / peclet
    moment = (mean - np.exp(-peclet)) / peclet
    at_wall = (1 - 4 * mean + 6 * moment) / peclet
    inside = (1 + 2 * mean - 6 * moment) / peclet
    return 1 - (inside - at_wall) / (resistance + inside)


class WallWeights:
    """The weights of the integral that is kept. Call `fit` before the attributes are read.

    Attributes
    ----------
    kept : Field
        ∫ M z v for each basis function v. Without such walls it is the plain `Mass.weights`.
    shares : Field
        For each cell, the part of its change in mass that goes to each entry of `Operator.inflows`.
    """

    def __init__(self, space: Discretisation, mass: Mass) -> None:
        problem = space.problem
        fluxes = space.fluxes
        self._cells = cells = problem.cells
        self._mass = mass
        self._kirchhoff = space.kirchhoff
        a = fluxes.diffusivity
        velocity = fluxes.velocity
        n = fluxes.n
        width = fluxes.width.expression
        speed = abs(ufl.dot(velocity, n)) + _SIDEWAYS * ufl.sqrt(ufl.dot(velocity, velocity))
        along = (ufl.tr(a) if a.ufl_shape else a) - ufl.dot(a * n, n)
        rates = [ufl.dot(a * n, n) / width, speed + _SIDEWAYS * along / width]
        self._walls: list[tuple[np.ndarray, Sampler, Sites]] = []
        for wall, sites in zip(problem.bcs, problem.walls, strict=True):
            if is_zero(a) or isinstance(wall, Outflow):
                continue
            transfer = []
            if not isinstance(wall, Dirichlet):
                transfer = [-derivative(fluxes.inflow(wall, clip=False), problem.u)]
            if not any(map(is_zero, transfer)):
                sampler = problem.sampler([*rates, *transfer], cells.element.nodes, on_face=True)
                self._walls.append((problem.accounts.of(sites), sampler, sites))
        self.kept = mass.weights
        self.shares = Field(cells, 1)
        if self._walls:
            self.kept = Field(cells, cells.nodes)
            self.shares = Field(cells, len(problem.accounts))
            self._prepare_vertices()

    def _prepare_vertices(self) -> None:
        cells = self._cells
        element = cells.element
        space = fd.FunctionSpace(cells.mesh, *element.linear_space)
        self._vertices = _firedrake.cell_nodes(space)[: cells.count]
        self._at_nodes = _firedrake.tabulate(space, element.nodes.in_cell)
        self._on_face = _firedrake.tabulate(space, element.face_centres) > _ON_FACE
        self._sums = fd.Function(fd.VectorFunctionSpace(cells.mesh, *element.linear_space, dim=2))
        self._losses: list[np.ndarray] = []
        # Only the cells with a vertex on one of the walls are looked at from here on.
        self._near = np.arange(cells.count)
        on_walls = [self._to_vertices(sites, np.ones(len(sites))) for _, _, sites in self._walls]
        self._near = np.flatnonzero(np.any(on_walls, axis=(0, 2)))

    def fit(self, levels: np.ndarray, time: float, reweighed: bool) -> None:
        """Collective. Choose z for coefficients with u at `levels`, at this time."""
        if not self._walls:
            return
        cells = self._cells
        losses = []
        for _, sampler, sites in self._walls:
            diffusion, *others = sampler(sites, levels, time)
            losses.append(_lost(diffusion, *others))
            if not self._kirchhoff.active:
                # Where A vanishes at some state, the paper's flux does not make up for the change
                # in a cell that holds a front. Such a cell keeps its plain mass.
                losses[-1] *= ~(diffusion <= 0).any(axis=0).all(axis=-1)
        same = bool(self._losses) and all(map(np.array_equal, losses, self._losses))
        if not (reweighed or cells.any(not same)):
            return
        near = self._near
        if reweighed or not self._losses:
            self.kept.owned[:] = self._mass.weights.owned
        self._losses = losses
        lost = np.zeros((len(near), self._vertices.shape[1]))
        shares = np.zeros((len(near), self.shares.owned.shape[1]))
        for (accounts, _, sites), loss in zip(self._walls, losses, strict=True):
            lost = np.maximum(lost, self._to_vertices(sites, loss))
            for account in sorted(set(cells.comm.allreduce(np.unique(accounts).tolist()))):
                shares[:, account] = self._to_vertices(sites, loss * (accounts == account)).sum(
                    axis=1
                )
        weighed = lost.any(axis=1) & (1 - lost.min(axis=1) > _LEAST_INSIDE)
        shares[weighed] /= shares[weighed].sum(axis=1, keepdims=True)
        self.shares.owned[near] = shares
        rows = near[weighed]
        to_own = cells.element.node_orders[cells.frames.inverse[cells.element_frame[rows]]]
        self.kept.owned[near] = self._mass.weights.owned[near]
        z = np.take_along_axis(1 - lost[weighed] @ self._at_nodes.T, to_own, 1)
        self.kept.owned[rows] = self._mass.times(z, rows)
        self.kept.exchange()

    def _to_vertices(self, sites: Sites, values: np.ndarray) -> np.ndarray:
        """Collective. The mean over the faces at each vertex, as an array [near cell, vertex]."""
        cells = self._cells
        dat = self._sums.dat
        faces = cells.element_faces(sites.cells[0], sites.frames[0])
        face, corner = np.nonzero(self._on_face[faces])
        sums = _firedrake.whole_array(dat)
        sums[:] = 0
        terms = np.column_stack([values[face], np.ones(len(face))])
        np.add.at(sums, self._vertices[sites.cells[0, face], corner], terms)
        if cells.comm.size > 1:
            _firedrake.halo_sum(dat)
            _firedrake.halo_begin(dat)
            _firedrake.halo_end(dat)
        at_vertices = sums[self._vertices[self._near]]
        return at_vertices[..., 0] / np.maximum(at_vertices[..., 1], 1)


def _lost(*speeds: np.ndarray) -> np.ndarray:
    """1 − z on each face, from A/h, v and any α, which are arrays [level, face, point]."""
    diffusion, convection, *transfer = (
        np.where(np.isfinite(speed), speed, 0).max(axis=0).clip(0).mean(axis=1) for speed in speeds
    )
    with np.errstate(all="ignore"):
        resistance = diffusion / transfer[0] if transfer else np.zeros_like(diffusion)
        lost = 1 - retained_at_wall(convection / diffusion, resistance)
    return np.where(diffusion > 0, lost, 0.0)
