"""The part of an expression that is linear, with constant coefficients."""

from collections import defaultdict
from collections.abc import Collection

import sympy as sp


def split_linear(
    expression: sp.Expr, variables: Collection[sp.Symbol], varying: set[sp.Symbol]
) -> tuple[dict[sp.Symbol, sp.Expr], sp.Expr]:
    """Write an expression as Σ cᵥ v + rest, with no varying symbol in any cᵥ. The rest stays factored."""
    if expression in variables:
        return {expression: sp.S.One}, sp.S.Zero
    if expression.is_Add:
        pieces = [(sp.S.One, term) for term in expression.args]
    else:
        factor, core = expression.as_independent(*varying, as_Add=False)
        if factor == 1 or not core.free_symbols:
            return {}, expression
        pieces = [(factor, core)]
    coefficients: dict[sp.Symbol, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    rest = sp.S.Zero
    for factor, piece in pieces:
        inner, remainder = split_linear(piece, variables, varying)
        for variable, coefficient in inner.items():
            coefficients[variable] += factor * coefficient
        rest += factor * remainder
    return {variable: c for variable, c in coefficients.items() if c != 0}, rest


def summands(expression: sp.Expr) -> list[sp.Expr]:
    """Return the terms, with products multiplied out. Powers and the arguments of functions stay whole."""
    if expression.is_Add:
        return [term for argument in expression.args for term in summands(argument)]
    if not expression.is_Mul:
        return [expression]
    terms = [sp.S.One]
    for factor in expression.args:
        terms = [term * other for term in terms for other in summands(factor)]
    return terms


def multiplied_out(expression: sp.Expr) -> list[sp.Expr]:
    """Return the summands that do not cancel."""
    return [term for term in sp.Add.make_args(sp.Add(*summands(expression))) if term != 0]
