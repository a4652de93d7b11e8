"""A boundary condition on fields and their derivatives, rewritten in the values at the ends of cells."""

from functools import lru_cache

import sympy as sp

from msgen.algebra.calculus import total_derivative
from msgen.algebra.expressions import collect, tidy
from msgen.algebra.linear import echelon
from msgen.schemes.cells.nodal import nodal_values
from msgen.symbolic.structure import Structure


@lru_cache(maxsize=128)
def in_nodal_values(
    structure: Structure, expression: sp.Expr, zeros: frozenset[sp.Symbol]
) -> tuple[sp.Expr, dict[int, sp.Expr]] | None:
    """ρ and the αₐ in ρ · expression = Σ αₐ yₐ, which the constraints make true, or None if there are none.

    The yₐ are the nodal values, by component. ρ and the αₐ are functions of x, t and the parameters with
    no denominators, so they have values on an axis too. The parameters in `zeros` vanish.
    """
    jet, nodal = structure.jet, nodal_values(structure)
    order = max(len(directions) for _, directions in jet.variables(expression).values())
    relations = [total_derivative(c, jet, *[0] * n) for c in structure.constraints for n in range(order or 1)]
    columns = sp.Tuple(*relations, *nodal.values, expression).xreplace(dict.fromkeys(zeros, sp.S.Zero))
    terms = [collect(column, [*jet.variables(columns), *nodal.rates]) for column in columns]
    monomials = dict.fromkeys(monomial for column in terms for monomial in column)
    reduced, pivots = echelon(sp.Matrix([[column.get(m, 0) for column in terms] for m in monomials]))
    if len(terms) - 1 in pivots:
        return None
    found = {
        nodal.components[pivot - len(relations)]: sp.together(reduced[row, -1])
        for row, pivot in enumerate(pivots)
        if pivot >= len(relations) and reduced[row, -1] != 0
    }
    factor = sp.Mul(*{sp.denom(value) for value in found.values()})
    return (factor, {a: tidy(factor * value) for a, value in found.items()}) if found else None
