"""Linear relations among Polys, with coefficients that may hold the parameters."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.polys.constructor import construct_domain
from sympy.polys.matrices import DomainMatrix

from msgen.algebra.calculus import Calculus
from msgen.algebra.polynomial import ONE, Monomial, Poly, poly, sort_key, term

Column = Mapping[Any, Poly]  # a vector of Polys, under any labels
Weights = dict[int, Poly]


def relations(calculus: Calculus, columns: Sequence[Column]) -> dict[int, Weights]:
    """Return, for each column k that earlier ones span: constants w, with w[k] = 1, such that Σ
    w[j] column_j = 0.

    Generators count as independent, so a relation that rests on an identity among them is missed.
    """
    entries: dict[Hashable, dict[int, Poly]] = defaultdict(dict)
    for j, column in enumerate(columns):
        for label, p in column.items():
            for varying, constant in p.collected(calculus.variable_part).items():
                entries[label, varying][j] = constant
    rows = list(entries.values())

    # Most weights stand alone in some row, with a coefficient that is plainly nonzero, and so are zero.
    dead: set[int] = set()
    while True:
        lone = {j for row in rows if len(row) == 1 for j, p in row.items() if len(p) == 1}
        if not lone:
            break
        dead |= lone
        shortened = ({j: p for j, p in row.items() if j not in lone} for row in rows)
        rows = [row for row in shortened if row]

    reduced = echelon(rows, len(columns))
    return {
        k: {k: ONE} | {pivot: poly(-row[k]) for pivot, row in reduced.items() if k in row}
        for k in range(len(columns))
        if k not in dead and k not in reduced
    }


def express(calculus: Calculus, target: Column, columns: Sequence[Column]) -> Weights | None:
    """Return constants w with target = Σ w[j] column_j, or None."""
    relation = relations(calculus, [*columns, target]).get(len(columns))
    return None if relation is None else {j: -w for j, w in relation.items() if j < len(columns)}


def echelon(rows: Sequence[Mapping[int, Poly]], width: int) -> dict[int, dict[int, sp.Expr]]:
    """Return the reduced row echelon form of a sparse matrix of constants: each row under its pivot."""
    distinct = {frozenset((j, frozenset(p)) for j, p in row.items()): row for row in rows}
    cells = [(i, j, p.expr()) for i, row in enumerate(distinct.values()) for j, p in row.items()]
    if not cells:
        return {}
    domain, elements = construct_domain([cell[2] for cell in cells], field=True, composite=True)
    matrix: dict[int, dict[int, Any]] = defaultdict(dict)
    for (i, j, _), element in zip(cells, elements, strict=True):
        if element:
            matrix[i][j] = element
    form, pivots = DomainMatrix(dict(matrix), (len(distinct), width), domain).rref(method="GJ")
    sparse = form.to_dod()
    return {pivot: {j: domain.to_sympy(e) for j, e in sparse[i].items()} for i, pivot in enumerate(pivots)}


def monomials(found: set[Monomial]) -> list[Poly]:
    """Return candidates for an ansatz, the simplest first: `express` uses the earliest that it can."""
    return [term(m) for m in sorted(found, key=lambda m: (sum(max(e, -e) for _, e in m), sort_key(m)))]
