"""A Poly as a short SymPy expression, for the reader."""

from collections import defaultdict
from collections.abc import Callable, Hashable

import sympy as sp

from msgen.algebra.polynomial import Monomial, Number, Poly
from msgen.algebra.proof_calculus import holds_fields, locate

_MOST_TERMS = 150  # a longer expression is left expanded
_MOST_TO_FACTOR = 24
_MOST_SYMBOLS = 6  # SymPy factors in dense form, at a cost that is exponential in these
_HIGHEST_DEGREE = 8


def grouped(p: Poly) -> sp.Expr:
    """The shortest of: expanded, collected as (a + b sin x) uₓ, and with squares found, as κ(p² + q²)²."""
    if len(p) > _MOST_TERMS or any(isinstance(g, sp.Piecewise) for g in p.generators()):
        return p.expr()
    collected = sp.Add(*(_collected(fields, group) for fields, group in _groups(p, _field_part).items()))
    factored = sp.Add(*map(_factored, _groups(p, _kind).values()))
    return min(p.expr(), collected, factored, key=sp.count_ops)


def _groups(p: Poly, key: Callable[[Monomial], Hashable]) -> dict:
    groups: dict[Hashable, list[tuple[Monomial, Number]]] = defaultdict(list)
    for term in p:
        groups[key(term[0])].append(term)
    return {label: Poly(terms) for label, terms in groups.items()}


def _field_part(monomial: Monomial) -> Monomial:
    return frozenset(item for item in monomial if holds_fields(item[0]))


def _collected(fields: Monomial, group: Poly) -> sp.Expr:
    return _signed(Poly((monomial - fields, c) for monomial, c in group).expr()) * Poly([(fields, 1)]).expr()


def _signed(e: sp.Expr) -> sp.Expr:
    """−(a + b) for −a − b, with the sign kept outside by the factor that follows."""
    return (
        sp.Mul(-1, -e, evaluate=False)
        if e.is_Add and all(a.could_extract_minus_sign() for a in e.args)
        else e
    )


def _kind(monomial: Monomial) -> Hashable:
    """Terms of one kind have the same coefficient, up to a number, the same degree and the same order."""
    powers = [(place[1], e) for g, e in monomial if g.is_Symbol and (place := locate(g))]
    rest = frozenset((g, e) for g, e in monomial if not (g.is_Symbol and locate(g)))
    return rest, sum(e for _, e in powers), sum(len(J) * e for J, e in powers)


def _factored(group: Poly) -> sp.Expr:
    plain = all(g.is_Symbol and e % 1 == 0 and 0 < e <= _HIGHEST_DEGREE for m in group.terms for g, e in m)
    if not plain or not 1 < len(group) <= _MOST_TO_FACTOR:
        return group.expr()
    common = sp.factor_terms(group.expr())
    factors = [f if len(f.free_symbols) > _MOST_SYMBOLS else sp.factor(f) for f in sp.Mul.make_args(common)]
    return min(group.expr(), common, sp.Mul(*factors), key=sp.count_ops)
