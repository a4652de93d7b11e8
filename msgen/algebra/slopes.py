"""The slopes of a noise's modes. There may be thousands, so SymPy is not asked to simplify any."""

from functools import lru_cache

import sympy as sp

from msgen.algebra.jet import coordinate
from msgen.algebra.tables import Tabulated

Modes = tuple[sp.Expr, ...]


def slopes_of_modes(modes: Modes, directions: tuple[int, ...]) -> Modes:
    """Return the modes, differentiated once in each of the directions."""
    return derivatives_of_modes(modes, tuple(map(coordinate, directions)))


@lru_cache(maxsize=128)
def derivatives_of_modes(modes: Modes, variables: tuple[sp.Symbol, ...]) -> Modes:
    """Return the modes, differentiated once by each of the variables."""
    if not variables:
        return modes
    return tuple(quick_slope(mode, variables[-1]) for mode in derivatives_of_modes(modes, variables[:-1]))


def quick_slope(f: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """Return f.diff(x), which for waves and tables takes SymPy many times as long."""
    if f.is_Atom:
        return sp.Integer(f == x)
    if f.is_Add:
        return sp.Add(*(quick_slope(term, x) for term in f.args))
    if f.is_Mul:
        terms = []
        for place, factor in enumerate(f.args):
            slope = quick_slope(factor, x)
            if slope != 0:
                terms.append(sp.Mul(*f.args[:place], slope, *f.args[place + 1 :]))
        return sp.Add(*terms)
    if isinstance(f, sp.sin):
        return quick_slope(f.args[0], x) * sp.cos(f.args[0], evaluate=False)
    if isinstance(f, sp.cos):
        return -quick_slope(f.args[0], x) * sp.sin(f.args[0], evaluate=False)
    if isinstance(f, Tabulated):
        inner = {place: quick_slope(argument, x) for place, argument in enumerate(f.arguments, 2)}
        return sp.Add(*(slope * f.fdiff(place) for place, slope in inner.items() if slope != 0))
    return f.diff(x) if f.has(x) else sp.S.Zero
