"""The numerical fluxes on the faces of boxes, enclosed over ranges of u and t.

This follows `fluxes` term by term; the tests compare it with the assembled form.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from .._types import Expr
from ..element import Rule
from ..pointwise.dependencies import is_zero
from ..pointwise.encloser import Encloser
from ..pointwise.intervals import Interval
from ..space.discretisation import Discretisation
from ..space.materials import may_jump
from .boxes import Boxes
from .monotonicity import Diffusion, convective_factor

#: A range of u is cut into pieces, since interval arithmetic is sharper on each. A formula that is
#: the same everywhere is enclosed on one cell alone, and so can afford many more.
_PIECES_IF_UNIFORM = 512
_PIECES = 8


class OnFaces:
    """A coefficient at the rule's points on faces, for the near and the far material.

    Parameters
    ----------
    given, sided
        The coefficient as the problem states it, and as the fluxes evaluate it.
    """

    def __init__(self, space: Discretisation, given: Expr, sided: Expr, rule: Rule) -> None:
        problem = space.problem
        self._cells = problem.cells
        self.layered = may_jump(given, problem.cells, problem.u)
        parts = [sided("+"), sided("-")] if self.layered else [sided("+")]
        self.encloser = Encloser(
            self._cells, parts, rule, on_face=True, unknown=problem.u, time=problem.t
        )

    def __call__(
        self, numbers: np.ndarray, valid_range: tuple[float, float], window: tuple[float, float]
    ) -> list[Interval]:
        """Arrays [*entry, cell, face, line] for some owned cells.

        The near side comes first, and the far side follows only if the coefficient is `layered`.
        """
        encloser = self.encloser
        cells = self._cells
        low, high = valid_range
        pieces = _PIECES_IF_UNIFORM if encloser.uniform else _PIECES
        edges = np.linspace(low, high, pieces + 1 if low < high else 2)
        sites = cells.both_sides(numbers[:1] if encloser.uniform else numbers)

        def by_cell(end: np.ndarray) -> np.ndarray:
            faces = 1 if end.shape[-2] == 1 else 2 * cells.dim
            return end.reshape(*end.shape[:-2], -1, faces, end.shape[-1])

        return [side.map(by_cell) for side in encloser.over(sites, edges, window)]


def component(vector: Interval, directions: np.ndarray) -> Interval:
    """The first index of `vector`, contracted with directions [cell, face, component]."""

    def contract(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return sum(part * factors[:, :, i, None] for i, part in enumerate(values))  # type: ignore[return-value]

    return vector.linear(contract, directions)


def _part(top: np.ndarray, total: np.ndarray) -> np.ndarray:
    """top / total, or zero where both vanish."""
    return top / np.where(total > 0, total, 1)


def _harmonic_mean(a: Interval, b: Interval) -> Interval:
    """Enclose 2ab / (a + b), which grows with both."""
    low = 2 * a.low * _part(b.low, a.low + b.low)
    high = 2 * a.high * _part(b.high, a.high + b.high)
    return Interval(low, high)


def _share(own: Interval, other: Interval) -> Interval:
    """Enclose other / (own + other), the weight of a side in the average across a facet."""
    low = _part(other.low, other.low + own.high)
    high = _part(other.high, other.high + own.low)
    return Interval(low, high)


class FaceTerms:
    """Gives what `monotonicity` needs of the diffusive and of the convective flux."""

    def __init__(self, space: Discretisation, rule: Rule) -> None:
        problem = space.problem
        fluxes = space.fluxes
        self._space = space
        self._cells = problem.cells
        self.tensor: OnFaces | None = None
        self.velocity: OnFaces | None = None
        if not is_zero(problem.diffusivity):
            self.tensor = OnFaces(space, problem.diffusivity, fluxes.diffusivity, rule)
        if not is_zero(fluxes.velocity):
            self.velocity = OnFaces(space, problem.flux, fluxes.velocity, rule)

    @contextlib.contextmanager
    def loaded(
        self, valid_range: tuple[float, float], window: tuple[float, float]
    ) -> Iterator[None]:
        """Collective. Within it, the other methods may be called, and are not collective."""
        fluxes = self._space.fluxes
        self._valid_range = valid_range
        self._window = window
        self._fields = [fluxes.penalty.get(), fluxes.curvature.get()]
        with contextlib.ExitStack() as stack:
            for part in filter(None, (self.tensor, self.velocity)):
                stack.enter_context(part.encloser.loaded())
            stack.callback(self._fields.clear)
            yield

    def _is_open(self, numbers: np.ndarray) -> np.ndarray:
        return (self._cells.neighbour[numbers] >= 0)[:, :, None]

    def _components(self, tensor: Interval, boxes: Boxes) -> list[Interval]:
        """n·A n, followed by t·A n for each tangent t unless A is a scalar."""
        if not self._space.problem.diffusivity.ufl_shape:
            return [tensor]
        conormal = component(tensor, boxes.normals)
        return [component(conormal, axis) for axis in (boxes.normals, *boxes.along_faces())]

    def diffusion(self, numbers: np.ndarray, boxes: Boxes) -> Diffusion:
        """The diffusive flux on the faces of some owned cells."""
        assert self.tensor
        is_open = self._is_open(numbers)
        sides = self.tensor(numbers, self._valid_range, self._window)
        components = [self._components(tensor, boxes) for tensor in sides]
        near_normal, *near_cross = components[0]
        far_normal, *far_cross = components[-1]
        if not any((part.size != 0).any() for part in (*near_cross, *far_cross)):
            near_cross = far_cross = []
        if self.tensor.layered:
            near_normal = near_normal.map(lambda end: np.maximum(end, 0))
            far_normal = far_normal.map(lambda end: np.maximum(end, 0))
            delta = _harmonic_mean(near_normal, far_normal)
            near_share = _share(near_normal, far_normal)
            far_share = _share(far_normal, near_normal)
        else:
            delta = near_normal
            near_share = far_share = Interval.of(0.5)
        own = [cross * (near_share * is_open) for cross in near_cross]
        mixed = []
        if self._space.method.variant == "conormal":
            pairs = zip(own, far_cross, strict=True)
            mixed = [near + far * (far_share * is_open) for near, far in pairs]
        penalty, curvature = (field[numbers, :, None] for field in self._fields)
        delta = delta.map(lambda end: np.where(is_open, end, 0.0))
        return Diffusion(penalty, curvature, delta, own, mixed)

    def convection(self, numbers: np.ndarray, boxes: Boxes) -> np.ndarray:
        """A bound [cell, face, line] on the factor of the cell's value on the face."""
        assert self.velocity
        sides = self.velocity(numbers, self._valid_range, self._window)
        near, *far = (component(side, boxes.normals) for side in sides)
        speed = np.maximum(near.size, float(self._space.fluxes.least_speed))
        speed = np.maximum(speed, far[0].size) if far else speed
        return np.where(self._is_open(numbers), convective_factor(near, speed), 0.0)
