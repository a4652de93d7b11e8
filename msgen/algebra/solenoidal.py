"""Unknown vector fields that are known to be free of divergence.

The components are unknown functions, and each carries the names of all in its own. That lets the algebra
write one derivative in terms of the others, as ∂ₓξ¹ = −∂ᵧξ², wherever it arises. What is left is independent,
so ξ·∇q and ∇·(ξq) are one polynomial.
"""

from collections.abc import Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.jet import coordinate

_MARK = "|"


def unknown_function(name: str, arguments: Sequence[sp.Symbol], components: Sequence[str] = ()) -> sp.Expr:
    """Return a real function. If `components` are given, it is one of them, and their divergence is zero."""
    return sp.Function(_MARK.join([name, *components]), real=True)(*arguments)


def plain_name(function: AppliedUndef) -> str:
    """Return the name that `unknown_function` was given."""
    return str(function.name).partition(_MARK)[0]


def solenoidal_components(function: sp.Expr) -> list[sp.Expr]:
    """Return all components of the vector that a function belongs to, if that is free of divergence."""
    if not isinstance(function, AppliedUndef):
        return []
    _, *names = function.name.split(_MARK)
    return [unknown_function(name, function.args, names) for name in names]


def by_divergence(slope: sp.Derivative) -> sp.Expr | None:
    """Return a derivative in terms of the other components, or None if it is one of those that stay.

    The one that goes is ∂ᵢξⁱ, for the first direction i in which the vector varies.
    """
    vector = solenoidal_components(slope.expr)
    terms = [(entry, coordinate(i)) for i, entry in enumerate(vector) if coordinate(i) in entry.args]
    if not terms or terms[0][0] != slope.expr or terms[0][1] not in slope.variables:
        return None
    further = list(slope.variables)
    further.remove(terms[0][1])
    return -sp.Add(*(entry.diff(x, *further) for entry, x in terms[1:]))
