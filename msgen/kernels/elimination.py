"""Sparse elimination with pivots that are fixed in advance, which is traced into straight-line code."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

Row = dict[Any, Any]  # a linear equation or expression: its coefficients by column
ONE = "one"  # the column of the constant term


def eliminate(equations: Iterable[Row], pivots: Sequence[tuple[int, Any]]) -> dict[Any, Row]:
    """Solve the equations Σ row[column] · x[column] = 0 for the pivots' columns, in terms of the others."""
    rows = [dict(row) for row in equations]
    solved = {}
    for i, column in pivots:
        scale = -1 / rows[i].pop(column)
        solved[column] = {j: scale * value for j, value in rows[i].items()}
        rows[i] = {}
        for row in rows:
            substitute(row, column, solved[column])
    for (_, column), (_, earlier) in itertools.combinations(reversed(pivots), 2):
        substitute(solved[earlier], column, solved[column])
    return solved


def substitute(row: Row, column: Any, replacement: Row) -> None:
    if column in row:
        factor = row.pop(column)
        for j, value in replacement.items():
            row[j] = row.get(j, 0.0) + factor * value
