"""The largest stable step of a linear operator that is known only by its action."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .tableaux import Tableau

Apply = Callable[[np.ndarray], np.ndarray]
#: Sums an array over the ranks that share the vectors.
Total = Callable[[Any], Any]

#: The size of the Krylov space. Filtering leaves few modes, so a small one resolves them.
_BASIS = 6
#: Arnoldi's method stops at a new direction this small a part of its column: the basis is stored in
#: single precision, so that direction would be mostly rounding.
_BREAKDOWN = 1e-4
#: Only Ritz values above this part of the largest count. A small space finds the others poorly.
_OUTER = 0.3
#: The filter's steps are this many times the best estimate, so that the critical modes grow.
_OVERSTEP = 1.2
#: The filter takes about this many stages between estimates, so it costs the same for any scheme.
_FILTER_STAGES = 18
#: A search makes at least this many estimates, since the first few may agree by chance.
_FEWEST_ESTIMATES = 4
#: It makes at most this over the tolerance, which limits the cost where they creep down slowly.
_EFFORT = 0.08
#: An estimate this many times the least shows that the unstable wave has begun to leave the mesh.
_RISEN = 1.02
#: The least may then lie between two estimates, so up to this many more are made, a step apart.
_CLOSE_ESTIMATES = 8
#: Growth is measured after this many steps, in which the fastest-growing mode comes to the fore.
_GROWTH_STEPS = 300
#: It is averaged over this many of the last, since the norm of a complex pair of modes oscillates.
_AVERAGED_STEPS = 30
#: Stands for a norm of zero, whose logarithm is not finite.
_TINY = 1e-300


def _normalised(vector: np.ndarray, total: Total) -> tuple[np.ndarray, float]:
    norm = float(np.sqrt(total(vector @ vector)))
    return vector / (norm or 1), norm


def ritz_values(apply: Apply, start: np.ndarray, total: Total) -> np.ndarray:
    """The eigenvalues of the operator on a small Krylov space, by Arnoldi's method."""
    basis = np.empty((_BASIS, len(start)), dtype=np.float32)
    hessenberg = np.zeros((_BASIS + 1, _BASIS))
    vector, _ = _normalised(start, total)
    for k in range(_BASIS):
        basis[k] = vector
        vector = apply(basis[k].astype(float))
        for j in range(k + 1):
            hessenberg[j, k] = total(basis[j] @ vector)
            vector -= hessenberg[j, k] * basis[j]
        vector, hessenberg[k + 1, k] = _normalised(vector, total)
        if not hessenberg[k + 1, k] > _BREAKDOWN * abs(hessenberg[: k + 1, k]).max():
            break
    square = hessenberg[: k + 1, : k + 1]
    return np.linalg.eigvals(square) if np.isfinite(square).all() else np.array([np.nan])


def step_for(eigenvalues: np.ndarray, tableau: Tableau) -> float:
    """The largest step that keeps the outer eigenvalues in the stability region.

    Growth that the operator itself has is no instability of the step, so it is left out.
    """
    values = np.minimum(eigenvalues.real, 0) + 1j * eigenvalues.imag
    if not np.isfinite(values).all():
        return np.nan
    values = values[abs(values) > _OUTER * abs(values).max()]
    if not len(values):
        return np.inf
    return float(np.min(tableau.stable_radius(values / abs(values)) / abs(values)))


def take_step(apply: Apply, vector: np.ndarray, dt: float, tableau: Tableau) -> np.ndarray:
    """One step of the scheme on the linear operator."""
    states = {0: vector}
    wanted = {j for _, others in tableau.stages for j in others}
    for k, (factor, others) in enumerate(tableau.stages, start=1):
        result = apply(vector) if factor else np.zeros_like(vector)
        result *= factor * dt
        result += (1 - sum(others.values())) * vector
        for j, weight in others.items():
            result += weight * states[j]
        vector = result
        if k in wanted:
            states[k] = vector
    return vector


def stable_step(
    apply: Apply, start: np.ndarray, total: Total, tableau: Tableau, tolerance: float = 5e-3
) -> float:
    """The largest stable step, to about `tolerance` times two.

    Steps that are a little too large bring out the modes that set the limit, wherever they lie in
    the complex plane; Arnoldi's method then reads their eigenvalues off. That needs few vectors.

    With convection that is not periodic, the eigenvalues alone would allow more than twice this
    step: an unstable wave leaves the mesh in the end, but only after growing by many orders of
    magnitude. The estimates then rise again as it leaves, and it is the smallest that counts.
    """

    def estimate(vector: np.ndarray) -> float:
        return step_for(ritz_values(apply, vector, total), tableau)

    def search(steps_between: int, most_estimates: float) -> list[float]:
        vector = start
        found = [first]
        while 0 < found[-1] < np.inf and len(found) < most_estimates:
            dt = _OVERSTEP * min(found)
            for _ in range(steps_between):
                vector, _ = _normalised(take_step(apply, vector, dt, tableau), total)
            found.append(estimate(vector))
            settled = min(found[:-1]) - found[-1] < tolerance * found[-1]
            if settled and len(found) >= _FEWEST_ESTIMATES:
                break
        return found

    first = estimate(start)
    estimates = search(math.ceil(_FILTER_STAGES / len(tableau.stages)), _EFFORT / tolerance)
    if estimates[-1] > _RISEN * min(estimates):
        estimates += search(1, _CLOSE_ESTIMATES)
    return float(np.min(estimates))


def growth_rate(
    apply: Apply, start: np.ndarray, total: Total, dt: float, tableau: Tableau
) -> float:
    """The rate at which the norm grows after some hundred stable steps."""
    vector = start
    logs = []
    for _ in range(_GROWTH_STEPS):
        vector, norm = _normalised(take_step(apply, vector, dt, tableau), total)
        logs.append(np.log(norm or _TINY))
    return float(np.mean(logs[-_AVERAGED_STEPS:]) / dt)
