"""SymPy expressions sorted and shortened, without being multiplied out more than is needed."""

from collections import defaultdict
from collections.abc import Collection

import sympy as sp

from msgen.algebra.operators import Multiplier
from msgen.algebra.zero import is_zero


def collect(expression: sp.Expr, variables: Collection[sp.Symbol]) -> dict[sp.Expr, sp.Expr]:
    """Return the expression as Σ coefficient · monomial, multiplied out only as far as the variables require.

    No coefficient holds a variable. A function of the variables, such as sin(v), counts as a monomial.
    """
    terms = _collect(expression, set(variables))
    return {m: c for m, c in terms.items() if c != 0 and (m == 1 or not is_zero(c))}


def _collect(expression: sp.Expr, variables: set[sp.Symbol]) -> dict[sp.Expr, sp.Expr]:
    if not expression.free_symbols & variables:
        return {sp.S.One: expression}
    if expression.is_Add:
        return _summed([item for term in expression.args for item in _collect(term, variables).items()])
    if isinstance(expression, sp.Piecewise) and not any(c.has(*variables) for _, c in expression.args):
        branches = [(_collect(value, variables), condition) for value, condition in expression.args]
        monomials = dict.fromkeys(monomial for terms, _ in branches for monomial in terms)
        return {m: sp.Piecewise(*((terms.get(m, 0), c) for terms, c in branches)) for m in monomials}
    if expression.is_Mul:
        factors = [_collect(factor, variables) for factor in expression.args]
    elif expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        factors = [_collect(expression.base, variables)] * int(expression.exp)
    else:
        return {expression: sp.S.One}
    product = factors[0]
    for factor in factors[1:]:
        product = _summed([(m * n, a * b) for m, a in product.items() for n, b in factor.items()])
    return product


def _summed(terms: list[tuple[sp.Expr, sp.Expr]]) -> dict[sp.Expr, sp.Expr]:
    groups = defaultdict(list)
    for monomial, coefficient in terms:
        groups[monomial].append(coefficient)
    return {monomial: sp.Add(*coefficients) for monomial, coefficients in groups.items()}


def tidy(expression: sp.Expr) -> sp.Expr:
    """Return a quotient in lowest terms."""
    # SymPy takes a power inside a Piecewise, so that P/P does not cancel. But no case may leave a multiplier.
    if expression.has(sp.Piecewise) and not any(n.has(sp.Piecewise) for n in expression.atoms(Multiplier)):
        expression = sp.piecewise_fold(expression)
    return expression if expression.is_Atom else sp.factor_terms(sp.cancel(expression))


def shortest(expression: sp.Expr) -> sp.Expr:
    """Return the expression as it is, multiplied out, or in lowest terms, whichever reads best."""
    return min(expression, sp.expand(expression), tidy(expression), key=sp.count_ops)
