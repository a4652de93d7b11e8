"""Exact linear algebra on matrices of expressions, for generic values of their symbols."""

import sympy as sp

from msgen.algebra.expressions import tidy
from msgen.algebra.zero import is_zero


def echelon(matrix: sp.Matrix) -> tuple[sp.Matrix, tuple[int, ...]]:
    """Return the nonzero rows of the reduced echelon form, and their pivots."""
    floats = {value for entry in matrix for value in _coefficients(entry)}
    exact = sp.Matrix(matrix).xreplace({value: sp.Rational(value) for value in floats})
    reduced, pivots = exact.rref(iszerofunc=is_zero, simplify=False)
    return reduced[: len(pivots), :].applyfunc(tidy), pivots


def _coefficients(entry: sp.Expr) -> set[sp.Float]:
    """Return the floats other than exponents, which as fractions would make polynomials of huge degree."""
    return entry.atoms(sp.Float) - {power.exp for power in entry.atoms(sp.Pow)}


def null_space(matrix: sp.Matrix) -> dict[int, sp.ImmutableMatrix]:
    """Return, for each column without a pivot, the null vector that is 1 there and 0 at the
    other such columns.
    """
    reduced, pivots = echelon(matrix)
    vectors = {}
    for free in (column for column in range(matrix.cols) if column not in pivots):
        vector = sp.eye(matrix.cols)[:, free]
        for row, pivot in enumerate(pivots):
            vector[pivot] = -reduced[row, free]
        vectors[free] = vector.as_immutable()
    return vectors


def inverse(matrix: sp.Matrix) -> sp.Matrix:
    """Return the inverse of an invertible matrix, with each entry in lowest terms."""
    if matrix.is_diagonal():
        return sp.diag(*(1 / entry for entry in matrix.diagonal()))
    return echelon(sp.Matrix.hstack(matrix, sp.eye(matrix.rows)))[0][:, matrix.rows :]
