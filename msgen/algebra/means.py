"""The mean over the box, which is the Fourier multiplier that is 1 at k = 0 and 0 at every other wavenumber.

It is its own adjoint, so the calculus of multipliers applies to it. Beyond that its value is *uniform*, which
means the same at all points: it has no slope, and it can be taken out of any multiplier.
"""

from functools import cache, lru_cache

import sympy as sp

from msgen.algebra.operators import WAVENUMBERS, Multiplier

VOLUME = sp.Symbol("_pvolume", positive=True)  # of the box: a parameter, to which a run gives its value


@cache
def mean_symbol(dimension: int) -> sp.Expr:
    """Return the symbol, spelled as no user would. A multiplier that a user types keeps the general rules."""
    level = sum(k**4 for k in WAVENUMBERS[:dimension])
    return sp.Piecewise((1, sp.Eq(level, 0)), (0, True))


@cache
def _dimensions() -> dict[sp.Expr, int]:
    return {mean_symbol(dimension): dimension for dimension in range(1, len(WAVENUMBERS) + 1)}


def mean(expression: sp.Expr, dimension: int) -> sp.Expr:
    return Multiplier(mean_symbol(dimension), expression)


def dimension_of_mean(symbol: sp.Expr) -> int | None:
    """Return the number of directions over which this symbol averages, if it is that of the mean."""
    return _dimensions().get(symbol)


def mean_factor(symbol: sp.Expr) -> sp.Expr | None:
    """Return the symbol of the mean if it is a factor of this one, so that only k = 0 is left."""
    bases = (factor.as_base_exp()[0] for factor in sp.Mul.make_args(symbol))
    return next((base for base in bases if dimension_of_mean(base)), None)


def is_mean(expression: sp.Basic) -> bool:
    return isinstance(expression, Multiplier) and dimension_of_mean(expression.symbol) is not None


def has_mean(expression: sp.Basic) -> bool:
    """Tell whether the mean is a part of any multiplier's symbol, as it is once linear terms are gathered."""
    return any(node.symbol.has(*_dimensions()) for node in expression.atoms(Multiplier))


def means_in(expression: sp.Basic) -> set[Multiplier]:
    return {node for node in expression.atoms(Multiplier) if is_mean(node)}


@lru_cache(8192)
def varies_in_space(expression: sp.Basic) -> bool:
    """Tell whether an expression holds a field or a coordinate anywhere but in a mean."""
    if expression.is_Symbol:
        return expression.name[:2] in ("_x", "_z")
    return not is_mean(expression) and any(map(varies_in_space, expression.args))
