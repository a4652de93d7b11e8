"""Small pieces of exact linear algebra on expressions."""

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


def echelon(matrix: sp.Matrix) -> tuple[sp.Matrix, tuple[int, ...]]:
    """The nonzero rows of the reduced echelon form, for generic values of the symbols, and their pivots."""
    exact = sp.Matrix(matrix).xreplace({value: sp.Rational(value) for value in matrix.atoms(sp.Float)})
    reduced, pivots = exact.rref(iszerofunc=lambda entry: sp.cancel(entry) == 0)
    return reduced[: len(pivots), :].applyfunc(sp.cancel), pivots


def null_space(matrix: sp.Matrix) -> list[sp.Matrix]:
    reduced, pivots = echelon(matrix)
    vectors = []
    for free in (column for column in range(matrix.cols) if column not in pivots):
        vector = sp.eye(matrix.cols)[:, free]
        for row, pivot in enumerate(pivots):
            vector[pivot] = -reduced[row, free]
        vectors.append(vector)
    return vectors
