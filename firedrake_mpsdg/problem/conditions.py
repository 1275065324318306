"""Boundary conditions. Throughout, n is the outward normal."""

import copy
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence

from .._types import Coefficient, Expr
from ..errors import InputTypeError, checked_keywords
from .coefficients import scalar

SubDomain = int | str | Sequence[int | str]
#: Rewrites an expression in another unknown.
Substitution = Callable[[Expr], Expr]


class Condition:
    """A condition on part of the boundary, named as for Firedrake's `DirichletBC`, or as in Gmsh.

    Attributes
    ----------
    names
        The parts, as the user gave them.
    tags
        The same as Firedrake knows them. A problem puts numbers in place of Gmsh's names.
    """

    def __init__(self, sub_domain: SubDomain) -> None:
        names: list = (
            list(sub_domain) if isinstance(sub_domain, (tuple, list, range)) else [sub_domain]
        )
        if not names or not all(isinstance(name, (str, numbers.Integral)) for name in names):
            raise InputTypeError(
                f"sub_domain is {sub_domain!r}; give a boundary's tag or name, a tuple of them, "
                "'on_boundary', 'top' or 'bottom', as the last argument."
            )
        self.sub_domain = sub_domain
        self.names = tuple(dict.fromkeys(n if isinstance(n, str) else int(n) for n in names))
        self.tags = self.names

    @property
    def data(self) -> dict[str, Expr]:
        """The expressions that the condition holds, by the names of their attributes."""
        return {}

    @property
    def level(self) -> Expr | None:
        """The value towards which the condition draws u, if it has one."""
        return None

    def with_data(self, data: Mapping[str, Expr]) -> "Condition":
        """A copy that holds these expressions in place of those of the same names."""
        return self._with(data)

    def _with(self, attributes: Mapping[str, object]) -> "Condition":
        """It does not call `__init__`, since that of a subclass may take other arguments."""
        result = copy.copy(self)
        for name, value in attributes.items():
            setattr(result, name, value)
        return result

    def with_tags(self, tags: Iterable[int | str]) -> "Condition":
        """A copy with these `tags`."""
        return self._with({"tags": tuple(dict.fromkeys(tags))})

    def in_terms_of(self, substitute: Substitution, factor: Expr) -> "Condition":
        """The same condition for a new unknown, which is the present one divided by `factor`.

        `substitute` writes an expression in the new unknown.
        """
        return self.with_data({name: substitute(value) for name, value in self.data.items()})

    def __repr__(self) -> str:
        return f"{type(self).__name__} on {', '.join(map(str, self.names))}"


class Dirichlet(Condition):
    """u = value, imposed weakly. Where there is no diffusion, it acts on inflow alone.

    Parameters
    ----------
    value
        A number or a scalar expression in x and t.
    sub_domain
        A tag, "on_boundary", "top", "bottom", a name that the mesh has kept from Gmsh, or a tuple.
    """

    @checked_keywords
    def __init__(self, value: Coefficient, sub_domain: SubDomain) -> None:
        super().__init__(sub_domain)
        self.value = scalar("The Dirichlet value", value)

    @property
    def data(self) -> dict[str, Expr]:
        return {"value": self.value}

    @property
    def level(self) -> Expr | None:
        return self.value

    def in_terms_of(self, substitute: Substitution, factor: Expr) -> Condition:
        return self.with_data({"value": substitute(self.value) / factor})


class Neumann(Condition):
    """(A ∇u − f)·n = inflow. A boundary with no condition has inflow 0.

    Parameters
    ----------
    inflow
        A number or a scalar expression in x, t and u.
    sub_domain
        As for `Dirichlet`.
    """

    @checked_keywords
    def __init__(self, inflow: Coefficient, sub_domain: SubDomain) -> None:
        super().__init__(sub_domain)
        self.inflow = scalar("The Neumann inflow", inflow)

    @property
    def data(self) -> dict[str, Expr]:
        return {"inflow": self.inflow}


class Robin(Condition):
    """(A ∇u − f)·n = coefficient (ambient − u).

    Parameters
    ----------
    coefficient
        A non-negative number or scalar expression in x, t and u.
    ambient
        A number or a scalar expression in x and t.
    sub_domain
        As for `Dirichlet`.
    """

    @checked_keywords
    def __init__(
        self, coefficient: Coefficient, ambient: Coefficient, sub_domain: SubDomain
    ) -> None:
        super().__init__(sub_domain)
        self.coefficient = scalar("The Robin coefficient", coefficient)
        self.ambient = scalar("The Robin ambient", ambient)

    @property
    def data(self) -> dict[str, Expr]:
        return {"coefficient": self.coefficient, "ambient": self.ambient}

    @property
    def level(self) -> Expr | None:
        return self.ambient

    def in_terms_of(self, substitute: Substitution, factor: Expr) -> Condition:
        coefficient = substitute(self.coefficient) * factor
        ambient = substitute(self.ambient) / factor
        return self.with_data({"coefficient": coefficient, "ambient": ambient})


class Outflow(Condition):
    """f leaves freely and there is no diffusive flux. Where the flow turns inward, nothing enters.

    Parameters
    ----------
    sub_domain
        As for `Dirichlet`.
    """

    @checked_keywords
    def __init__(self, sub_domain: SubDomain) -> None:
        super().__init__(sub_domain)


def as_list(bcs: Iterable[Condition] | Condition | None) -> list[Condition]:
    """The user's `bcs`, which may be one condition or none, as a list. It is not yet checked."""
    if bcs is None:
        return []
    return list(bcs) if isinstance(bcs, Iterable) else [bcs]
