"""Seeded random problems in 1D, whose solutions must approach those of another method.

A limiter keeps a wrong answer bounded and plausible, so only such a comparison shows it.
"""

from dataclasses import dataclass

import finite_volumes
import firedrake as fd
import numpy as np
from finite_volumes import Equation, Wall
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy.special import erf
from support import cell_means, unknown

from firedrake_mpsdg import (
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSStepper,
    Neumann,
    Outflow,
    Robin,
)

#: By this time, a front with A = 1 has crossed a few of the fine cells and met no other.
END = 0.02
#: Numbers of cells. Each divides the last.
COARSE, FINE, REFERENCE = 8, 64, 384
#: A jump that is carried along converges most slowly, at order 1/2 or better.
SHRINKS = (COARSE / FINE) ** 0.5
#: The error on the fine mesh against the change in u. A front that stands still has an error of 1.
LARGEST_ERROR = 0.1
#: The reference is of first order at walls, so it is right to about this part of that change.
REFERENCE_ERROR = 1 / REFERENCE
#: An initial jump within a cell is integrated to this accuracy.
PROJECTION_ERROR = 1e-6
#: Once Firedrake has loaded a kernel, smaller numbers than this read as zero here.
FLUSHED = np.finfo(float).tiny
#: Each case takes seconds, so shrinking a failure would take many minutes.
UNSHRUNK = Phase.explicit, Phase.generate


@dataclass(frozen=True)
class Steps:
    """A is `values[0]` below the first threshold, then `values[1]`, and `values[2]` above both."""

    thresholds: tuple[float, float]
    values: tuple[float, float, float]

    def diffusivity(self, u):
        first, second = map(fd.Constant, self.thresholds)
        cold, between, hot = map(fd.Constant, self.values)
        return fd.conditional(u > second, hot, fd.conditional(u > first, between, cold))

    def potential(self, u, x, t):
        (first, second), (cold, between, hot) = self.thresholds, self.values
        bends = (between - cold) * np.maximum(u - first, 0)
        return cold * u + bends + (hot - between) * np.maximum(u - second, 0)

    @property
    def largest(self):
        return max(self.values)


@dataclass(frozen=True)
class Power:
    """A rises from `floor` at the threshold as a power of u, until u = 1."""

    threshold: float
    power: float
    floor: float

    def diffusivity(self, u):
        threshold, power, floor = map(fd.Constant, (self.threshold, self.power, self.floor))
        excess = (u - threshold) / (1 - threshold)
        return floor + fd.min_value(fd.max_value(excess, 0), 1) ** power

    def potential(self, u, x, t):
        span, power = 1 - self.threshold, self.power + 1
        excess = np.minimum(np.maximum((u - self.threshold) / span, 0), 1)
        return self.floor * u + span * excess**power / power + np.maximum(u - 1, 0)

    @property
    def largest(self):
        return 1 + self.floor


@dataclass(frozen=True)
class Case:
    """All is in units of `size`. u starts at `start[0]` left of `jump`, and at `start[1]` beyond.

    The source is a normal density times `strength`.
    """

    law: Steps | Power
    left: Wall = Wall()
    right: Wall = Wall()
    velocity: float = 0.0
    start: tuple[float, float] = (0.0, 0.0)
    jump: float = 0.5
    strength: float = 0.0
    centre: float = 0.5
    width: float = 0.05
    size: float = 1.0

    def equation(self):
        behind, ahead = self.start

        def initial(x):
            return behind * np.minimum(x, self.jump) + ahead * np.maximum(x - self.jump, 0)

        def source(x):
            return self.strength / 2 * erf((x - self.centre) / (np.sqrt(2) * self.width))

        walls = self.left, self.right
        return Equation(
            self.law.potential, self.law.largest, initial, source, self.velocity, *walls
        )

    def conditions(self):
        for tag, wall in enumerate((self.left, self.right), 1):
            value = fd.Constant(self.size * wall.value)
            if wall.kind == "dirichlet":
                yield Dirichlet(value, tag)
            elif wall.kind == "robin":
                yield Robin(fd.Constant(wall.transfer), value, tag)
            elif wall.kind == "neumann":
                yield Neumann(value, tag)
            elif wall.kind == "outflow":
                yield Outflow(tag)

    def problem(self, cells):
        mesh = fd.UnitIntervalMesh(cells)
        (x,) = fd.SpatialCoordinate(mesh)
        u = unknown(mesh)
        behind, ahead = (fd.Constant(self.size * value) for value in self.start)
        height = fd.Constant(self.size * self.strength / (np.sqrt(2 * np.pi) * self.width))
        distance = (x - fd.Constant(self.centre)) / fd.Constant(self.width)
        return ConvectionDiffusionProblem(
            u,
            diffusivity=self.law.diffusivity(u / fd.Constant(self.size)),
            flux=fd.Constant(self.velocity) * u,
            source=height * fd.exp(-(distance**2) / 2),
            bcs=list(self.conditions()),
            initial=fd.conditional(x < fd.Constant(self.jump), behind, ahead),
        )


def among(*values):
    return st.sampled_from(values)


LEVELS = among(1.0, 0.0, 0.35, 0.95)
STEPS = st.builds(
    Steps,
    among((0.0, 0.9), (0.2, 0.5), (0.5, 0.75), (0.1, 0.9)),
    among((0, 0, 1), (1, 0, 0), (1, 0, 0.3), (0, 1, 0), (1e-3, 1e-3, 1), (0.1, 1, 1), (1, 1, 1)),
)
POWERS = st.builds(Power, among(0.0, 0.3, 0.8), among(1.0, 3.0, 6.0), among(0.0, 1e-4))
WALLS = st.one_of(
    st.builds(Wall, st.just("dirichlet"), LEVELS),
    st.builds(Wall, st.just("robin"), LEVELS, among(3.0, 30.0)),
    st.builds(Wall, st.just("neumann"), among(0.0, 2.0, 8.0)),
)


@st.composite
def cases(draw):
    velocity = draw(among(0.0, 0.0, 2.0, 8.0))
    # Against any other wall, what is carried where A vanishes would pile up without bound.
    outlets = st.builds(Wall, among("outflow", "dirichlet"), LEVELS)
    return Case(
        law=draw(STEPS | POWERS),
        left=draw(WALLS),
        right=draw(outlets if velocity else WALLS),
        velocity=velocity,
        start=draw(st.just((0.0, 0.0)) | st.tuples(LEVELS, LEVELS)),
        jump=draw(among(0.5, 0.37)),
        strength=draw(among(0.0, 0.0, 4.0, 10.0)),
        centre=draw(among(0.5, 0.43, 0.71)),
        width=draw(among(0.05, 0.004, 1e-4)),
        size=draw(among(1.0, 1e-300, 1e-150, 1e-20, 3e8, 1e20)),
    )


def solved(case, cells):
    """The means over the fine cells at the end, in units of `size`, after a check of the budget."""
    problem = case.problem(cells)
    initial = cell_means(problem.u).mean() / case.size
    stepper = MPSStepper(problem)
    stepper.run(END, progress=False)
    means = cell_means(problem.u, FINE // cells) / case.size
    budget = stepper.report.budget
    gains = np.array([budget.sources, *budget.boundaries.values()]) / case.size
    rounding = 1e-12 * (initial + abs(gains).sum()) + FLUSHED / case.size
    assert abs(means.mean() - initial - gains.sum()) <= rounding
    return means


def errors(case):
    """The L1 errors on the two meshes, and the L1 norm of the change in u."""
    equation = case.equation()
    reference = finite_volumes.coarsened(finite_volumes.solve(equation, END, REFERENCE), FINE)
    start = finite_volumes.solve(equation, 0.0, FINE)
    coarse, fine = (abs(solved(case, cells) - reference).mean() for cells in (COARSE, FINE))
    return coarse, fine, abs(reference - start).mean()


@settings(max_examples=12, derandomize=True, database=None, deadline=None, phases=UNSHRUNK)
@given(cases())
@example(Case(Power(0.0, 3.0, 0.0), left=Wall("dirichlet", 1.0), size=1e20))
@example(Case(Power(0.0, 1.0, 0.0), start=(1.0, 0.0), size=1e-300))
@example(Case(Steps((0.2, 0.5), (0, 1, 0)), strength=4.0, width=1e-4, centre=0.43, size=1e-300))
def test_refinement_approaches_finite_volumes(case):
    coarse, fine, change = errors(case)
    assert fine <= SHRINKS * coarse + REFERENCE_ERROR * change + PROJECTION_ERROR
    assert fine <= LARGEST_ERROR * change + PROJECTION_ERROR
