"""What the parts of a step cost, as the sizes of the problem suggest.

No clock is read and only global counts enter, so every choice that rests on these is the same on
any machine, backend and number of ranks. The unit is about a nanosecond of one core. The
factors were fitted to meshes of 600 to 70,000 unknowns, and are good to a factor of two.
"""

from typing import NamedTuple

from ..species.mixture import Mixture

#: A stage, for each unknown and by dimension, and Python's part of it.
_SWEEP = {1: 6.0, 2: 10.0, 3: 25.0}
_CALL = 2e4
#: A nonlinear kernel takes this many times as long.
_IF_NONLINEAR = 1.6
#: Python's part of an explicit step. A storage law adds the second, since its fronts need repairs.
_SHORT_CALLS = 2.5e5
_IF_STORED = 4e5
#: Estimating the error and enforcing the bounds after a long step: for each unknown, and at least.
_LONG_STEP = 100.0
_LONG_CALLS = 7e5
#: Following data in t costs any step this much for the bounds, and as much again for the stiffness:
#: in stages, and in Python's part.
_LOOK = 1.0
_LOOK_CALLS = 7e5
#: Python's and PETSc's part of a linear solve.
_SOLVE_CALLS = 4e5
#: A probe of the Jacobian costs so many stages, and each entry of a row takes so many probes.
_PROBE = 2.0
_COLOURS = 2.0
#: For N unknowns, nested dissection takes about factor × N^power to factorise, and the last number
#: times N to solve.
_DIRECT = {1: (100.0, 1.0, 60.0), 2: (80.0, 1.5, 500.0), 3: (6.0, 2.0, 1500.0)}
#: Setting up multigrid, and a solve with it, for each entry of the matrix.
_MULTIGRID = (60.0, 60.0)
#: The same for a matrix that has one block for each cell.
_BLOCKS = (20.0, 4.0)
#: The solves that one matrix mostly serves, in a linear problem and in Newton's method.
SOLVES_A_MATRIX = {False: 60, True: 20}


class Prices(NamedTuple):
    """The cost of each part. `solver` is the cheaper preconditioner, "lu" or "mg".

    `short_step` and `long_step` are what an explicit step and any other cost besides their stages.
    """

    stage: float
    short_step: float
    long_step: float
    jacobian: float
    matrix: float
    solve: float
    solver: str


def prices_for(mixture: Mixture, local: bool = False) -> Prices:
    """Collective. `local` asks for those of equations that couple no cells."""
    cells = mixture.cells
    species = len(mixture)
    unknowns = cells.sum(cells.count) * cells.nodes * species
    nonlinear = mixture.nonlinear
    sweep = _SWEEP[cells.dim] * unknowns * (_IF_NONLINEAR if nonlinear else 1)
    stage = species * _CALL + sweep
    row = species * cells.nodes * (1 + cells.element.face_count)
    factor, power, substitution = _DIRECT[cells.dim]
    solvers = {
        "lu": (
            factor * unknowns**power * species ** (3 - power),
            substitution * unknowns * species,
        ),
        "mg": (_MULTIGRID[0] * row * unknowns, _MULTIGRID[1] * row * unknowns),
    }
    solves = SOLVES_A_MATRIX[nonlinear or mixture.changes_in_time]
    solver = min(solvers, key=lambda name: solvers[name][0] + solves * solvers[name][1])
    matrix, solve = solvers[solver]
    probes = _COLOURS * row
    if local:
        probes = block = species * cells.nodes
        matrix, solve = (price * block * unknowns for price in _BLOCKS)
    looks = sum(
        one.policy.changes_in_time + one.stiffness.changes_in_time for one in mixture.systems
    )
    following = looks * (_LOOK_CALLS + _LOOK * sweep / species)
    stored = sum(problem.storage is not None for problem in mixture.problems)
    return Prices(
        stage=stage,
        short_step=following + stage + species * _SHORT_CALLS + stored * _IF_STORED,
        long_step=following + species * _LONG_CALLS + _LONG_STEP * unknowns,
        jacobian=_PROBE * probes * stage,
        matrix=matrix,
        solve=_SOLVE_CALLS + solve + 2 * stage,
        solver=solver,
    )
