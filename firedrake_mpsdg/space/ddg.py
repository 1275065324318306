"""The parameters of the spatial method."""

import numbers
from dataclasses import dataclass

from ..element import Element, Rule
from ..errors import InputError, InputTypeError, checked_keywords, one_of, real


class _Unchosen(float):
    """The default β1. It is the paper's number, and stands for each element's own."""


@dataclass(frozen=True, init=False)
class DDG:
    """The direct discontinuous Galerkin method of Yu and Liu (J. Comput. Phys. 391, 2019, 14–36).

    With [w] = outside − inside and {w} the average, the diffusive flux through a facet is

        (n·{A}n) β0 [u] / h + {A}n·{∇u} + β1 h {A}n·[∇∇u]n.

    Parameters
    ----------
    beta0 : float, optional
        The penalty. By default each facet gets one that keeps the scheme stable, and on DQ2 at
        least 4, which has about half the error of the paper's 2 for a slightly shorter step.
    beta1 : float
        The factor of the jump in second derivatives. The theorems need 1/8 ≤ β1 ≤ 1/4. By default
        it is 0.16 on DQ2, and 1/(2k(k + 1)) on any other element of degree k.
    gamma : float, optional
        The inner point of the test sets, in (−1, 1). By default it is 0, or as near 0 as each
        cell's weight allows. Only DQ2 has test sets.
    variant : {"conormal", "normal"}
        "normal" is the paper's flux: its last term is (n·{A}n) β1 h n·[∇∇u]n, and h is the mean
        width of the two cells where "conormal" takes the smaller.
    correction : bool
        Whether to add the interface correction. Without it the scheme is of second order.
    lax_friedrichs : {"local", "global"}
        Whether the convective flux takes the largest wave speed between the two traces, or, as in
        the paper, over the whole mesh and the whole range of u.
    lobatto_points : int
        The number L ≥ 3 of Gauss–Lobatto points across each line of the test sets.
    quadrature : {"gauss", "lobatto"}
        Integrate with Gauss's rule, or on DQ2 with those L points along each axis.
    """

    beta0: float | None = None
    beta1: float = _Unchosen(0.16)
    gamma: float | None = None
    variant: str = "conormal"
    correction: bool = True
    lax_friedrichs: str = "local"
    lobatto_points: int = 3
    quadrature: str = "gauss"

    @checked_keywords
    def __init__(
        self,
        beta0: float | None = beta0,
        beta1: float = beta1,
        gamma: float | None = gamma,
        variant: str = variant,
        correction: bool = correction,
        lax_friedrichs: str = lax_friedrichs,
        lobatto_points: int = lobatto_points,
        quadrature: str = quadrature,
    ) -> None:
        # The fields are frozen, so they cannot be assigned in the usual way.
        vars(self).update(
            beta0=None if beta0 is None else real("beta0", beta0, positive=True),
            beta1=beta1 if isinstance(beta1, _Unchosen) else real("beta1", beta1),
            gamma=checked_gamma(gamma),
            variant=variant,
            correction=correction,
            lax_friedrichs=lax_friedrichs,
            lobatto_points=lobatto_points,
            quadrature=quadrature,
        )
        if self.beta1 < 0:
            raise InputError(f"beta1 is {self.beta1}; give zero or more, best from 1/8 to 1/4.")
        one_of("variant", variant, ("conormal", "normal"))
        one_of("lax_friedrichs", lax_friedrichs, ("local", "global"))
        one_of("quadrature", quadrature, ("gauss", "lobatto"))
        if correction not in (True, False):
            raise InputTypeError(f"correction is {correction!r}; give True or False.")
        if not isinstance(lobatto_points, numbers.Integral) or lobatto_points < 3:
            raise InputError(f"lobatto_points is {lobatto_points!r}; give an integer from 3 up.")

    def beta1_on(self, element: Element) -> float:
        return element.default_beta1 if isinstance(self.beta1, _Unchosen) else self.beta1

    def check_suits(self, element: Element) -> None:
        """Refuse the settings that only the paper's element has."""
        for name in () if element.has_test_sets else ("gamma", "lobatto_points", "quadrature"):
            if getattr(self, name) != getattr(DDG, name):
                raise InputError(
                    f"{name}={getattr(self, name)!r} belongs to the paper's test sets, which only "
                    "quadratics on intervals, quadrilaterals and hexahedra have. Leave it out."
                )

    def rule(self, element: Element) -> Rule:
        """The quadrature for the forms, the mass matrix and the means alike."""
        self.check_suits(element)
        return element.rule if self.quadrature == "gauss" else element.lobatto(self.lobatto_points)


def is_symmetric(method: DDG) -> bool:
    """Whether the method's diffusion has a real spectrum."""
    return method.beta1 == 0 and method.correction


def checked_gamma(gamma: float | None) -> float | None:
    if gamma is not None and not -1 < real("gamma", gamma) < 1:
        raise InputError(f"gamma is {gamma}; give a number between -1 and 1, or None.")
    return None if gamma is None else float(gamma)


def checked_method(method: object) -> DDG:
    if not isinstance(method, DDG):
        raise InputTypeError(f"method is {method!r}; give DDG(...).")
    return method


DEFAULT_METHOD = DDG()
