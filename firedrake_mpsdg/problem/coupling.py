"""Checks a list of problems, and writes each in terms of stand-ins for the others."""

import functools
from collections.abc import Sequence

import ufl

from .._types import Expr
from ..errors import InputError
from ..pointwise.dependencies import depends_on, derivative, nodes, substitute
from .companions import Companion, Companions
from .conditions import Robin
from .limits import clip
from .problem import ConvectionDiffusionProblem, checked_problem
from .views import in_terms_of, share_values

Problem = ConvectionDiffusionProblem


def checked_problems(given: object) -> list[Problem]:
    """Collective. One problem, or several that can advance together."""
    problems = list(map(checked_problem, given if isinstance(given, (list, tuple)) else [given]))
    if not problems:
        raise InputError("The list of problems is empty. Give at least one.")
    first = problems[0]
    clocks = [problem.t for problem in problems if problem.has_own_clock]
    for k, problem in enumerate(problems):
        name = f"Problem {k} ({problem.solution.name()})"
        if problem.cells.mesh is not first.cells.mesh:
            raise InputError(f"{name} is on another mesh than the first. Build all on one mesh.")
        if problem.cells.element.degree != first.cells.element.degree:
            raise InputError(f"{name} has another degree than the first. Give all one degree.")
        if problem.has_own_clock and problem.t is not clocks[0]:
            raise InputError(
                f"{name} has another clock than an earlier one. Give all the same Constant as t."
            )
        if any(share_values(problem.solution, other.solution) for other in problems[:k]):
            raise InputError(
                f"{name} has the same u as an earlier one. Give each species its own Function."
            )
    return problems


def coupled(problems: Sequence[Problem]) -> list[Problem]:
    """Collective. The problems as a stepper of them all sees them. The user's are not changed."""
    if len(problems) == 1:
        return list(problems)
    clock = next((one.t for one in problems if one.has_own_clock), problems[0].t)
    plain = functools.partial(_in_unknowns, problems)
    problems = [one.rewritten(plain, clock) for one in problems]
    unknowns = [one.u for one in problems]
    shared = [
        part
        for one in problems
        for part in one.expressions
        if depends_on(part, *(u for u in unknowns if u is not one.u))
    ]
    # A sum that the reactions conserve is kept only if all of them are evaluated alike.
    gains = [gain for one in problems for gain in one.gains]
    factors = [factor for one in problems for factor in _factors(one) if factor in shared]
    linear = all(_is_linear(part, unknowns) for part in [*shared, *gains]) and not factors
    return [_with_stand_ins(one, problems, bool(shared) and not linear) for one in problems]


def _in_unknowns(problems: Sequence[Problem], expression: Expr) -> Expr:
    """Collective. With each problem's `u` in place of any other name for its solution."""
    solutions = [problem.solution for problem in problems]
    for problem in problems:
        expression = in_terms_of("A coefficient", expression, problem.solution, solutions)
        if problem.solution is not problem.u:
            expression = substitute(expression, problem.solution, problem.weight * problem.u)
    return ufl.algorithms.expand_derivatives(expression)


def _factors(problem: Problem) -> list[Expr]:
    """The coefficients that multiply u or its gradient."""
    walls = [wall.coefficient for wall in problem.bcs if isinstance(wall, Robin)]
    return [problem.diffusivity, *walls]


def _has_gradient(expression: Expr, *unknowns: Expr) -> bool:
    gradients = (node for node in nodes(expression) if isinstance(node, ufl.classes.Grad))
    return any(depends_on(node, *unknowns) for node in gradients)


def _is_linear(expression: Expr, unknowns: list[Expr]) -> bool:
    """Whether it is a + Σ b u, with a and each b free of all the unknowns."""
    if _has_gradient(expression, *unknowns):
        return False
    tests = [node for node in nodes(expression) if isinstance(node, ufl.classes.Condition)]
    slopes = [derivative(expression, u) for u in unknowns]
    return not any(depends_on(part, *unknowns) for part in (*slopes, *tests))


def _with_stand_ins(problem: Problem, problems: Sequence[Problem], nonlinear: bool) -> Problem:
    members = []
    plain: dict[Expr, Expr] = {}
    clipped: dict[Expr, Expr] = {}
    for k, other in enumerate(problems):
        u = other.u
        if other is problem or not any(depends_on(part, u) for part in problem.expressions):
            continue
        if depends_on(problem.stored, u):
            raise InputError(
                f"The weight or the storage of {problem.solution.name()} depends on "
                f"{other.solution.name()}. It may hold no other species: make what is stored a "
                "species of its own, with a fast reaction between the two."
            )
        varies = any(_has_gradient(part, u) for part in problem.expressions)
        members.append(one := Companion(problem.cells, k, other.solution.name(), varies))
        other.read_solution()
        taken = other.projection.values if other.projection and other.holds_projection() else None
        one.follow(taken := taken or other.state_range(), taken)
        if varies:
            one.copy(other.nodal.read(u))
        plain[u] = one.function
        clipped[u] = clip(one.function, one.limits) if nonlinear else one.function
        if varies:
            clipped[ufl.grad(u)] = ufl.grad(one.function)
    gains = problem.gains

    def rewrite(expression: Expr) -> Expr:
        """`Fluxes.gain` guards the gains, in a way that keeps their slopes."""
        is_gain = any(expression is gain for gain in gains)
        return ufl.replace(expression, plain if is_gain else clipped) if members else expression

    return problem.rewritten(rewrite, problem.t, Companions(members, nonlinear))
