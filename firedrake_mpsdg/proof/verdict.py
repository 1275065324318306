"""The theorems' conditions on parameters and step, worked out cell by cell on a system."""

import math
from typing import NamedTuple

import numpy as np

from ..element import Rule
from ..element.cube.gamma import admissible_interval, line_moments, point_weights
from ..pointwise.dependencies import is_zero
from ..pointwise.sampler import Sampler
from ..semidiscrete.system import System
from . import hypotheses, monotonicity
from .boxes import Boxes
from .face_terms import FaceTerms


class Verdict(NamedTuple):
    """The longest forward Euler step that keeps the means within bounds, or why there is none.

    Attributes
    ----------
    beta0 : float
        If β0 is all that is wrong, the smallest that would do; else 0.
    """

    step: float = 0.0
    why_not: str | None = None
    beta0: float = 0.0


class _Refusal(Exception):
    """A condition fails on this rank, so its other cells need no look."""


class Judge:
    """Applies `monotonicity` to a system that meets `hypotheses.of_problem` and `of_method`."""

    def __init__(self, system: System, rule: Rule) -> None:
        self._system = system
        self._cells = system.cells
        self._rule = rule
        self._terms = FaceTerms(system.space, rule)
        self._weight = Sampler(system.cells, [system.problem.weight], rule)
        self._balance = None if is_zero(system.problem.flux) else hypotheses.Balance(system, rule)

    def __call__(self, window: tuple[float, float]) -> Verdict:
        """Collective. For u in `system.valid_range` and t in `window`."""
        system = self._system
        cells = self._cells
        if not system.bounds.any:
            return Verdict(why_not="there is no bound to keep")
        if self._balance:
            reason = self._balance(window) or hypotheses.of_wave_speed(system, window[0])
            if reason:
                return Verdict(why_not=reason)
        rate = 0.0
        beta0 = 0.0
        reason = None
        heights = system.space.fluxes.width.get()
        with self._terms.loaded(system.valid_range, window), self._weight.loaded() as weight:
            try:
                for numbers in hypotheses.chunks(cells, self._rule):
                    (density,) = weight(self._weight.enough(cells.volumes()[numbers]))
                    drain, needed = self._on(numbers, density, heights[numbers])
                    rate = max(rate, drain)
                    beta0 = max(beta0, needed)
            except _Refusal as refusal:
                reason = str(refusal)
        if reason := hypotheses.first_reason(cells, reason):
            return Verdict(why_not=reason)
        if beta0 := cells.max(beta0):
            # The message rounds it up to two decimals, but not for an excess that is rounding.
            needed = math.ceil(100 * beta0 - 1e-9) / 100
            return Verdict(0.0, f"beta0 is too small; the theorem needs {needed:g}", beta0)
        rate = cells.max(rate)
        return Verdict(1 / rate if rate else math.inf)

    def _refuse(self, numbers: np.ndarray, failed: np.ndarray | np.bool_, reason: str) -> None:
        """Raise `reason`, naming the first cell at which the mask `failed` [cell, ...] is set."""
        if failed.any():
            cell = numbers[np.argwhere(failed)[0, 0]]
            raise _Refusal(reason.format(where=self._cells.locate(cell)))

    def _on(
        self, numbers: np.ndarray, density: np.ndarray, heights: np.ndarray
    ) -> tuple[float, float]:
        """The largest drain rate of some cells, and the β0 that they need if they lack it."""
        cells = self._cells
        terms = self._terms
        boxes = Boxes.of(cells, numbers)
        gamma = self._system.limiter.gamma.owned[numbers]
        moments = line_moments(density, self._rule.line, cells.dim)
        lower, upper = admissible_interval(moments)
        self._refuse(
            numbers,
            ~((lower < gamma[:, :, None]) & (gamma[:, :, None] < upper)),
            "gamma is outside the interval that the weight allows in {where}; a steep weight needs "
            "smaller cells or a larger beta1",
        )
        factors = np.zeros((3, *heights.shape, 1))
        beta0 = 0.0
        if terms.tensor:
            factors, beta0 = self._diffusion(numbers, boxes, gamma, heights)
        if terms.velocity:
            on_face = terms.convection(numbers, boxes)
            message = "no bound on the wave speed was found in {where}"
            self._refuse(numbers, ~np.isfinite(on_face), message)
            factors = factors + np.multiply.outer([0, 0, 1], on_face)
        weights = point_weights(moments, gamma[:, :, None])
        return monotonicity.drain_rates(factors, weights, boxes.widths).max(), beta0

    def _diffusion(
        self, numbers: np.ndarray, boxes: Boxes, gamma: np.ndarray, heights: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Upper bounds for the diffusive factors, and the β0 that is needed if it is lacking."""
        with np.errstate(invalid="ignore"):
            flux = self._terms.diffusion(numbers, boxes)
        delta = flux.normal
        self._refuse(
            numbers,
            ~((delta.low >= -monotonicity.NEGLIGIBLE * delta.high) & np.isfinite(delta.high)),
            "the diffusivity is not shown to be finite and non-negative for all u and t in {where}",
        )
        flux = flux._replace(normal=delta.map(lambda end: np.maximum(end, 0)))
        factors = monotonicity.diffusive_factors(flux, boxes.widths, gamma, self._rule.line)
        negative = factors.negative
        if not negative.any():
            return factors.largest, 0.0
        inner = negative[:2].any(axis=0)
        causes = [
            (
                ~np.isfinite(factors.needed[2]) & negative[2],
                "the tensor is not diagonal, and its diagonal reaches zero in {where}",
            ),
            (
                inner & (flux.curvature[:, :, 0] == 0),
                "the flux has no beta1 term at the material interface of {where}",
            ),
            (
                (negative & (factors.alpha < 0))[:2].any(axis=0),
                "{where} needs (1 + |gamma|)/8 ≤ beta1 h/width ≤ 1/4: gamma is too large, or the "
                "neighbours differ too much in size",
            ),
            (
                inner,
                "the tensor is too far from diagonal for the co-normal flux in {where}; "
                "a theorem for it would need variant='normal'",
            ),
        ]
        for failed, cause in causes:
            self._refuse(numbers, failed, cause)
        lack = (factors.needed[2] - factors.alpha[2]) / boxes.widths.repeat(2, axis=1)
        return factors.largest, ((flux.penalty[:, :, 0] + lack) * heights)[negative[2]].max()
