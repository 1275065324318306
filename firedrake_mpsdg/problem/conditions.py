"""Boundary conditions. Throughout, n is the outward normal."""

import numbers
from typing import Any

from ..errors import InputTypeError, checked_keywords
from .coefficients import scalar


class Condition:
    """A condition on part of the boundary, named as for Firedrake's `DirichletBC`."""

    def __init__(self, sub_domain: Any) -> None:
        names = list(sub_domain) if isinstance(sub_domain, (tuple, list, range)) else [sub_domain]
        if not names or not all(isinstance(name, (str, numbers.Integral)) for name in names):
            raise InputTypeError(
                f"sub_domain is {sub_domain!r}; give a boundary tag, a tuple of tags, "
                "'on_boundary', 'top' or 'bottom', as the last argument."
            )
        self.sub_domain = sub_domain
        self.names = tuple(dict.fromkeys(n if isinstance(n, str) else int(n) for n in names))

    @property
    def data(self) -> dict[str, Any]:
        """The expressions that the condition holds, by name."""
        return {}

    @property
    def level(self) -> Any:
        """The value towards which the condition draws u, if it has one."""
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__} on {', '.join(map(str, self.names))}"


class Dirichlet(Condition):
    """u = value, imposed weakly. Where there is no diffusion, it acts on inflow alone.

    Parameters
    ----------
    value
        A number or a scalar expression in x and t.
    sub_domain
        A tag, a tuple of tags, "on_boundary", "top" or "bottom".
    """

    @checked_keywords
    def __init__(self, value: Any, sub_domain: Any) -> None:
        super().__init__(sub_domain)
        self.value = scalar("The Dirichlet value", value)

    @property
    def data(self) -> dict[str, Any]:
        return {"value": self.value}

    @property
    def level(self) -> Any:
        return self.value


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
    def __init__(self, inflow: Any, sub_domain: Any) -> None:
        super().__init__(sub_domain)
        self.inflow = scalar("The Neumann inflow", inflow)

    @property
    def data(self) -> dict[str, Any]:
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
    def __init__(self, coefficient: Any, ambient: Any, sub_domain: Any) -> None:
        super().__init__(sub_domain)
        self.coefficient = scalar("The Robin coefficient", coefficient)
        self.ambient = scalar("The Robin ambient", ambient)

    @property
    def data(self) -> dict[str, Any]:
        return {"coefficient": self.coefficient, "ambient": self.ambient}

    @property
    def level(self) -> Any:
        return self.ambient


class Outflow(Condition):
    """f leaves freely and there is no diffusive flux. Where the flow turns inward, nothing enters.

    Parameters
    ----------
    sub_domain
        As for `Dirichlet`.
    """

    @checked_keywords
    def __init__(self, sub_domain: Any) -> None:
        super().__init__(sub_domain)
