"""Integrals over a period of expressions that hold means, in a form in which they can be compared.

The mean of such an expression is a function of the means of others, as that of u·mean(u²) is the product of
mean(u) and mean(u²). Those obey linear relations, since a divergence has no mean: mean(u uₓₓ) = −mean(uₓ²).
So each is written in a basis, whose members become symbols. Means within means are taken from the inside out.
"""

from collections.abc import Sequence
from typing import Any

import sympy as sp

from msgen.algebra.calculus import Calculus, places
from msgen.algebra.chain import may_jump, partial
from msgen.algebra.jet import SPARE_FIELD, is_parameter, symbol
from msgen.algebra.means import is_mean, mean_symbol, means_in
from msgen.algebra.operators import Multiplier, nodes
from msgen.algebra.polynomial import ONE, Poly, multiplied, poly, term
from msgen.algebra.primitive import at_rest, is_regular
from msgen.algebra.relations import relations


def holds_means(*polys: Poly) -> bool:
    return any(means_in(g) for p in polys for g in p.generators() if not g.is_Symbol)


def totals(calculus: Calculus, integrands: Sequence[Poly]) -> list[Poly]:
    """Return the mean of each integrand, in jet symbols that stand for means.

    If a combination of the results is zero, so is that of the integrals, for all periodic fields. The results
    can be compared only with those of the same call.
    """
    averaging = mean_symbol(calculus.jet.dimension)
    results = [multiplied(averaging, p).expr() for p in integrands]
    basis: list[sp.Symbol] = []  # to the means that enclose them, these are constants
    while True:
        remaining = means_in(sp.Tuple(*results))
        innermost = sorted(
            (node for node in remaining if not means_in(node.argument)), key=sp.default_sort_key
        )
        if not innermost:
            break
        arguments = [ONE, *(poly(node.argument) for node in innermost)]
        dependent = relations(calculus, [_column(calculus, p, j) for j, p in enumerate(arguments)])
        values = {0: sp.S.One}
        for j in range(1, len(arguments)):
            if j in dependent:
                values[j] = -sp.Add(*(w.expr() * values[i] for i, w in dependent[j].items() if i != j))
            else:
                values[j] = sp.Symbol(f"_p_mean{len(basis)}", real=True)
                basis.append(values[j])
        replacements = {node: values[j] for j, node in enumerate(innermost, 1)}
        results = [poly(result.xreplace(replacements)).expr() for result in results]
    as_variables = {constant: symbol(SPARE_FIELD + n) for n, constant in enumerate(basis)}
    return [poly(result.xreplace(as_variables)) for result in results]


def _column(calculus: Calculus, p: Poly, number: int) -> dict[Any, Poly]:
    """Return what is the same for two integrands that differ by a divergence.

    One that jumps or has a pole may have an integral although it has no Euler derivative, as the slope of a
    phase does. It gets a column like no other.
    """
    source = at_rest(p) if is_regular(p) else None
    if source is None or source.expr().has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        return {("by itself", number): ONE}
    return {**calculus.euler(p), "source": source}


def with_joined_means(expression: sp.Expr) -> sp.Expr:
    """Return the expression with one mean(f + c g) wherever it depends on mean(f) + c mean(g) alone.

    The normal form has a mean for each monomial. So this gives back mean(|ψ|²), which is cheaper to find.
    """
    means = [node for node in nodes(expression) if is_mean(node) and places(node)]
    if not means:
        return expression
    masks = {node: sp.Dummy(real=True) for node in means}
    masked = expression.xreplace(masks)
    slopes = {node: poly(partial(masked, mask)) for node, mask in masks.items()}
    arguments: dict[Multiplier, sp.Expr] = {}
    values = dict.fromkeys(masks.values(), sp.S.Zero)
    for node in means:
        # A step hides a mean from the slopes. The mean of a bare field costs nothing as it is.
        may_join = not (may_jump(masked, *masks.values()) or node.argument.is_Symbol)
        for first in arguments if may_join else ():
            ratio = None if first.argument.is_Symbol else _constant_ratio(slopes[node], slopes[first])
            if ratio is not None:
                arguments[first] += ratio * node.argument
                break
        else:
            arguments[node] = node.argument
    for first, argument in arguments.items():
        values[masks[first]] = Multiplier(first.symbol, with_joined_means(sp.factor_terms(argument)))
    return masked.xreplace(values)


def _constant_ratio(p: Poly, q: Poly) -> sp.Expr | None:
    """Return the c with p = c q, if a single term in the parameters is one."""
    if not p or len(p) != len(q):
        return None
    first = term(*p.ordered()[0])
    for monomial, c in q:
        ratio = first * term(monomial, c) ** -1
        if all(map(is_parameter, ratio.symbols())) and ratio.is_local() and not p - ratio * q:
            return ratio.expr()
    return None
