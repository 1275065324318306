"""One forward Euler step of the real operator, from the worst states within bounds.

The states come from a linear programme on the operator's Jacobian, so for a linear problem no state
is worse. Nonlinear problems also get random ones.
"""

import itertools
import math

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import theorems
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st
from support import unknown

from demos.meshes import unit_mesh
from demos.orders import periodic_box
from firedrake_mpsdg import DDG, ConvectionDiffusionProblem, MPSError
from firedrake_mpsdg.bounds.ledger import BLANK
from firedrake_mpsdg.element.cube.gamma import line_moments
from firedrake_mpsdg.problem.limits import Limits
from firedrake_mpsdg.proof import Proof
from firedrake_mpsdg.semidiscrete.ready import Window
from firedrake_mpsdg.semidiscrete.system import System

ROUNDING = 1e-12


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


def between(low, high):
    # Firedrake's kernels switch subnormal numbers off, and then `st.floats` fails.
    return st.integers(round(1000 * low), round(1000 * high)).map(lambda k: k / 1000)


@st.composite
def parameters(draw):
    """β1 and γ, the edges of their range included."""
    beta1 = draw(between(0.125, 0.25))
    return beta1, draw(between(-1, 1)) * min(8 * beta1 - 1, 0.3)


class Step:
    """A problem with bounds [0, 1]. Each coefficient may be a function of u and x."""

    def __init__(self, mesh, method, **coefficients):
        u, x = unknown(mesh).assign(0.5), fd.SpatialCoordinate(mesh)
        values = {k: v(u, x) if type(v) is type(seeded) else v for k, v in coefficients.items()}
        problem = ConvectionDiffusionProblem(u, **values)
        bounds_at = "test_set" if method.quadrature == "lobatto" else "nodes"
        self.system = system = System(problem, method, Limits(0, 1), bounds_at, "auto", True)
        self._in, self._out = system.operator.new_state(), system.operator.new_state()
        self._in.owned[:] = np.arange(system.cells.count)[:, None] % 2
        state = system.admit(self._in.owned, 0.0)
        self.proof = Proof(system, 1.0, False)
        self.proof.update(system.prepare(state, BLANK, Window(state.t, state.extent, (state.t,))))
        self._test_sets = [self._test_set(gamma) for gamma in system.limiter.gamma.owned]

    def _test_set(self, gamma):
        across, dim = self.system.space.rule.line.points, len(gamma)
        along = [[0, (1 + g) / 2, 1] for g in gamma]
        lines = [[along[a] if b == a else across for b in range(dim)] for a in range(dim)]
        points = [point for axes in lines for point in itertools.product(*axes)]
        return self.system.cells.element.basis(np.array(points))

    def moments(self):
        ((_, density),) = self.system.mass.densities()
        cells = self.system.cells
        volume = 1 / cells.count
        return line_moments(density / volume, self.system.space.rule.line, cells.dim)

    def gamma(self):
        return self.system.limiter.gamma.owned[:, :, None]

    def means(self, values, dt):
        self._in.owned[:] = values
        self.system.operator.stage(self._out, self._in, 0.0, dt)
        return self.system.mass.means(self._out.all, slice(None))[1]

    def _extreme(self, gains):
        """The state in [0, 1] on the test sets that has the least Σ gains × values."""
        state, cells = np.zeros_like(gains), np.flatnonzero(abs(gains).max(axis=1) > 1e-9)
        points = scipy.linalg.block_diag(*[self._test_sets[cell] for cell in cells])
        within = scipy.optimize.LinearConstraint(points, 0, 1)
        free = scipy.optimize.Bounds(-np.inf, np.inf)
        best = scipy.optimize.milp(gains[cells].ravel(), constraints=within, bounds=free)
        state[cells] = best.x.reshape(len(cells), -1)
        return self._inside(state)

    def _inside(self, state):
        """Each cell shifted and scaled into [0, 1] on its test set."""
        values = np.einsum("cpi,ci->cp", self._test_sets, state)
        low, high = values.min(1, keepdims=True), values.max(1, keepdims=True)
        low, high = np.minimum(low, 0), np.maximum(high, 1)
        return (state - low) / (high - low)

    def overshoot(self, dt):
        """The most by which a mean is found to leave [0, 1]."""
        shape, states, rng = self._in.owned.shape, [], np.random.default_rng(0)
        for level, sign in ((0, 1), (1, -1)):
            base, units = np.full(shape, float(level)), np.eye(math.prod(shape)).reshape(-1, *shape)
            rest = self.means(base, dt)
            jacobian = [sign * (self.means(base + sign * 1e-3 * e, dt) - rest) for e in units]
            for cell in rng.permutation(shape[0])[:5]:
                worst = self._extreme(1e3 * np.transpose(jacobian)[cell].reshape(shape))
                states += [base + sign * size * worst for size in (1, 0.5, 1e-2)]
        for _ in range(100):
            rough = self._inside(5 * rng.normal(size=shape))
            flat = rng.random((shape[0], 1)) < 0.6
            states.append(np.where(flat, rng.integers(2), rough))
        means = np.array([self.means(state, dt) for state in states])
        return max(-means.min(), means.max() - 1)

    def check(self, dt=None):
        """The run is proven up to a step of at least `dt`, and both steps keep the bounds."""
        assert self.proof.why_not((dt or 0) * (1 - 1e-9)) is None
        for step in {dt or self.proof.largest_step, self.proof.largest_step}:
            assert self.overshoot(step) < ROUNDING


def admissible(theorem, *arguments):
    try:
        return theorem(*arguments)
    except MPSError:
        assume(False)


def wave(height, x, aspect=1):
    """Positive, and periodic on `rectangles(aspect)`."""
    turns = sum(
        place * fd.Constant(aspect**power) for place, power in zip(x, (-0.5, 0.5, 0), strict=False)
    )
    return fd.exp(fd.Constant(height) * fd.sin(2 * fd.pi * turns + 1))


def s_shaped(u):
    """Its slope is largest at u = ½, where it is 2."""
    return u**2 / (u**2 + (1 - u) ** 2)


@seeded(10)
@given(parameters(), between(1, 6), between(-0.6, 0.6), between(-2, 2))
def test_weighted_diffusion_in_1d(pair, beta0, weight, tensor):
    step = Step(
        periodic_box(5, 1),
        DDG(beta0, *pair),
        weight=lambda u, x: wave(weight, x),
        diffusivity=lambda u, x: wave(tensor, x),
    )
    arguments = step.moments(), math.exp(abs(tensor)), beta0, pair[0], step.gamma()
    step.check(admissible(theorems.weighted_diffusion_1d, *arguments).mu0 / 5**2)


@pytest.mark.parametrize("flux", ["global", "local"])
@pytest.mark.parametrize("weighted", [False, True])
@seeded(5)
@given(parameters(), between(1, 6), between(-0.6, 0.6), between(0.001, 0.1), between(0.2, 2))
def test_nonlinear_convection_diffusion_in_1d(flux, weighted, pair, beta0, weight, nu, speed):
    step = Step(
        periodic_box(5, 1),
        DDG(beta0, *pair, lax_friedrichs=flux),
        weight=lambda u, x: wave(weight * weighted, x),
        diffusivity=lambda u, x: fd.Constant(nu) * u**2,
        flux=lambda u, x: fd.Constant(speed) * s_shaped(u),
    )
    # The paper gives each process half of the mean. Where both need it, an enclosure needs slack.
    data = nu, 2.02 * speed, beta0, pair[0]
    if weighted:
        theorem = theorems.weighted_convection_diffusion_1d
        found = admissible(theorem, step.moments(), *data, step.gamma())
    else:
        found = theorems.convection_diffusion_1d(*data, pair[1])
    step.check(min(found.mu0 / 5**2, found.lambda0 / 5))


def rectangles(aspect):
    """3×3 periodic cells of area 1/9."""
    side = math.sqrt(aspect)
    return fd.PeriodicRectangleMesh(3, 3, side, 1 / side, quadrilateral=True)


def tensor(a, b, correlation):
    c = correlation * math.sqrt(a * b)
    return np.array([[a, c], [c, b]])


tensors = st.builds(tensor, between(0.5, 2), between(0.5, 2), between(-1, 1))


@pytest.mark.parametrize("points", [3, 4])
@seeded(5)
@given(parameters(), tensors, between(1, 2), between(-0.25, 0.25), between(1, 1.5))
def test_anisotropic_weighted_diffusion_in_2d(points, pair, matrix, aspect, weight, spare):
    def theorem(moments, beta0, gamma):
        arguments = moments, matrix, aspect, points, beta0, pair[0], gamma
        return admissible(theorems.anisotropic_diffusion_2d, *arguments)

    beta0 = spare * theorem(theorems.UNWEIGHTED, 1, pair[1]).beta0
    method = DDG(beta0, *pair, "normal", lobatto_points=points, quadrature="lobatto")
    step = Step(
        rectangles(aspect), method, weight=lambda u, x: wave(weight, x, aspect), diffusivity=matrix
    )
    step.check(theorem(step.moments(), beta0, step.gamma()).mu0 / (9 * (aspect + 1 / aspect)))


@seeded(5)
@given(parameters(), tensors, between(1, 2))
def test_nonlinear_diffusion_in_2d(pair, matrix, aspect):
    def diffusivity(u, x):
        (a, c), (_, b) = (map(fd.Constant, row) for row in matrix)
        turning = c * fd.cos(5 * u) * fd.cos(2 * fd.pi * x[1] * fd.Constant(math.sqrt(aspect)))
        return fd.as_matrix([[a * (1 + u**2), turning], [turning, b * (2 - u)]])

    data = (matrix.diagonal().min(), 2 * matrix.diagonal().max()), abs(matrix[0, 1]), aspect, 5
    beta0 = theorems.nonlinear_diffusion_2d(*data, 1, *pair).beta0
    method = DDG(beta0, *pair, "normal", lobatto_points=5, quadrature="lobatto")
    step = Step(rectangles(aspect), method, diffusivity=diffusivity)
    step.check(
        theorems.nonlinear_diffusion_2d(*data, beta0, *pair).mu0 / (9 * (aspect + 1 / aspect))
    )


def graded(dim, growth, turn=0.0):
    """3^d boxes with closed walls, each `growth` times as wide as the last."""
    mesh = unit_mesh(3, dim)
    points = mesh.coordinates.dat.data
    points[:] = np.interp(points, np.linspace(0, 1, 4), np.cumsum([0, 1, growth, growth**2]) / 3)
    cos, sin = math.cos(turn), math.sin(turn)
    points[:, :2] = points[:, :2] @ [[cos, sin], [-sin, cos]]
    return mesh


@pytest.mark.parametrize(("variant", "correlation"), [("normal", 0.9), ("conormal", 0.06)])
@seeded(4)
@given(between(0.9, 1.2), between(0, 3), between(-1, 1), between(-0.2, 0.2))
def test_graded_turned_rectangles_with_walls(variant, correlation, growth, turn, part, weight):
    matrix = fd.Constant(tensor(1, 1, part * correlation))

    def make(beta0):
        return Step(
            graded(2, growth, turn),
            DDG(beta0, 0.19, variant=variant),
            weight=lambda u, x: wave(weight, x),
            diffusivity=lambda u, x: (2 + u) * matrix if variant == "normal" else matrix,
        )

    # The refusal names the smallest β0, which is the hardest case.
    make(float(make(0.1).proof.why_not(0).split()[-1])).check()


@seeded(4)
@given(parameters(), between(-2, 2), between(-2, 2), between(0, 0.05))
def test_convection_in_2d(pair, along_x, along_y, nu):
    def flux(u, x):
        return fd.as_vector([fd.Constant(along_x) * s_shaped(u), fd.Constant(along_y) * u**2 + u])

    Step(rectangles(1.5), DDG(2, *pair), flux=flux, diffusivity=fd.Constant(nu)).check()


def test_a_shear_flow():
    def flux(u, x):
        return u * fd.as_vector([fd.sin(2 * fd.pi * x[1]), fd.cos(2 * fd.pi * x[0])])

    Step(periodic_box(3, 2), DDG(), flux=flux).check()


@seeded(3)
@given(between(0.9, 1.2), st.tuples(*[between(-0.45, 0.45)] * 3), between(-0.2, 0.2))
def test_graded_boxes_in_3d(growth, entries, weight):
    a, b, c = entries

    def make(beta0):
        return Step(
            graded(3, growth),
            DDG(beta0, 0.19, variant="normal"),
            weight=lambda u, x: wave(weight, x),
            diffusivity=np.array([[1, a, b], [a, 2, c], [b, c, 1]]),
        )

    make(float(make(0.1).proof.why_not(0).split()[-1])).check()


@pytest.mark.parametrize("beta0", [1.0, 2.0, 5.0])
def test_a_longer_step_fails(beta0):
    method = DDG(beta0, 0.13, 0.02)
    step = Step(periodic_box(5, 1), method, diffusivity=1)
    dt = theorems.weighted_diffusion_1d(theorems.UNWEIGHTED, 1, beta0, 0.13, 0.02).mu0 / 5**2
    assert step.proof.largest_step == pytest.approx(dt)
    assert step.overshoot(dt) < ROUNDING < 1e-3 < step.overshoot(1.02 * dt)
    assert "longer" in step.proof.why_not(1.02 * dt)


def test_a_longer_convective_step_fails():
    step = Step(periodic_box(5, 1), DDG(), flux=lambda u, x: u)
    assert step.proof.largest_step == pytest.approx(1 / 6 / 5)
    assert step.overshoot(1 / 30) < ROUNDING < 1e-3 < step.overshoot(1.02 / 30)


@pytest.mark.parametrize(
    "method", [DDG(2, 0.12), DDG(2, 0.26), DDG(2, 0.14, 0.2), DDG(0.7, 0.16)], ids=repr
)
def test_parameters_outside_the_range_fail_at_any_step(method):
    step = Step(periodic_box(5, 1), method, diffusivity=1)
    assert step.proof.why_not(0) is not None
    assert step.overshoot(1e-5) > 1e-6


def test_too_small_a_penalty_fails_for_a_full_tensor():
    method = DDG(3.5, variant="normal", quadrature="lobatto")
    step = Step(rectangles(1), method, diffusivity=np.array([[1.0, 1.0], [1.0, 2.0]]))
    # α3 = β0 − 0.86 must reach |c|/(2 ω a) = 3.
    assert step.proof.why_not(0).endswith("needs 3.86")
    assert step.overshoot(1e-5) > 1e-6
