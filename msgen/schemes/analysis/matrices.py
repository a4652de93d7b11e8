"""Symbols of linear operators with constant coefficients, and matrices A(k) of them.

In a symbol everything is real except the number i.
"""

from functools import reduce

import sympy as sp

from msgen.algebra.operators import WAVENUMBERS
from msgen.algebra.zero import is_zero

Parts = tuple[sp.Expr, sp.Expr]  # real and imaginary


def parts_of(symbol: sp.Expr) -> Parts:
    """Return the real and imaginary parts of a symbol, in which all but the number i is real."""
    if not symbol.has(sp.I):
        return symbol, sp.S.Zero
    if isinstance(symbol, sp.Piecewise):
        branches = [(*parts_of(value), condition) for value, condition in symbol.args]
        real = sp.Piecewise(*((a, condition) for a, _, condition in branches))
        imag = sp.Piecewise(*((b, condition) for _, b, condition in branches))
        return real, imag
    if symbol.is_Add:
        terms = [parts_of(term) for term in symbol.args]
        return sp.Add(*(a for a, _ in terms)), sp.Add(*(b for _, b in terms))
    if symbol.is_Mul:
        return reduce(_complex_product, map(parts_of, symbol.args))
    return symbol.as_real_imag()


def _complex_product(first: Parts, second: Parts) -> Parts:
    a, b = first
    c, d = second
    return a * c - b * d, a * d + b * c


def reciprocal(symbol: sp.Expr) -> sp.Expr:
    """Return 1/symbol with a real denominator, and 0 where the symbol vanishes."""
    real, imag = parts_of(symbol)
    if imag == 0:
        return _real_reciprocal(real)
    if real == 0:
        return -sp.I * _real_reciprocal(imag)
    return (real - sp.I * imag) * _real_reciprocal(real**2 + imag**2)


def _real_reciprocal(symbol: sp.Expr) -> sp.Expr:
    return sp.Piecewise((0, sp.Eq(symbol, 0)), (1 / symbol, True))


def reflected(symbol: sp.Expr, direction: int) -> sp.Expr:
    """Return the symbol with k → −k in one direction."""
    return symbol.xreplace({WAVENUMBERS[direction]: -WAVENUMBERS[direction]})


def coupled_groups(*matrices: sp.Matrix) -> list[list[int]]:
    """Return the groups of places that some entry of these square matrices links, directly or not."""
    links = sp.zeros(*matrices[0].shape)
    for matrix in matrices:
        links += matrix.applyfunc(lambda entry: int(entry != 0))
    return list((links + links.T).connected_components())


def vanishes(matrix: sp.Matrix) -> bool:
    return all(is_zero(part) for entry in matrix if entry != 0 for part in parts_of(entry))


def matrices_commute(first: sp.Matrix, second: sp.Matrix) -> bool:
    return vanishes(first * second - second * first)
