"""The variance of white noise at one point, which only a grid can give.

On N points of equal weight in a box of volume V, white noise has E[dW(x)²] = δ(0) dt with δ(0) = N/V. Behind
a multiplier m it is Σₖ |m(k)|²/V, summed over the waves of the grid. Itô's correction of a multiplicative
white noise holds these sums. In a model each is a parameter that no user sets: see schemes/white.py.
"""

import hashlib
from collections.abc import Iterable
from typing import Any

import sympy as sp

from msgen.algebra.operators import symbol_text
from msgen.symbolic.structure import Parameter
from msgen.symbolic.vocabulary import distinct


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
    def ours(self) -> sp.Symbol:
        """The symbol that stands for it on the jet space."""
        return sp.Symbol(f"_psum{hashlib.sha256(self.name.encode()).hexdigest()[:8]}", real=True)


def covariance(first: sp.Expr | None, second: sp.Expr | None) -> GridSum:
    """Return E[dA dB]/dt at one point, for one white noise behind two real multipliers, or behind none."""
    symbols = sorted((sp.S.One if symbol is None else symbol for symbol in (first, second)), key=str)
    # The symbol of a real operator at −k is the conjugate of that at k.
    return GridSum(symbols[0] * symbols[1].xreplace({sp.I: -sp.I}))


def with_grid_sums(parameters: tuple[Parameter, ...], sums: Iterable[GridSum]) -> tuple[Parameter, ...]:
    """Return the parameters, followed by those of the sums that they lack."""
    ours = {parameter.user: parameter.symbol for parameter in parameters}
    for total in sorted(set(sums) - ours.keys(), key=str):
        wish = "delta_0" if total.summand == 1 else "filtered_delta_0"
        (name,) = distinct([wish], (parameter.name for parameter in parameters))
        new = Parameter(name, total.ours, total, sp.S.One, of_grid=True, summand=total.summand.xreplace(ours))
        parameters = (*parameters, new)
    return parameters
