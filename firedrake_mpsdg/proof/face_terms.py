"""The numerical fluxes on the faces of boxes, enclosed over ranges of u and t.

This follows `fluxes` term by term; the tests compare it with the assembled form.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..element.quadrature import Rule
from ..pointwise.dependencies import is_zero
from ..pointwise.encloser import Encloser
from ..pointwise.intervals import Interval
from ..space.discretisation import Discretisation
from ..space.materials import may_jump
from .boxes import Boxes
from .monotonicity import Diffusion, convective_factor

#: Into how many pieces a range of u is cut, where the formula is the same everywhere and where not.
_PIECES = {True: 512, False: 8}


class OnFaces:
    """A coefficient at the rule's points on faces, for the near and the far material.

    Parameters
    ----------
    given, sided
        The coefficient as the problem states it, and as the fluxes evaluate it.
    """

    def __init__(self, space: Discretisation, given: Any, sided: Any, rule: Rule) -> None:
        problem = space.problem
        self._cells = problem.cells
        self.layered = may_jump(given, problem.cells, problem.u)
        parts = [sided(side) for side in "+-"[: 1 + self.layered]]
        self.encloser = Encloser(
            self._cells, parts, rule.points, on_face=True, unknown=problem.u, time=problem.t
        )

    def __call__(
        self, numbers: np.ndarray, states: tuple[float, float], window: tuple[float, float]
    ) -> tuple[Interval, Interval]:
        """Arrays [*entry, cell, face, line] for some owned cells."""
        encloser, cells = self.encloser, self._cells
        edges = np.linspace(
            *states, 1 + (_PIECES[encloser.uniform] if states[0] < states[1] else 1)
        )
        sites = cells.both_sides(numbers[:1] if encloser.uniform else numbers)

        def by_cell(end: np.ndarray) -> np.ndarray:
            faces = 1 if end.shape[-2] == 1 else 2 * cells.dim
            return end.reshape(*end.shape[:-2], -1, faces, end.shape[-1])

        sides = [side.map(by_cell) for side in encloser.over(sites, edges, window)]
        return sides[0], sides[-1]


def component(vector: Interval, directions: np.ndarray) -> Interval:
    """The first index of `vector`, contracted with directions [cell, face, component]."""

    def contract(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return sum(part * factors[:, :, i, None] for i, part in enumerate(values))  # type: ignore[return-value]

    return vector.linear(contract, directions)


def _part(top: Any, total: Any) -> np.ndarray:
    return top / np.where(total > 0, total, 1)


class FaceTerms:
    """Gives what `monotonicity` needs of the diffusive and of the convective flux."""

    def __init__(self, space: Discretisation, rule: Rule) -> None:
        problem, fluxes = space.problem, space.fluxes
        self._space, self._cells = space, problem.cells
        self.tensor = self.velocity = None
        if not is_zero(problem.diffusivity):
            self.tensor = OnFaces(space, problem.diffusivity, fluxes.diffusivity, rule)
        if not is_zero(fluxes.velocity):
            self.velocity = OnFaces(space, problem.flux, fluxes.velocity, rule)

    @contextlib.contextmanager
    def loaded(self, states: tuple[float, float], window: tuple[float, float]) -> Iterator[None]:
        """Collective. Within it, the other methods may be called, and are not collective."""
        fluxes, self._ranges = self._space.fluxes, (states, window)
        self._fields = [fluxes.penalty.get(), fluxes.curvature.get()]
        with contextlib.ExitStack() as stack:
            for part in filter(None, (self.tensor, self.velocity)):
                stack.enter_context(part.encloser.loaded())
            stack.callback(self._fields.clear)
            yield

    def _is_open(self, numbers: np.ndarray) -> np.ndarray:
        return (self._cells.neighbour[numbers] >= 0)[:, :, None]

    def diffusion(self, numbers: np.ndarray, boxes: Boxes) -> Diffusion:
        assert self.tensor
        sides = self.tensor(numbers, *self._ranges)[: 1 + self.tensor.layered]
        is_open, parts = self._is_open(numbers), []
        for tensor in sides:
            if self._space.problem.diffusivity.ufl_shape:
                conormal = component(tensor, boxes.normals)
                parts.append(
                    [component(conormal, d) for d in (boxes.normals, *boxes.along_faces())]
                )
            else:
                parts.append([tensor])
        (a, *near), (b, *far) = parts[0], parts[-1]
        if not any((part.size != 0).any() for part in (*near, *far)):
            near = far = []
        delta, shares = a, [Interval.of(0.5)] * 2
        if self.tensor.layered:
            a, b = (part.map(lambda end: np.maximum(end, 0)) for part in (a, b))
            ends = (2 * x * _part(y, x + y) for x, y in ((a.low, b.low), (a.high, b.high)))
            delta = Interval(*ends)
            shares = [
                Interval(_part(y.low, y.low + x.high), _part(y.high, y.high + x.low))
                for x, y in ((a, b), (b, a))
            ]
        own = [c * (shares[0] * is_open) for c in near]
        mixed = [c + other * (shares[1] * is_open) for c, other in zip(own, far, strict=True)]
        penalty, curvature = (field[numbers, :, None] for field in self._fields)
        delta = delta.map(lambda end: np.where(is_open, end, 0.0))
        return Diffusion(
            penalty, curvature, delta, own, mixed * (self._space.method.variant == "conormal")
        )

    def convection(self, numbers: np.ndarray, boxes: Boxes) -> np.ndarray:
        """A bound [cell, face, line] on the factor of the cell's value on the face."""
        assert self.velocity
        sides = self.velocity(numbers, *self._ranges)[: 1 + self.velocity.layered]
        near, *far = (component(side, boxes.normals) for side in sides)
        speed = np.maximum(near.size, float(self._space.fluxes.least_speed))
        speed = np.maximum(speed, far[0].size) if far else speed
        return np.where(self._is_open(numbers), convective_factor(near, speed), 0.0)
