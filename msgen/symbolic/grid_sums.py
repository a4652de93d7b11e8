"""The variance of white noise at one point, which only a grid can give.

On N points of equal weight in a box of volume V, white noise has E[dW(x)²] = δ(0) dt with δ(0) = N/V. Behind
a multiplier m it is Σₖ |m(k)|²/V, summed over the waves of the grid. Itô's correction of a multiplicative
white noise holds these sums. In a model each is a parameter that no user sets: see schemes/white.py. A mean
rate may hold further ones, which a run works out when it observes that rate.
"""

import hashlib
from collections.abc import Iterable
from typing import Any

import sympy as sp

from msgen.algebra.operators import symbol_text
from msgen.symbolic.structure import Parameter


class GridSum(sp.Symbol):
    """Σₖ summand(k)/V, as users see it. The summand is in the wavenumbers and the user's parameters."""

    __slots__ = ("summand",)
    summand: sp.Expr

    def __new__(cls, summand: sp.Expr) -> "GridSum":
        name = "delta(0)" if summand == 1 else f"{symbol_text(summand)}(delta)(0)"
        self = sp.Symbol.__xnew__(cls, name, real=True)
        self.summand = summand
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.summand,), {}

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), self.summand)

    def _latex(self, printer: Any) -> str:
        if self.summand == 1:
            return r"\delta(0)"
        return rf"\text{{{self.name}}}"

    @property
    def ours(self) -> "OurGridSum":
        """The symbol that stands for it on the jet space."""
        return OurGridSum(self)


class OurGridSum(sp.Symbol):
    """A GridSum under a name like that of any parameter on the jet space."""

    __slots__ = ("user",)
    user: GridSum

    def __new__(cls, user: GridSum) -> "OurGridSum":
        digest = hashlib.sha256(user.name.encode()).hexdigest()
        self = sp.Symbol.__xnew__(cls, f"_psum{digest[:8]}", real=True)
        self.user = user
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.user,), {}


def covariance(first: sp.Expr | None, second: sp.Expr | None) -> GridSum:
    """Return E[dA dB]/dt at one point, for one white noise behind two real multipliers, or behind none."""
    symbols = sorted((sp.S.One if symbol is None else symbol for symbol in (first, second)), key=str)
    # The symbol of a real operator at −k is the conjugate of that at k.
    return GridSum(symbols[0] * symbols[1].xreplace({sp.I: -sp.I}))


def with_grid_sums(parameters: tuple[Parameter, ...], sums: Iterable[GridSum]) -> tuple[Parameter, ...]:
    """Return the parameters, followed by those of the sums that they lack."""
    ours = {parameter.user: parameter.symbol for parameter in parameters}
    for total in sorted(set(sums) - ours.keys(), key=str):
        name = "delta_0" if total.summand == 1 else "filtered_delta_0"
        while any(parameter.name == name for parameter in parameters):
            name += "_"
        new = Parameter(name, total.ours, total, sp.S.One, of_grid=True, summand=total.summand.xreplace(ours))
        parameters = (*parameters, new)
    return parameters
