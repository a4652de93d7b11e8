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


def eliminated_direction(arguments: Sequence[sp.Symbol], dimension: int) -> int | None:
    """Return the i whose ∂ᵢξⁱ is written in terms of the others: the first in which the field varies."""
    return next((i for i in range(dimension) if coordinate(i) in arguments), None)


def by_divergence(slope: sp.Derivative) -> sp.Expr | None:
    """Return a derivative in terms of the other components, or None if it is one of those that stay."""
    function = slope.expr
    if not isinstance(function, AppliedUndef) or _MARK not in function.name:
        return None
    name, *components = function.name.split(_MARK)
    i = eliminated_direction(function.args, len(components))
    if i is None or components[i] != name or coordinate(i) not in slope.variables:
        return None
    further = list(slope.variables)
    further.remove(coordinate(i))
    terms = []
    for j, other in enumerate(components):
        if j != i:
            terms.append(unknown_function(other, function.args, components).diff(coordinate(j), *further))
    return -sp.Add(*terms)
