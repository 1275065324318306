"""The largest stable step of a linear operator that is known only by its action."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .tableaux import Tableau

#: The operator. Its result may be overwritten, and holds only until the next call.
Apply = Callable[[np.ndarray], np.ndarray]
#: Makes the first vector. Keeping that through a search would add to the peak of memory.
Start = Callable[[], np.ndarray]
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
#: A spectrum counts as real if it lies within this part of its radius from the negative axis.
_NEARLY_REAL = 0.1
#: Chebyshev's filter damps this part of the spectrum. A mode that lies 5% beyond the estimate then
#: gains threefold on the others with each filter, as it does under the steps of SSP(3,3).
_DAMPED = 0.95
#: It damps the bulk less than those steps, and so a search with it makes more estimates.
_FEWEST_REAL = 5
#: Growth is measured after this many steps, in which the fastest-growing mode comes to the fore.
_GROWTH_STEPS = 300
#: It is averaged over this many of the last, since the norm of a complex pair of modes oscillates.
_AVERAGED_STEPS = 30
#: Stands for a norm of zero, whose logarithm is not finite.
_TINY = 1e-300


def _normalised(vector: np.ndarray, total: Total) -> tuple[np.ndarray, float]:
    """A vector in double precision is overwritten."""
    vector = np.asarray(vector, dtype=float)
    norm = float(np.sqrt(total(vector @ vector)))
    vector /= norm or 1
    return vector, norm


def _arnoldi(apply: Apply, start: np.ndarray, total: Total) -> tuple[np.ndarray, np.ndarray]:
    """The basis [vector, entry] of a small Krylov space, and the operator's Hessenberg matrix.

    Both have one more row than the matrix has columns.
    """
    basis = np.empty((_BASIS + 1, len(start)), dtype=np.float32)
    hessenberg = np.zeros((_BASIS + 1, _BASIS))
    basis[0] = _normalised(start.astype(float), total)[0]
    for k in range(_BASIS):
        # With a norm of 1 it fits into single precision, in which the rest is much faster.
        basis[k + 1], size = _normalised(apply(basis[k]), total)
        known, vector = basis[: k + 1], basis[k + 1]
        # The second round takes out what rounding has left of the first.
        for _ in range(2):
            overlaps = total((known @ vector).astype(float))
            vector -= overlaps.astype(np.float32) @ known
            hessenberg[: k + 1, k] += size * overlaps
        rest = math.sqrt(total(float(np.einsum("i,i->", vector, vector, dtype=float))))
        vector /= rest or 1
        hessenberg[k + 1, k] = size * rest
        if not hessenberg[k + 1, k] > _BREAKDOWN * abs(hessenberg[: k + 1, k]).max():
            break
    return basis[: k + 2], hessenberg[: k + 2, : k + 1]


def _square(hessenberg: np.ndarray) -> np.ndarray:
    """The operator on the whole basis. Its last column is not known, and must not be reached."""
    return np.pad(hessenberg, [(0, 0), (0, 1)])


def _combined(coordinates: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The vector with these coordinates, up to a factor."""
    scaled = coordinates / (abs(coordinates).max() or 1)
    return scaled.astype(basis.dtype) @ basis


def _has_settled(estimates: list[float], tolerance: float) -> bool:
    return min(estimates[:-1]) - estimates[-1] < tolerance * estimates[-1]


def _eigenvalues(hessenberg: np.ndarray) -> np.ndarray:
    square = hessenberg[:-1]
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
    vector = np.asarray(vector, dtype=float)
    states = {0: vector}
    wanted = {j for _, others in tableau.stages for j in others}
    for k, (factor, others) in enumerate(tableau.stages, start=1):
        result = factor * dt * apply(vector) if factor else np.zeros_like(vector)
        result += (1 - sum(others.values())) * vector
        for j, weight in others.items():
            result += weight * states[j]
        vector = result
        if k in wanted:
            states[k] = vector
    return vector


def stable_step(
    apply: Apply, start: Start, total: Total, tableau: Tableau, tolerance: float = 5e-3
) -> float:
    """The largest stable step, to about `tolerance` times two.

    Steps that are a little too large bring out the modes that set the limit, wherever they lie in
    the complex plane; Arnoldi's method then reads their eigenvalues off. That needs few vectors.

    With convection that is not periodic, the eigenvalues alone would allow more than twice this
    step: an unstable wave leaves the mesh in the end, but only after growing by many orders of
    magnitude. The estimates then rise again as it leaves, and it is the smallest that counts.
    """

    def search(steps_between: int, most_estimates: float) -> list[float]:
        vector = start()
        found: list[float] = []
        while True:
            basis, hessenberg = _arnoldi(apply, vector, total)
            found.append(step_for(_eigenvalues(hessenberg), tableau))
            if not 0 < found[-1] < np.inf or len(found) >= most_estimates:
                return found
            if len(found) >= _FEWEST_ESTIMATES and _has_settled(found, tolerance):
                return found
            dt = _OVERSTEP * min(found)
            # The first steps stay within the Krylov space, where they need no evaluation.
            free = min(steps_between, hessenberg.shape[1] // len(tableau.stages))
            image = np.eye(len(basis))[0]
            for _ in range(free):
                image = take_step(_square(hessenberg).dot, image, dt, tableau)
            vector = _combined(image, basis)
            del basis
            for _ in range(steps_between - free):
                vector, _ = _normalised(take_step(apply, vector, dt, tableau), total)
            vector = vector.astype(np.float32)

    estimates = search(math.ceil(_FILTER_STAGES / len(tableau.stages)), _EFFORT / tolerance)
    if estimates[-1] > _RISEN * min(estimates):
        estimates += search(1, _CLOSE_ESTIMATES)
    return float(np.min(estimates))


def step_if_real(
    apply: Apply, start: Start, total: Total, tableau: Tableau, tolerance: float
) -> float | None:
    """`stable_step` for a spectrum along the negative real axis; None for any other.

    Chebyshev's polynomial brings out the outermost faster than steps do. It needs no evaluation of
    its own either, since its image lies in the last Krylov space. That saves half.
    """
    vector = start()
    found: list[float] = []
    radius = 0.0
    while len(found) < _EFFORT / tolerance:
        basis, hessenberg = _arnoldi(apply, vector, total)
        values = _eigenvalues(hessenberg)
        radius = max(radius, abs(values).max())
        near_axis = np.maximum(abs(values.imag), values.real) < _NEARLY_REAL * radius
        if len(values) < _BASIS or not near_axis.all():
            return None
        found.append(step_for(values, tableau))
        if len(found) >= _FEWEST_REAL and _has_settled(found, tolerance):
            return min(found)
        # This maps the eigenvalues that are to be damped into [−1, 1].
        mapped = np.eye(_BASIS + 1) + 2 / (_DAMPED * radius) * _square(hessenberg)
        earlier, image = np.eye(_BASIS + 1)[0], mapped[:, 0]
        for _ in range(_BASIS - 1):
            earlier, image = image, 2 * mapped @ image - earlier
        vector = _combined(image, basis)
        del basis
    return None


def growth_rate(apply: Apply, start: Start, total: Total, dt: float, tableau: Tableau) -> float:
    """The rate at which the norm grows after some hundred stable steps."""
    vector = start()
    logs = []
    for _ in range(_GROWTH_STEPS):
        vector, norm = _normalised(take_step(apply, vector, dt, tableau), total)
        logs.append(np.log(norm or _TINY))
    return float(np.mean(logs[-_AVERAGED_STEPS:]) / dt)
